"""Tables whose cells are separated by commas, semicolons, tabs, bars or blanks."""

import io
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.types import Array
from rgf_mpi.readers.cells import column_name, is_number, plain_numbers, quoted, to_number, unquoted
from rgf_mpi.readers.data.levels import Levels
from rgf_mpi.readers.data.options import FlagNeededError, choose_columns
from rgf_mpi.readers.data.shape import Shape, find_shape
from rgf_mpi.readers.data.table import Schema, Table
from rgf_mpi.readers.rows import BLANKS, Row, Rows, is_comment
from rgf_mpi.readers.text import Text

_TELLING_ROWS = 20


def read_delimited(text: Text, sample: list[str], table: Table) -> None:
    shape = find_shape(text, sample, table.options)
    reader = _Reader(text, shape, table)
    comments = sum(map(is_comment, sample[: shape.first_line - 1]))
    for line, block in _blocks(text, shape.first_line):
        values = reader.parse_quickly(block)
        if values is None:
            values = reader.parse_by_cell(rows := reader.rows(line, block))
            comments += rows.comments
        table.add(values, partial(reader.place_in_block, line, block))
    count = table.usable_rows + table.dropped_rows
    if shape.counts and int(shape.counts.cells[0]) != count:
        raise InputError(
            f"{text.path}, line {shape.counts.line}: the table has {shape.width} columns and {count:,} rows, "
            "but this line is neither a row nor their count. Correct it, or start it with #."
        )
    remarks = {
        "skipped title lines above the table": shape.has_title,
        "skipped lines that start with #": comments > 0,
        "left out the unnamed column of row numbers or names": bool(shape.index_columns - {reader.label}),
    }
    table.notes += [note for note, applies in remarks.items() if applies]
    table.columns = Schema(text.path, len(reader.used) - 1)
    if shape.names:
        table.name_columns([shape.names[column] for column in reader.used])
    for position, levels in table.levels.items():
        # With indicators for over half of the rows, it is a column of names, which must not leave the agent.
        if not levels.declared and 2 * (len(levels.used) - 1) > table.usable_rows:
            column = reader.used[position]
            raise InputError(
                f"{text.path}, column {column_name(shape.names or [], column)} has {len(levels.used):,} "
                f"different words in {table.usable_rows:,} rows. Leave it out with --drop-columns "
                f"{column + 1}, or declare its levels with --levels {column + 1}=A,B,C."
            )


def _blocks(text: Text, first_line: int) -> Iterator[tuple[int, str]]:
    """The text from that line on, in blocks that end outside quotes, each with the line where it starts."""
    line, held = 1, ""
    for block in text.blocks():
        if line < first_line:
            *above, block = block.split("\n", first_line - line)
            line += len(above)
            if line < first_line:
                continue
        # No cell is longer than a block, so a quote that stays open for longer stands for inches.
        if not held and '"' in block and block.count('"') % 2:
            held = block
            continue
        block, held = held + block, ""
        yield line, block
        line += block.count("\n")
    if held:
        yield line, held


class _Reader:
    """Turns blocks of lines into the numbers of the used columns, and says where and why when it cannot."""

    def __init__(self, text: Text, shape: Shape, table: Table) -> None:
        self._text, self._shape, self._options = text, shape, table.options
        unused = shape.index_columns | shape.empty_columns
        features, self.label = choose_columns(text.path, shape.width, shape.names, unused, table.options)
        self.used = [*features, self.label]
        declared = table.options.declared_levels(text.path, shape.width, shape.names)
        nominal = shape.word_columns | declared.keys()
        table.levels = {at: Levels(declared.get(c, ())) for at, c in enumerate(features) if c in nominal}
        # These columns' cells become places in a list of levels or classes.
        self._coders: dict[int, Callable[[str], float]] = {
            features[at]: cache(partial(self._level, levels)) for at, levels in table.levels.items()
        }
        if table.options.classify:
            self._coders[self.label] = cache(lambda cell: table.label(cell, self._decimal))
        self._numeric = [column for column in self.used if column not in self._coders]
        self._coded = [(at, column) for at, column in enumerate(self.used) if column in self._coders]
        self._declared = declared
        self._decimal: str = table.options.decimal or self._find_decimal()

    def _level(self, levels: Levels, cell: str) -> float:
        return levels.place(cell := unquoted(cell), self._options.is_class_gap(cell, self._decimal))

    def rows(self, line: int, block: str) -> Rows:
        return Rows(self._text.path, io.StringIO(block), self._shape.separator, line)

    def parse_quickly(self, block: str) -> Array | None:
        """NumPy parses a block that holds no surprise, to the same result. None means that it holds one."""
        shape, decimal = self._shape, self._decimal
        if not block.strip() or (decimal == "," and ("." in block or shape.separator == ",")):
            return None
        lines = block.replace(decimal, ".").split("\n")
        if "#" in block and any(line.lstrip(' \t"').startswith("#") for line in lines):
            return None
        separator = None if shape.separator == BLANKS else shape.separator
        # Excel ends lines with the separators of columns that once held something.
        end = lines[0].rstrip(" ")
        width = shape.width + (len(end) - len(end.rstrip(separator)) if separator else 0)
        empty = [*shape.empty_columns, *range(shape.width, width)]
        converters: Any = dict.fromkeys(set(range(width)).difference(self.used), len)
        converters |= {column: cache(partial(self._code_quickly, column)) for column in self._coders}
        try:
            values = np.loadtxt(
                lines,
                delimiter=separator,
                comments=None,
                quotechar='"',
                converters=converters or None,
                ndmin=2,
            )
        except ValueError:
            return None
        if values.shape[1] != width or values[:, empty].any() or not np.isfinite(values).all():
            return None
        # NumPy lets a quote that is never closed swallow the lines after it.
        if '"' in block and (len(values) != len(lines) - lines.count("") or block.count('"') % 2):
            return None
        return values.take(self.used, axis=1)

    def _code_quickly(self, column: int, cell: str) -> float:
        # NumPy keeps a quote that follows a blank.
        return math.nan if '"' in cell else self._coders[column](cell.replace(".", self._decimal))

    def parse_by_cell(self, rows: Iterable[Row]) -> Array:
        values: list[float] = []
        for row in self._checked(rows):
            plain = plain_numbers([row.cells[column] for column in self._numeric], self._decimal)
            numbers = plain or [self._number(row, column) for column in self._numeric]
            for position, column in self._coded:
                numbers.insert(position, self._code(row, column))
            values += numbers
        return np.array(values, float).reshape(-1, len(self.used))

    def place_in_block(self, line: int, block: str, row: int, column: int) -> str:
        return self._place(list(self.rows(line, block))[row], self.used[column])

    def _checked(self, rows: Iterable[Row]) -> Iterator[Row]:
        width = self._shape.width
        for row in rows:
            if len(row.cells) < width or any(row.cells[width:]):
                raise InputError(
                    f"{self._text.path}, line {row.line}: the table has {width} columns, but this line has "
                    f"{len(row.cells)}. Correct the line, or start it with # if it is not data."
                )
            for column in self._shape.empty_columns:
                if row.cells[column]:
                    cause = "is in a column that has no name and is empty further up"
                    raise self._refusal(row, column, cause, "Remove it, or name the column in a header.")
            yield row

    def _code(self, row: Row, column: int) -> float:
        if not math.isinf(place := self._coders[column](row.cells[column])):
            return place
        cause = "is not a declared level" if column in self._declared else "is a number in a column of words"
        cure = f"Correct it, name it with --missing, or declare all levels with --levels {column + 1}=A,B,C."
        raise self._refusal(row, column, cause, cure)

    def _number(self, row: Row, column: int) -> float:
        cell, decimal = row.cells[column], self._decimal
        if plain := plain_numbers([cell], decimal):
            return plain[0]
        if self._options.is_gap(cell):
            return math.nan
        value = to_number(cell, decimal)
        # Other cells may have shown the decimal mark, but not that the other mark groups thousands.
        other = to_number(cell, "," if decimal == "." else ".")
        has_two_values = None not in (value, other) and value != other
        if has_two_values and self._options.decimal is None and decimal not in cell:
            raise self._unsure_of_decimal(row, column)
        if value is None and is_number(cell):
            source = "--decimal says" if self._options.decimal else "other cells show"
            cause = f"does not have the decimal mark {decimal!r} that {source}"
            raise self._refusal(row, column, cause, "Use one decimal mark throughout.")
        if value is None or not math.isfinite(value):
            cure = (
                f"declare the column's levels with --levels {column + 1}=A,B,C, "
                f"leave it out with --drop-columns {column + 1}, or make it the --label"
            )
            cure = "choose the column of targets with --label" if column == self.label else cure
            raise self._refusal(
                row,
                column,
                "is not a finite number",
                f"Write a plain number, name it with --missing, {cure}.",
            )
        return value

    def _rows_with_marks(self) -> Iterator[Row]:
        """The rows that can tell the decimal mark. Past the first few, only a doubt is worth looking for."""
        separator, first_line = self._shape.separator, self._shape.first_line
        for line, block in _blocks(self._text, first_line):
            unseparated = block if separator != "," else "".join(block.split('"')[1::2])
            if "," in unseparated or (separator == ";" and "." in block):
                yield from self.rows(line, block)
            elif line == first_line and "." in block:
                yield from islice(self.rows(line, block), _TELLING_ROWS)

    def _find_decimal(self) -> str:
        """The mark of the first number that can be read in only one way."""
        # Semicolons suggest a country where 1.234 is over a thousand.
        doubtful_marks = ".," if self._shape.separator == ";" else ","
        if self._options.private:
            if "." in doubtful_marks:
                raise FlagNeededError(
                    f"{self._text.path} has semicolons, and under differential privacy no record may settle "
                    "its decimal mark. Give it with --decimal , or --decimal ."
                )
            return "."
        doubt = None
        for row in self._checked(self._rows_with_marks()):
            for column in [c for c in self._numeric if "." in row.cells[c] or "," in row.cells[c]]:
                cell = row.cells[column]
                marks = [mark for mark in ".," if to_number(cell, mark) is not None]
                if len(marks) == 1:
                    return marks[0]
                if doubt is None and marks and any(mark in cell for mark in doubtful_marks):
                    doubt = self._unsure_of_decimal(row, column)
        if doubt:
            raise doubt
        return "."

    def _unsure_of_decimal(self, row: Row, column: int) -> InputError:
        cause = "has a mark that could be a decimal mark or group thousands"
        return self._refusal(row, column, cause, "Give the decimal mark with --decimal , or --decimal .")

    def _refusal(self, row: Row, column: int, cause: str, cure: str) -> InputError:
        cell = quoted(row.cells[column])
        return InputError(f"{self._text.path}, {self._place(row, column)}: {cell} {cause}. {cure}")

    def _place(self, row: Row, column: int) -> str:
        return f"line {row.line}, column {column_name(self._shape.names or [], column)}"
