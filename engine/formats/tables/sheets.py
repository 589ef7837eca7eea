"""A spreadsheet as rows of cells."""

import zipfile
from pathlib import Path
from typing import Any

from ..limits import check_table, check_unpacked
from .cells import looks_numeric

XML_CELL_BYTES = 30  # that a workbook spends on a number
Book = dict[str, list[list[Any]]]


def _xlsx(path: Path, data_only: bool = True) -> Book:
    from openpyxl import load_workbook

    with path.open("rb") as file:
        pages = load_workbook(file, read_only=True, data_only=data_only).worksheets
        for page in pages:
            page.reset_dimensions()  # some programs record them wrongly
        return {page.title: [list(row) for row in page.values] for page in pages}


def read_values(path: Path) -> Book:
    """.xls, .xlsb and .ods."""
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    pages = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    return {name: [[_plain(cell) for cell in row] for row in rows] for name, rows in pages.items()}


def _plain(cell: Any) -> Any:
    return (
        None
        if cell == ""
        else int(cell)
        if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53
        else cell
    )


def read_sheet(path: Path, sheet: str | None, is_xlsx: bool) -> tuple[str, list[list[Any]]]:
    """The named sheet, or the only one with numbers."""
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_unpacked(path, size)
        check_table(0, size // XML_CELL_BYTES)
    book = _xlsx(path) if is_xlsx else read_values(path)
    filled = [name for name, rows in book.items() if sum(any(map(looks_numeric, row)) for row in rows[:200]) > 1]
    if sheet not in book and (sheet is not None or len(filled) > 1):
        raise ValueError(f"pick a sheet of {path} with --sheet: {', '.join(filled or book)}")
    sheet = sheet or (filled or list(book))[0]
    if is_xlsx and any(None in row for row in book[sheet]):  # calamine would not show such a formula
        for line, pair in enumerate(zip(book[sheet], _xlsx(path, False)[sheet], strict=True), 1):
            if any(
                cell is None and str(text).startswith("=") and '""' not in text
                for cell, text in zip(*pair, strict=False)
            ):
                raise ValueError(
                    f"row {line} has a formula with no stored value; open and save {path} in a spreadsheet"
                )
    return sheet, book[sheet]
