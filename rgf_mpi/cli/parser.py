"""What the commands share: a parser whose complaints are InputErrors, so that n ranks complain once."""

import argparse
import re
import sys
from typing import NoReturn

from rgf_mpi.core.errors import InputError


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str) -> None:
        super().__init__(
            prog=f"rgf-mpi {command}",
            description=description,
            # An abbreviation that works today would break when a flag is added.
            allow_abbrev=False,
            # Without a width, every rank would import shutil to ask for the terminal's.
            formatter_class=lambda prog: argparse.HelpFormatter(prog, max_help_position=30, width=100),
        )
        # By itself argparse takes -1e-3, -inf and -1,2 for flags.
        self._negative_number_matcher = re.compile(r"-(\d|\.\d|inf)")

    def error(self, message: str) -> NoReturn:
        if message.startswith("unrecognized arguments"):
            import difflib

            flag = message.split()[2].partition("=")[0]
            for close in difflib.get_close_matches(flag, self._option_string_actions, n=1):
                message += f" (did you mean {close}?)"
        raise InputError(f"{message}. See '{self.prog} --help'.")


def show(text: str) -> None:
    """Print text, even with letters that the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    text = text if encoding.lower().startswith("utf") else text.replace("μ", "mu")
    print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
