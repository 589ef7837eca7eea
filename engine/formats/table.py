"""A table from delimited text, xlsx or Parquet: its header, its labels and its numbers."""

import re
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from . import delimited
from .cells import blank, decimal_votes, is_missing, looks_numeric, mostly_numbers, number
from .errors import readable
from .grid import Lines, find_grid

_ID = re.compile(r"(?i:(?:^|[\W_])(?:id|zip|postcode)$|^(?:id[\W_].*|code|key))$|[a-z]I[Dd]$")
_ORDER = re.compile(r"(?i)|#|no\.?|nr\.?|index|row|sample|year|date|day|time|timestamp|unnamed: 0|__index_level_0__")


@dataclass
class Table:
    kind: str  # "text", "xlsx" or "parquet"
    names: list[str] = field(default_factory=list)
    columns: list[Any] = field(default_factory=list)  # the cells as they were read
    lines: list[int] = field(default_factory=list)  # where each row stands in the file
    header: list[Any] | None = None
    numeric: list[int] = field(default_factory=list)  # the columns that `values` holds
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    arrow: Any = None  # a Parquet file's own table, with its types
    index: list[Any] = field(default_factory=list)  # its pandas index
    findings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def place(self, row: int, column: int) -> str:
        return f"{'line' if self.kind == 'text' else 'row'} {self.lines[row]}, column {self.names[column]!r}"


def _text_lines(path: Path, table: Table, separator: str | None, encoding: str | None) -> Lines:
    text, table.encoding, guessed = delimited.decode(path, encoding)
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)  # as Excel reads and writes it
    text = text[declared.end() :] if declared else text
    separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator or "", separator)
    if separator and len(separator) != 1:
        raise ValueError(f"--sep must be one character, `tab` or `space`, not {separator!r}")
    table.separator = separator or (declared[1] if declared else delimited.find_separator(text))
    table.findings += [
        f"encoding {table.encoding}" + " (a guess: if names look wrong, pass --encoding)" * guessed,
        f"separated by {delimited.SEPARATORS.get(table.separator, repr(table.separator))}",
    ]
    return list(delimited.split(text, table.separator))


def _sheet_lines(path: Path, table: Table, sheet: str | None) -> Lines:
    from openpyxl import load_workbook

    def read(data_only: bool) -> dict[str, list[list[Any]]]:
        with path.open("rb") as file:
            pages = load_workbook(file, read_only=True, data_only=data_only).worksheets
            for page in pages:
                page.reset_dimensions()  # some programs record them wrongly
            return {page.title: [list(row) for row in page.values] for page in pages}

    book = read(True)
    filled = [name for name, rows in book.items() if sum(any(map(looks_numeric, row)) for row in rows[:200]) > 1]
    if sheet not in book and (sheet is not None or len(filled) > 1):
        raise ValueError(f"pick a sheet of {path} with --sheet: {', '.join(filled or book)}")
    sheet = sheet or (filled or list(book))[0]
    rows = book[sheet]
    if any(None in row for row in rows):
        for i, (row, written) in enumerate(zip(rows, read(False)[sheet], strict=True)):
            if any(
                cell is None and str(text).startswith("=") and '""' not in text
                for cell, text in zip(row, written, strict=False)
            ):
                raise ValueError(
                    f"row {i + 1} has a formula with no stored value; open and save {path} in a spreadsheet"
                )
    table.findings.append(f"sheet {sheet!r}")
    return list(enumerate(rows, 1))


def _lay_out(table: Table, lines: Lines, header: bool | None) -> None:
    grid = find_grid(lines, header, table.separator if table.kind == "text" else None)
    rows = grid.rows + ([grid.header] if grid.header else [])
    used = [j for j in range(len(rows[0])) if not all(blank(row[j]) for row in rows)]
    table.header = grid.header and [grid.header[j] for j in used]
    table.names = [
        str(grid.header[j]).strip() if grid.header and not blank(grid.header[j]) else f"column {j + 1}" for j in used
    ]
    table.columns, table.lines = [[row[j] for row in grid.rows] for j in used], grid.lines
    table.findings += grid.findings
    table.problems += grid.problems


def _decimal_marks(table: Table, given: str | None) -> list[str]:
    """One for each column: its own evidence counts first, and then the whole file's."""
    if given:
        table.decimal = given
        return [given] * len(table.columns)
    votes = [
        decimal_votes(cells) if isinstance(cells, list) and mostly_numbers(cells) else (0, 0, None)
        for cells in table.columns
    ]
    points, commas = (sum(vote[i] or 0 for vote in votes) for i in (0, 1))
    table.decimal = "," if commas > points else "."
    for j, (_, _, doubtful) in enumerate(votes):
        if doubtful is not None and not points and not commas:
            cell = table.columns[j][doubtful]
            raise ValueError(
                f"{table.place(doubtful, j)}: the comma in {cell!r} may mark decimals or thousands; pass --decimal"
            )
    if commas:
        table.findings.append("decimal commas" if commas > points else "some columns have decimal commas")
    return ["," if c > p else "." if p > c else table.decimal for p, c, _ in votes]


def _is_identifier(table: Table, j: int, values: np.ndarray) -> bool:
    """Numbers that name or order the rows, and measure nothing."""
    name = "" if table.header and blank(table.header[j]) else table.names[j]
    steps, whole = np.diff(values), bool((values == np.round(values)).all())
    if whole and (_ID.search(name) or any(re.fullmatch(r"0\d+", str(cell)) for cell in table.columns[j][:200])):
        return True
    dates = whole and bool(
        ((values > 19000100) & (values < 21001232) & (values % 100 < 32) & (values % 10000 < 1232)).all()
    )
    ordered = bool((steps >= 0).all() or (steps <= 0).all()) and bool(steps.any())
    counter = j == 0 and whole and len(steps) > 3 and bool((steps == 1).all())
    return dates or counter or (bool(_ORDER.fullmatch(name)) and (ordered or (whole and not name)))


def _find_numbers(table: Table, decimal: str | None, labels: list[str] | None) -> None:
    unknown = [name for name in labels or [] if name and name not in table.names]
    if unknown:
        raise ValueError(f"it has no column {unknown[0]!r}; its columns are {', '.join(table.names)}")
    found, marks = [], Counter[str]()
    for j, (cells, mark) in enumerate(zip(table.columns, _decimal_marks(table, decimal), strict=True)):
        if table.names[j] in (labels or []) or table.names[j] in table.index:
            continue
        values = np.array([number(cell, mark) for cell in cells] if isinstance(cells, list) else cells, float)
        values[np.isinf(values)] = np.nan
        gaps = np.flatnonzero(np.isnan(values)).tolist()
        words = [i for i in gaps if not is_missing(cells[i])]
        if len(cells) - len(gaps) <= len(words) or (
            labels is None and _is_identifier(table, j, values[~np.isnan(values)])
        ):
            continue
        table.problems += [
            f"{table.place(i, j)}: {str(cells[i])!r} is not a number; it counts as missing" for i in words
        ]
        marks.update(cells[i].strip() if isinstance(cells[i], str) else "" for i in set(gaps) - set(words))
        table.numeric.append(j)
        found.append(values)
    if not found:
        raise ValueError(f"it has no data, or no column of numbers ({'; '.join(table.findings)})")
    table.values = np.column_stack(found)
    others = [name for j, name in enumerate(table.names) if j not in table.numeric]
    table.findings.append(f"{len(table.lines)} rows, {len(found)} numeric columns")
    table.findings += [f"passed through as labels: {', '.join(others)}"] * bool(others)
    table.findings += [
        f"{count} missing cells marked {mark!r}" if mark else f"{count} empty cells" for mark, count in marks.items()
    ]


def _parquet(path: Path, table: Table) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    table.arrow = pq.read_table(path)
    table.header = table.names = list(table.arrow.column_names)
    table.lines = list(range(1, len(table.arrow) + 1))
    table.index = (table.arrow.schema.pandas_metadata or {}).get("index_columns", [])
    for column in table.arrow.columns:
        plain = pa.types.is_integer(column.type) or pa.types.is_floating(column.type)
        table.columns.append(column.to_numpy() if plain else column.to_pylist())


def read_table(
    path: Path,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    labels: list[str] | None = None,
) -> Table:
    """Whatever is left as None is detected, and `findings` says how."""
    with readable(path):
        with path.open("rb") as file:
            head = file.read(4)
        if head == b"\xd0\xcf\x11\xe0":
            raise ValueError("it is an old .xls or an encrypted workbook; save it as .xlsx or CSV")
        table = Table({b"PAR1": "parquet", b"PK\x03\x04": "xlsx"}.get(head, "text"))
        if table.kind == "parquet":
            _parquet(path, table)
        else:
            lines = (
                _sheet_lines(path, table, sheet)
                if table.kind == "xlsx"
                else _text_lines(path, table, separator, encoding)
            )
            _lay_out(table, lines, header)
        _find_numbers(table, decimal, labels)
    return table
