"""An agent's own record of its points and values, as a CSV file that stays with it."""

import os
from collections.abc import Callable, Iterator, Sequence
from math import isfinite
from pathlib import Path

from rgf_mpi.core.errors import AgentError
from rgf_mpi.core.types import Array
from rgf_mpi.records.files import FORMAT_VERSION, csv_rows

_OWN_HEADINGS = ("cost", "format_version")


def _distinct(names: Sequence[str]) -> Iterator[str]:
    """A name that is taken gets underscores, until it is no other column's."""
    taken, given = set(_OWN_HEADINGS), set(names)
    for name in names:
        heading = name
        while heading in taken or (heading != name and heading in given):
            heading += "_"
        taken.add(heading)
        yield heading


class EvaluationLog:
    """Rows are written as they come, so a job that is killed loses none. A failure has an empty value."""

    def __init__(
        self, path: Path, names: Sequence[str], in_users_units: Callable[[Array], Array], resuming: bool
    ) -> None:
        self._path, self._in_users_units = path, in_users_units
        self._header = csv_rows([[*_distinct(names), *_OWN_HEADINGS]])
        self._unwritten = b""
        # An earlier run's file is replaced only once this run has a value.
        self._continues = resuming

    def __call__(self, points: Array, values: Sequence[float]) -> None:
        rows = zip(self._in_users_units(points).tolist(), values, strict=True)
        self._unwritten += csv_rows([*x, value, FORMAT_VERSION] for x, value in rows)
        if not (self._continues or any(map(isfinite, values))):
            return
        try:
            self._path.parent.mkdir(exist_ok=True)
            flags = os.O_WRONLY | os.O_CREAT | (os.O_APPEND if self._continues else os.O_TRUNC)
            with open(os.open(self._path, flags, 0o600), "ab") as file:
                file.write(self._unwritten if file.tell() else self._header + self._unwritten)
        except OSError as error:
            raise AgentError(f"cannot write {self._path}: {error.strerror}. Free some disk space.") from None
        self._unwritten, self._continues = b"", True
