"""The flags for differential privacy."""

import argparse

from rgf_mpi.core.errors import InputError
from rgf_mpi.privacy.differential import DifferentialPrivacy

_REQUIRED = ("epsilon", "delta", "clip")


def add_privacy_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("differential privacy, for one record added or removed").add_argument
    add("--dp-epsilon", type=float, metavar="E", help="the budget of the whole run, such as 1")
    add("--dp-delta", type=float, metavar="D", help="well below 1 over the number of records, such as 1e-5")
    add("--dp-clip", type=float, metavar="C", help="the longest gradient of one record, such as 1")
    add("--dp-colluders", type=int, metavar="T", help="how many agents may pool what they know (1)")
    add("--dp-rounds", type=int, metavar="R", help="the noised gradients that share the budget")


def privacy_of(flags: argparse.Namespace) -> DifferentialPrivacy | None:
    values = {name: getattr(flags, f"dp_{name}") for name in (*_REQUIRED, "colluders", "rounds")}
    if not (given := {name: value for name, value in values.items() if value is not None}):
        return None
    if missing := [f"--dp-{name}" for name in _REQUIRED if name not in given]:
        raise InputError(f"differential privacy also needs {' and '.join(missing)}.")
    if flags.data is None and flags.cost is None and flags.command is None:
        raise InputError("differential privacy protects records. Give --data, or a cost of your own.")
    return DifferentialPrivacy(**given)
