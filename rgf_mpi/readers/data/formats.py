"""The formats of data other than plain tables: LIBSVM (SVMlight), Weka's ARFF and NumPy's archives."""

import math
import re
from array import array
from collections.abc import Iterator
from functools import cache
from itertools import islice
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.cells import column_name, is_number, listed, plain_numbers, quoted, tidy, to_number
from rgf_mpi.readers.data.levels import Levels
from rgf_mpi.readers.data.options import MAX_FEATURES, MAX_FILE_BYTES, DataOptions, check_size, choose_columns
from rgf_mpi.readers.data.table import Schema, SparseRows, Table
from rgf_mpi.readers.rows import ROWS_IN_BLOCK, Row
from rgf_mpi.readers.text import Text, parsing

_LIBSVM_PAIR = re.compile(r"(-?\d+|qid):[^:]*")
_ARFF_TOKEN = re.compile(r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*"|[{}]|%.*|[^\s,{}%]+""")
_HOW_TO_SAVE = "Save dense arrays with numpy.savez(file, X=features, y=labels)."


def _numbers(cells: list[str], place: str, options: DataOptions) -> list[float]:
    """The values of cells, with NaN for those that are missing."""
    if not options.missing and (values := plain_numbers(cells)):
        return values
    values = []
    for cell in cells:
        value = math.nan if options.is_gap(cell) else None if "," in cell else to_number(cell)
        if value is None or math.isinf(value):
            raise InputError(f"{place}: {quoted(cell)} is not a finite number. Write it as in -1234.5.")
        values.append(math.nan if value in options.missing else value)
    return values


class _SparseRow(NamedTuple):
    line: int
    label: float
    indices: list[int]
    values: list[float]


def is_libsvm(lines: list[str]) -> bool:
    rows = [words for line in lines if (words := line.partition("#")[0].split())]
    pairs = [words[1:] for words in rows if len(words) > 1]
    if not pairs:
        # A row whose features are all zero is a label alone.
        return all(plain_numbers(words) for words in rows)
    return 2 * sum(all(map(_LIBSVM_PAIR.fullmatch, words)) for words in pairs) > len(pairs)


def read_libsvm(text: Text, table: Table) -> None:
    """Each line has a label, then index:value for each feature that is not zero."""
    options, highest = table.options, 0
    options.refuse_column_flags(text.path, "this is a LIBSVM file or has only one column")
    table.features = kept = SparseRows(array("i"), array("i"), array("d"))
    lines = enumerate((line.partition("#")[0].split() for line in text.lines()), 1)
    rows = (_sparse_row(table, line, words) for line, words in lines if words)

    def where(index: int, column: int) -> str:
        line, _, indices, values = block[index]
        return f"line {line}, " + ("label" if column else f"feature {indices[np.argmax(np.abs(values))]}")

    while block := list(islice(rows, ROWS_IN_BLOCK)):
        highest = max(highest, *(max(row.indices, default=0) for row in block))
        table.uses_index_zero |= any(0 in row.indices for row in block)
        # One number stands for a row's features. It is NaN if one of them is.
        brief = np.array([(sum(map(mul, row.indices, row.values)), row.label) for row in block])
        for row in map(block.__getitem__, table.deal(brief, where)):
            kept.lengths.append(len(row.indices))
            kept.indices.extend(row.indices)
            kept.values.extend(row.values)
        check_size(text.path, len(kept.lengths), options.dim or highest)
    if options.private and (table.uses_index_zero or highest > (options.dim or 0)):
        raise InputError(f"{text.path} has an index that is not from 1 to --dim.")
    table.columns = Schema(text.path, (options.dim or 0) if options.private else highest, sparse=True)


def _sparse_row(table: Table, line: int, words: list[str]) -> _SparseRow:
    place, first, options = f"{table.path}, line {line}", words[0], table.options
    if ":" in first or "," in first:
        raise InputError(f"{place} starts with {quoted(first)}. Start each line with one label.")
    label = table.label(first) if options.classify else _numbers([first], place, options)[0]
    indices, cells = [], []
    for word in words[1:]:
        index, colon, cell = word.partition(":")
        if index == "qid":
            continue
        if not (colon and index.isdecimal()):
            raise InputError(
                f"{place}: {quoted(word)} is not index:value, as a LIBSVM file needs. "
                "Correct it, or start the line with # if it is not data."
            )
        if float(index) > MAX_FEATURES:
            raise InputError(
                f"{place}: index {quoted(index)} is past the limit of {MAX_FEATURES:,} features. "
                "Number the features that are used from 1."
            )
        indices.append(int(index))
        cells.append(cell)
    if len(set(indices)) < len(indices):
        raise InputError(f"{place} gives a feature twice. Keep one value for each index.")
    return _SparseRow(line, label, indices, _numbers(cells, place, options))


def is_arff(text: Text) -> bool:
    first = next((line for line in text.lines() if line.strip() and line.lstrip()[0] not in "%#"), "")
    return re.match(r"\s*@(relation|attribute)\s", first, re.IGNORECASE) is not None


def read_arff(text: Text, table: Table) -> None:
    path, options = text.path, table.options
    lines = (Row(n, tokens) for n, line in enumerate(text.lines(), 1) if (tokens := _arff_tokens(line)))
    names, declared = _attributes(path, lines)
    features, label = choose_columns(path, len(names), names, set(), options)
    # Two numbers, such as 0 and 1, are an indicator already.
    nominal = {c: one for c, one in enumerate(declared) if len(one) > 2 or not all(map(is_number, one))}
    nominal |= options.declared_levels(path, len(names), names)
    table.levels = {position: Levels(nominal[c]) for position, c in enumerate(features) if c in nominal}
    used = [*features, label]
    table.name_columns([names[column] for column in used])

    def values_of(row: Row) -> list[float]:
        place = f"{path}, line {row.line}"
        cells = list(map(_arff_cells(place, row.cells, declared).__getitem__, used))
        numeric = [
            cell for c, cell in enumerate(cells[:-1] if options.classify else cells) if c not in table.levels
        ]
        numbers = _numbers(numeric, place, options)
        for position, levels in table.levels.items():
            numbers.insert(position, levels.place(cells[position], is_gap=cells[position] == "?"))
            if math.isinf(numbers[position]):
                raise InputError(f"{place}: {quoted(cells[position])} is not a declared value. Declare it.")
        if options.classify:
            numbers.append(table.label(cells[-1], is_gap=cells[-1] == "?" or options.is_marker(cells[-1])))
        return numbers

    def where(index: int, column: int) -> str:
        return f"line {block[index].line}, column {column_name(names, used[column])}"

    while block := list(islice(lines, ROWS_IN_BLOCK)):
        table.add(np.array(list(map(values_of, block)), float), where)


def _arff_tokens(line: str) -> list[str]:
    return [token for token in _ARFF_TOKEN.findall(line) if token[0] != "%"]


def _unquoted(token: str) -> str:
    is_quoted = len(token) > 1 and token[0] == token[-1] in "'\""
    return tidy(re.sub(r"\\(.)", r"\1", token[1:-1])) if is_quoted else token


def _attributes(path: str, lines: Iterator[Row]) -> tuple[list[str], list[list[str]]]:
    """Read up to @data. Return each attribute's name, and the values that it declares if it is nominal."""
    names: list[str] = []
    declared: list[list[str]] = []
    for line, (keyword, *rest) in lines:
        if keyword.lower() == "@data" and names:
            return names, declared
        if keyword.lower() == "@attribute":
            if len(rest) < 2 or rest[1].lower() == "relational":
                raise InputError(
                    f"{path}, line {line}: an attribute needs a name and a type, and cannot be relational. "
                    "Correct it, or export the data as CSV."
                )
            names.append(_unquoted(rest[0]))
            declared.append([_unquoted(token) for token in rest[2:] if rest[1] == "{" and token != "}"])
    raise InputError(f"{path} is ARFF, but has no @attribute lines with @data after them. Add them.")


def _arff_cells(place: str, tokens: list[str], declared: list[list[str]]) -> list[str]:
    width = len(declared)
    if "{" in tokens[1:]:
        raise InputError(f"{place} gives its row a weight, which is not used. Remove it.")
    if tokens[0] != "{":
        if len(tokens) != width:
            raise InputError(
                f"{place}: the table has {width} columns, but this line has {len(tokens)}. Mend it."
            )
        return list(map(_unquoted, tokens))
    indices = tokens[1:-1:2]
    if tokens[-1] != "}" or len(tokens) % 2 or not all(i.isdecimal() and int(i) < width for i in indices):
        raise InputError(
            f"{place}: write a sparse row as {{index value, ...}}, with indices from 0 to {width - 1}."
        )
    # By leaving an attribute out, a sparse row means 0, or the first of its values.
    given = dict(zip(map(int, indices), map(_unquoted, tokens[2::2]), strict=True))
    return [given.get(index, values[0] if values else "0") for index, values in enumerate(declared)]


def read_npz(table: Table) -> None:
    """The archive holds X and y, or one table. Nothing in it is ever unpickled."""
    path, options = table.path, table.options
    stored, *labels = _arrays(path)
    if options.levels:
        raise InputError(f"{path} holds only numbers, so --levels does not apply. Leave it out.")
    if not any(one.size for one in (stored, *labels)):
        table.columns = Schema(path, stored.shape[1] - (not labels) if stored.ndim == 2 else 0)
        return
    if stored.ndim != 2 or stored.dtype.kind not in "biuf" or not stored.size:
        raise InputError(
            f"{path}: the features have shape {stored.shape} and type {stored.dtype}, "
            f"but must be real numbers, one row for each example. {_HOW_TO_SAVE}"
        )
    if labels:
        options.refuse_column_flags(path, "X and y are given apart")
        check_size(path, 0, stored.shape[1])
        y, columns, label_place = labels[0], list(range(stored.shape[1])), "y"
    else:
        columns, label = choose_columns(path, stored.shape[1], None, set(), options)
        y, label_place = stored[:, label], f"column {label + 1}"
    if y.shape not in ((len(stored),), (len(stored), 1)):
        raise InputError(
            f"{path}: X has {len(stored)} rows, but y has shape {y.shape}. Give one label for each row."
        )
    if y.dtype.kind not in ("biufUS" if options.classify else "biuf"):
        raise InputError(f"{path}: y has type {y.dtype}. Save it as real numbers.")
    table.columns, places = Schema(path, len(columns)), [*(f"column {c + 1}" for c in columns), label_place]
    class_of = cache(lambda y: table.label(y.decode(errors="replace") if isinstance(y, bytes) else str(y)))

    def where(index: int, column: int) -> str:
        return f"row {start + index + 1}, {places[column]}"

    for start in range(0, len(stored), ROWS_IN_BLOCK):
        block = slice(start, start + ROWS_IN_BLOCK)
        last = list(map(class_of, y[block].ravel().tolist())) if options.classify else y[block]
        table.add(np.column_stack([stored[block, columns], last]).astype(float), where)


def _arrays(path: str) -> list[Any]:
    cure = f"{_HOW_TO_SAVE} Avoid pickled objects, and mind the limit of {MAX_FILE_BYTES / 2**30:g} GiB."
    with parsing(f"{path} cannot be read", cure), np.load(path, allow_pickle=False) as archive:
        names = {name.lower(): name for name in archive}
        if len(names) < len(archive) or (len(names) != 1 and not {"x", "y"} <= names.keys()):
            raise InputError(
                f"{path} holds {listed(list(archive))}, not X and y or one table. {_HOW_TO_SAVE}"
            )
        return [np.asarray(archive[names[key]]) for key in (names if len(names) == 1 else ("x", "y"))]
