"""What users can say about their data files, which columns that chooses, and how large files may be."""

import math
from typing import NamedTuple

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.cells import find_column, is_infinite, is_missing, is_missing_class, tidy, to_number

MAX_FILE_BYTES = 4 * 2**30
MAX_FEATURES = 100_000
MAX_CELLS = 250_000_000  # of one agent's dense table: 2 GB
MAX_CLASSES = 100  # More suggest the targets of a regression.


class FlagNeededError(InputError):
    """Its message tells nothing of a record, so it is shown under differential privacy too."""


class DataOptions(NamedTuple):
    classify: bool
    label: str | None = None
    drop_columns: tuple[str, ...] = ()
    drop_missing: bool = False
    header: bool | None = None
    encoding: str | None = None
    decimal: str | None = None
    positive: str | None = None
    dim: int | None = None
    sheet: str | None = None
    missing: tuple[float | str, ...] = ()  # the numbers and words that stand for a missing value
    levels: tuple[str, ...] = ()  # each as COLUMN=A,B,C
    split_by_label: float | None = None  # the concentration of a Dirichlet distribution
    seed: int | None = None  # of that split
    private: bool = False  # Under differential privacy, nothing about the records may leave the agent.

    def check(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"--decimal must be '.' or ',', not {self.decimal!r}.")
        for flag, value in (("--positive", self.positive), ("--split-by-label", self.split_by_label)):
            if value is not None and not self.classify:
                raise InputError(f"{flag} is for classes, but this problem is a regression. Leave it out.")
        if self.split_by_label is not None and not 0 < self.split_by_label < math.inf:
            raise InputError("--split-by-label must be above 0: 0.1 is very uneven, and 100 nearly even.")
        if self.dim is not None and not 1 <= self.dim <= MAX_FEATURES:
            raise InputError(f"with a data file, --dim must be from 1 to {MAX_FEATURES:,}, not {self.dim}.")

    def is_gap(self, cell: str) -> bool:
        """Whether a cell among numbers is missing. No record may end a private run by being infinite."""
        return is_missing(cell) or cell in self.missing or (self.private and is_infinite(cell))

    def is_class_gap(self, cell: str, decimal: str = ".") -> bool:
        """Whether a cell among classes or levels is missing."""
        return is_missing_class(cell) or self.is_marker(cell, decimal)

    def is_marker(self, cell: str, decimal: str = ".") -> bool:
        return cell in self.missing or to_number(cell, decimal) in self.missing

    def declared_levels(self, path: str, width: int, names: list[str] | None) -> dict[int, list[str]]:
        declared = {}
        for text in self.levels:
            column, _, listing = text.partition("=")
            if not all(levels := list(map(tidy, listing.split(",")))):
                raise InputError(f"--levels {text} needs a column and its levels, as in --levels sex=F,M.")
            declared[find_column(path, "--levels", column, width, names)] = levels
        return declared

    def refuse_column_flags(self, path: str, reason: str) -> None:
        if self.label is not None or self.drop_columns or self.levels:
            raise InputError(f"{path}: {reason}, so --label, --drop-columns and --levels do not apply.")


def check_size(path: str, rows: int, features: int) -> None:
    if features > MAX_FEATURES:
        raise InputError(
            f"{path} has {features:,} features, and the limit is {MAX_FEATURES:,}. "
            "Check that each row is one example, or use fewer features."
        )
    if rows * features > MAX_CELLS:
        raise InputError(
            f"{path}: {rows:,} rows of {features:,} features are past the limit of {MAX_CELLS:,} "
            "values for one agent. Use more agents, or fewer rows or features."
        )


def choose_columns(
    path: str, width: int, names: list[str] | None, unused: set[int], options: DataOptions
) -> tuple[list[int], int]:
    """The columns of the features and of the label. The `unused` ones are not features in any case."""
    check_size(path, 0, width - 1 - len(options.drop_columns) - len(unused))
    dropped = {find_column(path, "--drop-columns", wanted, width, names) for wanted in options.drop_columns}
    label = width - 1 if options.label is None else find_column(path, "--label", options.label, width, names)
    if label in dropped:
        raise InputError(
            f"{path}: --drop-columns leaves out column {label + 1}, which is the label. "
            "Choose another column with --label."
        )
    left_out = dropped | unused | {label}
    features = [column for column in range(width) if column not in left_out]
    if not features:
        raise InputError(
            f"{path} has no column left for features. Data needs features and a label, "
            "separated by commas, semicolons, tabs or blanks."
        )
    return features, label
