"""Hands an agent's file to the reader of its format."""

from collections.abc import Iterator

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.data.delimited import read_delimited
from rgf_mpi.readers.data.formats import is_arff, is_libsvm, read_arff, read_libsvm, read_npz
from rgf_mpi.readers.data.options import MAX_FEATURES, MAX_FILE_BYTES, DataOptions, FlagNeededError
from rgf_mpi.readers.data.table import Table
from rgf_mpi.readers.rows import SAMPLE_ROWS, is_comment
from rgf_mpi.readers.text import Text, file_size, zip_members
from rgf_mpi.readers.workbooks import open_table

_SAMPLE_CHARACTERS = 100_000
_FEWEST_SAMPLE_LINES = 8
_LONGEST_LINE = 40 * MAX_FEATURES


def read_table(path: str, rank: int, size: int, options: DataOptions) -> Table:
    """The rows that fall to the agent of this rank, among the `size` agents that share the file."""
    options.check()
    file_size(path)
    table = Table(path, rank, size, options)
    try:
        _read(table)
        if options.private and not table.columns.dim:
            raise InputError(f"{path} does not show its columns.")
    except InputError as error:
        if not options.private or isinstance(error, FlagNeededError):
            raise
        raise InputError(
            f"{path} cannot be used. Under differential privacy the cause is not shown, since it could quote "
            "a record: to see it, run one agent on this file at its site, without privacy. Labels other than "
            "0, 1 and -1 need --positive, a column of words needs --levels, a decimal comma needs "
            "--decimal, a LIBSVM file needs --dim, a title needs # before it, and a file without rows needs "
            "a header."
        ) from None
    return table


def _read(table: Table) -> None:
    path, options = table.path, table.options
    if options.sheet is None and any(name.endswith(".npy") for name in zip_members(path, MAX_FILE_BYTES)):
        return read_npz(table)
    text = open_table(
        path, limit=MAX_FILE_BYTES, sheet=options.sheet, flag="--sheet", encoding=options.encoding
    )
    table.notes += text.notes
    if is_arff(text):
        return read_arff(text, table)
    sample = list(_first_lines(text))
    if content := list(filter(_has_content, sample)):
        if text.separator is None and is_libsvm(content):
            return read_libsvm(text, table)
        return read_delimited(text, sample, table)


def _has_content(line: str) -> bool:
    return bool(line.strip(' \t\n\u00a0,;|"')) and not is_comment(line)


def _first_lines(text: Text) -> Iterator[str]:
    """Enough of the file to tell its format."""
    lines = characters = 0
    for number, line in enumerate(text.lines(), 1):
        if len(line) > _LONGEST_LINE:
            raise InputError(
                f"{text.path}, line {number} is too long for the limit of {MAX_FEATURES:,} features. "
                "Put each example on a line of its own."
            )
        yield line
        if _has_content(line):
            lines, characters = lines + 1, characters + len(line)
        if lines >= (SAMPLE_ROWS if characters < _SAMPLE_CHARACTERS else _FEWEST_SAMPLE_LINES):
            return
