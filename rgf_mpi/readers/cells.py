"""What one cell means: a number in some spelling, a class, the name of a column, or nothing."""

import math
import re
import unicodedata

from rgf_mpi.core.errors import InputError
from rgf_mpi.core.graph import shorten

_NO_LABEL = frozenset(
    {"", "?", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "\\n"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
)
# These can be the name of a class, but never a number.
_NO_NUMBER = _NO_LABEL | {"-", "--", "–", "—", ".", "none"}
_MOST_QUOTED = 60
_TRUTH = {"true": 1.0, "false": 0.0}
_PLAIN = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([ed][+-]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’ ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’ ]\d{3})+(,\d*)?"),
}
# Typographic minus and spaces, and full-width forms. NFKC would also turn 10² into 102.
_TO_ASCII = str.maketrans("\u2212\u00a0\u202f\u2009０１２３４５６７８９．，＋－", "-   0123456789.,+-")


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _NO_NUMBER


def is_infinite(cell: str) -> bool:
    return cell.lower().lstrip("+-−") in ("inf", "infinity") or (is_number(cell) and as_number(cell) is None)


def is_missing_class(cell: str) -> bool:
    return cell.strip().lower() in _NO_LABEL


def to_number(cell: str, decimal: str = ".") -> float | None:
    """The value of a cell with this decimal mark, or None if it is not a number."""
    text = cell.strip().lower()
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(rf"[^\d+\-{decimal}]", "", text)
    elif decimal == "," and "." in text:
        return None
    text = text.replace(decimal, ".")
    return float(text.replace("d", "e")) if _PLAIN.fullmatch(text) else _TRUTH.get(text)


def as_number(value: object) -> float | None:
    """The finite number that a cell spells with either decimal mark."""
    number = to_number(str(value))
    number = to_number(str(value), ",") if number is None else number
    return number if number is not None and math.isfinite(number) else None


def is_number(cell: str) -> bool:
    return bool(_PLAIN.fullmatch(cell)) or any(to_number(cell, mark) is not None for mark in ".,")


def is_word(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)


def plain_numbers(cells: list[str], decimal: str = ".") -> list[float] | None:
    """The fast way through a row. None means that some cell needs a closer look."""
    joined = "\0".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    if decimal == ",":
        cells = joined.replace(",", ".").split("\0")
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if math.isfinite(sum(values)) else None


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name).split())


def unquoted(cell: str) -> str:
    """Without blanks round it, and without the single quotes that Python, Weka and MATLAB write."""
    cell = cell.strip()
    return cell[1:-1].strip() if cell[:1] == cell[-1:] == "'" and cell.count("'") == 2 else cell


def name_key(name: str) -> str:
    """Names that differ only in case or spacing are one name."""
    return tidy(name).casefold()


def class_name(cell: str, decimal: str = ".") -> str:
    """One spelling for 1, 1.0 and +1. Words stay as they are."""
    cell = unquoted(cell)
    value = None if name_key(cell) in _TRUTH else to_number(cell, decimal)
    return tidy(cell) if value is None else repr(value + 0.0).removesuffix(".0")


def quoted(text: str) -> str:
    return repr(text if len(text) <= _MOST_QUOTED else text[:_MOST_QUOTED] + "…")


def listed(names: list[str]) -> str:
    return shorten(list(map(quoted, names)))


def column_name(header: list[str], column: int) -> str:
    return f"{column + 1} ({quoted(header[column])})" if any(header[column : column + 1]) else f"{column + 1}"


def natural_order(name: object) -> tuple[object, ...]:
    """Numbers by value, then names, with site2 before site10."""
    number = as_number(name)
    parts = re.split(r"(\d{1,30})", str(name))
    pieces = [int(part) if index % 2 else part.casefold() for index, part in enumerate(parts)]
    return number is None, number or 0.0, pieces, str(name)


def find_column(path: str, flag: str, wanted: str, width: int, names: list[str] | None) -> int:
    """A column that the user gives by name or by position."""
    key = name_key(wanted)
    named = [column for column, name in enumerate(names or ()) if name_key(name) == key]
    if len(named) > 1:
        named = [column for column in named if names and names[column] == wanted] or named
    position = int(key) if re.fullmatch(r"[+-]?\d{1,18}", key) else None
    placed = None
    if position and abs(position) <= width:
        placed = position - 1 if position > 0 else width + position
    candidates = sorted({*named, *([] if placed is None else [placed])})
    if len(candidates) == 1:
        return candidates[0]
    problem = f"{path}: {flag} {wanted}"
    if candidates:
        one, other = candidates[:2]
        raise InputError(
            f"{problem} could mean column {one + 1} or column {other + 1}. "
            f"Count from the end instead: {one - width} or {other - width}."
        )
    if position is not None:
        raise InputError(f"{problem} is not a column. Columns count from 1 to {width}, or back from -1.")
    if names is None:
        raise InputError(f"{problem} is a name, but the file has no header. Give a position, 1 to {width}.")
    import difflib

    guess = "".join(
        f" Did you mean {quoted(name)}?" for name in difflib.get_close_matches(wanted, names, n=1)
    )
    raise InputError(f"{problem} is not a column.{guess} Choose from: {listed(names)}.")
