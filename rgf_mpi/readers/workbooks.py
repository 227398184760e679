"""A sheet of an Excel or OpenDocument workbook, as the text of a table with a line for each row."""

import re
from collections.abc import Iterator
from typing import Any

from rgf_mpi.core.errors import InputError
from rgf_mpi.readers.cells import listed, name_key, quoted
from rgf_mpi.readers.rows import ROWS_IN_BLOCK
from rgf_mpi.readers.text import Text, TextFile, check_limit, file_size, parsing, starts_with, zip_members

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# calamine holds the whole rectangle that a sheet spans, and ends the process if memory runs out.
_MOST_CELLS = 100_000_000


def open_table(path: str, *, limit: int, sheet: str | None, flag: str, **decoding: Any) -> Text:
    """A workbook's sheet or a text file, whichever the content is. `flag` is what chooses the sheet."""
    check_limit(path, file_size(path), limit)
    members = zip_members(path, limit)
    if {"xl", "content.xml"} & {name.partition("/")[0] for name in members} or starts_with(path, _OLD_EXCEL):
        for start in members.values():
            _check_span(path, start)
        return Sheet(path, sheet, flag)
    if sheet is not None:
        raise InputError(f"{path} is not a workbook, so {flag} does not apply. Leave it out.")
    return TextFile(path, limit=limit, **decoding)


class Sheet(Text):
    separator = "\t"

    def __init__(self, path: str, wanted: str | None, flag: str) -> None:
        try:
            from python_calamine import CalamineWorkbook
        except ImportError:
            raise InputError(
                f"{path} is a workbook. Install the excel extra: pip install 'rgf-mpi[excel]', "
                "or save the sheet as CSV."
            ) from None
        self.path = path
        damaged = parsing(f"{path} cannot be read as a workbook", "Save it without a password, or as CSV.")
        # Given a path, calamine would go by its extension.
        with damaged, open(path, "rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            name, self._rows = _chosen_sheet(path, book, wanted, flag)
            if len(book.sheet_names) > 1 and wanted is None:
                self.notes = (f"read the sheet {quoted(name)}; {flag} chooses another",)

    def blocks(self) -> Iterator[str]:
        for start in range(0, len(self._rows), ROWS_IN_BLOCK):
            rows = self._rows[start : start + ROWS_IN_BLOCK]
            yield "".join("\t".join(map(_as_text, row)) + "\n" for row in rows)


def _as_text(value: object) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    text = " ".join(str(value).split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _chosen_sheet(path: str, book: Any, wanted: str | None, flag: str) -> tuple[str, list[list[object]]]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if wanted is None:
        shown = [book.get_sheet_by_name(s.name) for s in sheets if s.visible == SheetVisibleEnum.Visible]
        # Empty sheets and a column of notes are no tables.
        tables = [sheet for sheet in shown if min(sheet.height, sheet.width) > 1]
        found = tables or [sheet for sheet in shown if sheet.height] or shown[:1]
        if len(found) > 1:
            names = [sheet.name for sheet in found]
            raise InputError(f"{path} has a table on each of {listed(names)}. Choose one with {flag} NAME.")
        sheet = found[0]
    else:
        known = {str(place): name for place, name in enumerate(names, 1)} | {name_key(n): n for n in names}
        if name_key(wanted) not in known:
            raise InputError(f"{path}: {flag} {wanted} is not a sheet. Choose from: {listed(names)}.")
        sheet = book.get_sheet_by_name(known[name_key(wanted)])
    return sheet.name, sheet.to_python(skip_empty_area=False)


def _check_span(path: str, start_of_sheet: bytes) -> None:
    if corner := re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', start_of_sheet):
        columns = sum((letter - ord("@")) * 26**place for place, letter in enumerate(corner[1][::-1]))
        if columns * int(corner[2]) > _MOST_CELLS:
            raise InputError(
                f"{path} has a sheet that reaches to {(corner[1] + corner[2]).decode()}, past the limit of "
                f"{_MOST_CELLS:,} cells. Delete the rows and columns outside the table, or save it as CSV."
            )
