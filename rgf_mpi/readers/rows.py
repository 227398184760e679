"""Cutting a text table into rows of cells, for graphs and data alike."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, TypeVar

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.cells import is_missing, is_number, unquoted

BLANKS = " "
MOST_TITLE_LINES = 10
# Enough rows to show what each column holds.
SAMPLE_ROWS = 200
ROWS_IN_BLOCK = 1000
_TELLING_LINES, _TELLING_CELLS = 30, 20
_MOST_UNCUT = 1 / 3  # of the lines, for blanks to be the separator
_RARE_IN_CELLS = "\t;|"
_Line = TypeVar("_Line")


class Row(NamedTuple):
    line: int
    cells: list[str]


def is_comment(line: str, marks: tuple[str, ...] = ("#",)) -> bool:
    # A spreadsheet puts quotes round a comment that holds a separator, and its #N/A is a missing cell.
    text = line.lstrip()
    if text.startswith('"') and re.fullmatch(r'"[^"]*"[\s,;]*', text):
        text = text[1:]
    return text.startswith(marks) and not is_missing(re.split(r"[\s,;|]", text)[0])


class Rows:
    """The rows of a file, without comments and empty rows."""

    def __init__(self, path: str, lines: Iterable[str], separator: str, first_line: int = 1) -> None:
        self._path, self._lines, self._separator, self._first_line = path, lines, separator, first_line
        self._row_is_open = False
        self.comments = 0

    def __iter__(self) -> Iterator[Row]:
        reader = csv.reader(self._cleaned(), delimiter=self._separator, skipinitialspace=True, strict=True)
        line = self._first_line
        try:
            for cells in reader:
                self._row_is_open = False
                if any(cells := list(map(unquoted, cells))):
                    yield Row(line, cells)
                line = self._first_line + reader.line_num
        except csv.Error:
            raise InputError(
                f"{self._path}, line {line}: a quoted cell does not end where it should. "
                'Close the quote, and write a quote inside a cell as "".'
            ) from None

    def _cleaned(self) -> Iterator[str]:
        for line in self._lines:
            if not self._row_is_open and is_comment(line):
                self.comments += 1
                line = ""
            elif self._separator == BLANKS:
                line = " ".join(line.split())
            elif '" ' in line:
                line = re.sub(rf'" +(?=[{self._separator}]|$)', '"', line)
            self._row_is_open = True
            yield line


def below_titles(lines: list[_Line]) -> list[_Line]:
    return lines[min(len(lines) // 2, MOST_TITLE_LINES) :]


def usual_length(rows: list[list[str]]) -> int:
    lengths = Counter(map(len, rows))
    return max(lengths, key=lengths.__getitem__, default=0)


def table_width(rows: list[Row]) -> int:
    """The usual length of a row, without the columns at the end that no row uses."""
    lower = [cells for _, cells in below_titles(rows)]
    usual = usual_length([cells for cells in lower if any(map(is_number, cells))] or lower[-1:])
    return max((len(trimmed(cells)) for _, cells in rows if len(cells) == usual), default=0)


def trimmed(cells: list[str], width: int = 0) -> list[str]:
    end = len(cells)
    while end > width and not cells[end - 1]:
        end -= 1
    return cells[:end]


def find_separator(sample: list[str]) -> str:
    text = "\n".join(line.strip(" \n") for line in sample if not is_comment(line))
    # What stands in quotes separates nothing.
    text = re.sub(r'"([^"]*)"', lambda found: "0" if is_number(found[1]) else "x", text)
    lines = below_titles([line for line in text.split("\n") if re.search(r"[\s,;|]", line)])[:_TELLING_LINES]
    return max(BLANKS + "," + _RARE_IN_CELLS, key=lambda separator: _fit(lines, separator))


def _fit(lines: list[str], separator: str) -> tuple[int, int, bool, int]:
    """How well a separator cuts the lines into equal rows, best of all with numbers in them."""
    split = [_words(line) if separator == BLANKS else line.split(separator) for line in lines]
    if split.count([]) >= _MOST_UNCUT * len(split):
        split = []
    split = [cells for cells in split if len(cells) > 1 and not cells[0].endswith((",", ";"))]
    numbers = [
        sum(is_number(unquoted(cell)) for cell in islice(filter(None, cells), _TELLING_CELLS))
        for cells in split
    ]
    lengths = Counter(map(len, split))
    numeric = Counter(len(cells) for cells, count in zip(split, numbers, strict=True) if count)
    is_rare = bool(split) and separator in _RARE_IN_CELLS
    return max(numeric.values(), default=0), max(lengths.values(), default=0), is_rare, sum(numbers)


def _words(line: str) -> list[str]:
    """Nothing, if the blanks lie inside names that something else separates, as in Bus 1,Bus 2."""
    words = line.split()
    named = "\t" in line.strip(" ") and re.search(r"[^\W\d] +\S|\S +[^\W\d]", line) and "  " not in line
    return (
        []
        if named or any(re.search("[,;|]", w) and not is_number(w) for w in words[:_TELLING_CELLS])
        else words
    )
