"""Finds the table in a text file: its separator, its width, its header and its first row of data."""

import re
from contextlib import suppress
from itertools import chain, dropwhile
from typing import NamedTuple

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.cells import (
    is_infinite,
    is_missing,
    is_missing_class,
    is_number,
    is_word,
    name_key,
    tidy,
)
from rgf_mpi.readers.data.options import DataOptions, FlagNeededError, choose_columns
from rgf_mpi.readers.header import (
    Parts,
    TableKind,
    commented_header,
    find_header,
    holds_numbers,
    is_index,
    is_series,
)
from rgf_mpi.readers.rows import BLANKS, SAMPLE_ROWS, Row, Rows, find_separator, table_width, trimmed
from rgf_mpi.readers.text import Text

# A first row of 0, 1, 2, 3 is unlikely to be data. Above fractions, so are 0, 1, 2 and 1, 2, 3, 4.
_SUSPECT_SERIES = 4
_AMOUNT = re.compile(r"\W*\d")


class Shape(NamedTuple):
    separator: str
    width: int
    names: list[str] | None
    first_line: int  # of the data
    index_columns: set[int]
    empty_columns: set[int]
    word_columns: set[int]
    has_title: bool
    # A first line that should give the number of rows.
    counts: Row | None


class _DataTable(TableKind):
    flag, most_headings = "header", SAMPLE_ROWS

    def __init__(self, width: int, options: DataOptions) -> None:
        self.width, self.private, self._has_header = width, options.private, options.header
        self._named = {name_key(name) for name in (options.label or "", *options.drop_columns)}

    def is_header(self, rows: list[Row], index: int) -> bool:
        cells = rows[index].cells
        named = {cell for cell in cells if name_key(cell) in self._named and is_word(cell)}
        return bool(named) and self.fits(cells, []) and sum(not named.isdisjoint(c) for _, c in rows) == 1

    def values(self, cells: list[str], below: list[Row]) -> list[int]:
        if _has_numbers([Row(0, cells), *below]):
            return [column for column, cell in enumerate(cells) if is_number(cell)]
        return _recurring(cells, below)

    def fits(self, cells: list[str], below: list[Row]) -> bool:
        if len(cells) == self.width:
            return bool(cells[-1])
        # R writes no name above its row names, which count the rows or are words.
        firsts = [row.cells[0] for row in below]
        are_words = all(map(is_word, firsts)) and 0 < len(firsts) == len(set(firsts))
        are_row_names = are_words or (len(firsts) > 1 and is_series(firsts, ""))
        is_one_short = len(cells) == self.width - 1 > 1 and all(cells)
        return is_one_short and are_row_names and self._has_header is not False


def find_shape(text: Text, sample: list[str], options: DataOptions) -> Shape:
    separator = text.separator or find_separator(sample)
    rows, width = _sample_rows(text.path, sample, separator, options)
    counts = None if options.header or options.private else _line_of_counts(rows, width)
    rows = [row for row in rows if not counts or row.line > counts.line]
    comments = commented_header(sample[: rows[0].line - 1] if rows else [], separator, width)
    (above, header, body), names = _parts_and_names(text.path, rows, width, separator, comments, options)
    empty = _empty_columns(names, body, width)
    index = {column for column, name in enumerate(names or ()) if is_index(name, column)} - empty
    last = header or (above[-1] if above else counts)
    has_title = len(above) > bool(header) or bool(counts)
    words = set() if options.private else _word_columns(body, width)
    return Shape(
        separator, width, names, last.line + 1 if last else 1, index, empty, words, has_title, counts
    )


def _sample_rows(path: str, sample: list[str], separator: str, options: DataOptions) -> tuple[list[Row], int]:
    """The rows, with ? for each declared gap, and the table's width."""
    rows: list[Row] = []
    with suppress(InputError):  # A quote that is not closed may only mean the end of the sample.
        rows.extend(Rows(path, sample, separator))
    rows = rows or list(Rows(path, sample, separator))
    width, gaps = table_width(rows), dict.fromkeys(options.missing, "?")
    return [
        Row(line, [gaps.get(cell, cell) for cell in trimmed(cells, width)]) for line, cells in rows
    ], width


def _parts_and_names(
    path: str, rows: list[Row], width: int, separator: str, comments: list[str] | None, options: DataOptions
) -> tuple[Parts, list[str] | None]:
    """Without a header, the names are those in the comments above the table."""
    kind = _DataTable(width, options)
    if options.private:
        _, header, body = parts = _parts_under_privacy(path, rows, width, options)
    else:
        _, header, body = parts = find_header(path, rows, kind, options.header)
    names = header and [""] * (width - len(header.cells)) + header.cells
    if options.header is not False:
        _check_header(path, parts, kind, separator)
        names = names or comments
    if options.header is None and not options.private and (doubt := _doubtful_row(header, body, names)):
        raise kind.unsure(path, doubt)
    return parts, list(map(tidy, names)) if names else None


def _parts_under_privacy(path: str, rows: list[Row], width: int, options: DataOptions) -> Parts:
    """Whatever could be a record is one, unless a flag says otherwise. So no record decides anything."""
    # R's header is one name short.
    start = next((i for i, row in enumerate(rows) if len(row.cells) in (max(width - 1, 2), width)), len(rows))
    has_header = start < len(rows) and options.header
    if has_header is None:
        has_header = _must_be_header(path, rows[start].cells, width, options)
    end = start + has_header
    return Parts(rows[:end], rows[start] if has_header else None, rows[end:])


def _must_be_header(path: str, cells: list[str], width: int, options: DataOptions) -> bool:
    if len(cells) == width:
        try:
            features, _ = choose_columns(path, width, None, set(), options)
            levels = options.declared_levels(path, width, None)
        except InputError:
            return True  # A flag calls a column by its name.
        if all(
            is_number(cells[c]) or options.is_gap(cells[c]) or cells[c] in levels.get(c, ()) for c in features
        ):
            return False
        if not any(is_number(cell) or options.is_gap(cell) for cell in cells if cell):
            return True
    raise FlagNeededError(
        f"the first row of {path} is neither a row of numbers nor a name for each column, and under "
        "differential privacy no record may settle what it is. Give --header or --no-header, start a title "
        "with #, and declare each column of words with --levels."
    )


def _word_columns(body: list[Row], width: int) -> set[int]:
    """Those with words and no numbers. Dates and amounts, such as 5% or $3, are no words."""
    found = set()
    for column, cells in enumerate(zip(*(row.cells for row in body if len(row.cells) == width), strict=True)):
        if not any(is_number(cell) or is_infinite(cell) for cell in cells):
            words = (cell for cell in cells if not is_missing_class(cell) and not _AMOUNT.match(cell))
            found |= {column} if any(re.search(r"\w|\+", word) for word in words) else set()
    return found


def _has_numbers(rows: list[Row]) -> bool:
    return any(map(is_number, chain.from_iterable(row.cells for row in rows)))


def _recurring(cells: list[str], below: list[Row]) -> list[int]:
    """In a table of words alone, a level occurs again in its column, and a column's name does not."""
    return [
        c for c, cell in enumerate(cells) if cell and any(row.cells[c : c + 1] == [cell] for row in below)
    ]


def _empty_columns(names: list[str] | None, body: list[Row], width: int) -> set[int]:
    table = [cells for _, cells in body if len(cells) == width]
    filled = {column for column in range(width) if any(cells[column] for cells in table)}
    if names:
        return {column for column in range(width) if column not in filled and not names[column]}
    # Without a header, only the columns to the left of the table are surely not features.
    return set(range(min(filled, default=0)))


def _line_of_counts(rows: list[Row], width: int) -> Row | None:
    """A first row that gives the numbers of rows and features, like scikit-learn's 150,4,setosa."""
    rows = list(dropwhile(lambda row: sum(map(bool, row.cells)) == 1 and is_word(row.cells[0]), rows))
    cells = trimmed(rows[0].cells) if len(rows) > 1 else [""]
    if not re.fullmatch(r"\d{1,12}", cells[0]) or cells[1:2] not in ([], [str(width - 1)], [str(width)]):
        return None
    if len(rows[0].cells) != width:
        return rows[0]
    # As wide as the table, it must differ from data: names where the rows have numbers, or nothing at all.
    names = [cell for c, cell in enumerate(rows[0].cells) if c > 1 and holds_numbers(rows[1:], c)]
    differs = len(cells) > 1 and names and not any(map(is_number, names)) and not any(map(is_missing, cells))
    return rows[0] if differs else None


def _check_header(path: str, parts: Parts, kind: _DataTable, separator: str) -> None:
    """Refuse a header of the wrong width, even one that has passed for a title, and a second header."""
    above, header, body = parts
    titles = [row for row in above if row != header]
    if header and len(header.cells) != kind.width and not (kind.private or kind.fits(header.cells, body)):
        raise _header_mismatch(path, header, kind.width)
    for line, cells in titles:
        if header and abs(line - header.line) == 1 and len(cells) == len(header.cells) and is_word(cells[-1]):
            raise InputError(
                f"{path}: lines {min(line, header.line)} and {max(line, header.line)} both look like a "
                "header. Remove the one that does not name the columns, or start it with #."
            )
    # Words with blanks between them are a title, but cells with a separator between them are not.
    if titles and body and separator != BLANKS and (not header or any(map(is_number, header.cells))):
        cells = titles[-1].cells
        if sum(map(bool, cells)) > 1 and not any(map(is_number, cells)):
            raise _header_mismatch(path, titles[-1], kind.width)


def _doubtful_row(header: Row | None, body: list[Row], names: list[str] | None) -> Row | None:
    """A lone row of amounts, words of which only some recur, or the names 0, 1, 2 that pandas gives."""
    if header and not body and any(_AMOUNT.match(cell) for cell in header.cells):
        return header
    if names or len(body) < 2:
        return None
    if not _has_numbers(body):
        return body[0] if len(_recurring(body[0].cells, body[1:])) < len(body[0].cells) else None
    numbers = list(filter(is_number, body[0].cells))
    if not is_series(numbers, ""):
        return None
    has_fractions = any(is_number(cell) and re.search("[.,]", cell) for _, cells in body for cell in cells)
    signs = (numbers[:1] == ["0"]) + has_fractions
    return body[0] if signs and len(numbers) + signs > _SUSPECT_SERIES else None


def _header_mismatch(path: str, header: Row, width: int) -> InputError:
    return InputError(
        f"{path}, line {header.line} has {sum(map(bool, header.cells))} names, but the rows have {width} "
        "cells. Name every column and quote numbers that hold a separator, or start a title line with #."
    )
