"""A table from delimited text, a spreadsheet, Parquet or Feather: its header, its labels and its numbers."""

import re
import zipfile
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.marks import GLANCE, identifies
from ...predictive.codes import find_codes
from ..errors import readable
from ..kinds import kind_of
from ..limits import ARROW_CELL_BYTES, check_declared, check_table
from . import delimited
from .cells import bare, blank, censoring, decimal_votes, is_missing, looks_numeric, mostly_numbers, number, numbers
from .grid import Lines, find_grid, first_few
from .headers import name_of
from .keys import is_key
from .parquet import parquet_dataset
from .sheets import read_sheet

_GRADE = re.compile(r"\d{1,3}[a-zA-Z]")  # a class or a flat, such as 7b, where no plain number stands beside it
_ORDER = re.compile(
    r"(?i)|#|no\.?|nr\.?|index|row|record|sample|year|date|day|time|timestamp|unnamed: 0|__index_level_0__"
)


@dataclass
class Table:
    kind: str  # "text", "xlsx" (any spreadsheet), "parquet" or "feather"
    names: list[str] = field(default_factory=list)
    columns: list[Any] = field(default_factory=list)  # the cells as they were read
    lines: list[int] = field(default_factory=list)  # where each row stands in the file
    header: list[Any] | None = None
    numeric: list[int] = field(default_factory=list)  # the columns that `values` holds
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))
    censored: dict[tuple[int, int], tuple[int, float]] = field(
        default_factory=dict
    )  # by place in `values`, as `censoring` gives it
    words: list[tuple[int, int]] = field(default_factory=list)  # by row and column: text among numbers
    codes: dict[int, list[float]] = field(default_factory=dict)  # the numbers that mark a gap in each numeric column
    gap_words: list[str] = field(default_factory=list)  # and the words that the user has named as such marks
    separator: str = ","
    decimal: str = "."
    encoding: str = "utf-8"
    arrow: Any = None  # a Parquet file's own table, with its types
    index: list[Any] = field(default_factory=list)  # its pandas index
    marks: dict[int, str] = field(default_factory=dict)  # each numeric column's decimal mark
    sampled: bool = False  # whether it has only some of the file's rows
    extremes: dict[int, np.ndarray] = field(default_factory=dict)  # and these are the columns' values at their ends
    # What a copy with a few changes needs:
    path: Path = Path()
    container: str = "text"  # as `_container` gives it
    sheet: str = ""
    places: list[int] = field(default_factory=list)  # where each column stands in the file, from 0
    moved: dict[int, list[int]] = field(default_factory=dict)  # as `Grid.moved`
    raw: bytes = b""  # of a text file, unpacked
    records: list[int] = field(default_factory=list)  # the lines on which its rows start, titles and notes too
    findings: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def places_in(self, row: int) -> list[int]:
        """Where each column stands in this row's line."""
        order = self.moved.get(self.lines[row])
        return self.places if order is None else [order[place] for place in self.places]

    def place(self, row: int, column: int) -> str:
        return f"{'line' if self.kind == 'text' else 'row'} {self.lines[row]}, column {self.names[column]!r}"


def _text_lines(path: Path, table: Table, separator: str | None, encoding: str | None) -> Lines:
    table.raw = delimited.unpacked(path)
    text, table.encoding, guessed = delimited.decode(path, table.raw, encoding)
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
    delimited.check_size(text, table.separator)
    return (table.separator == " " and delimited.aligned(text)) or list(delimited.split(text, table.separator))


def _as_bits(cells: list[Any]) -> list[Any]:
    return [{"true": 1, "false": 0}.get(str(cell).strip().lower(), cell) for cell in cells]


def _lay_out(table: Table, lines: Lines, header: bool | None, flags: bool) -> None:
    lines = [(number, _as_bits(cells)) for number, cells in lines] if flags else lines
    grid = find_grid(lines, header, table.separator if table.kind == "text" else None)
    rows = grid.rows + ([grid.header] if grid.header else [])
    used = [j for j in range(len(rows[0])) if not all(blank(row[j]) for row in rows)]
    table.places, table.records, table.moved = used, [line for line, _ in lines], grid.moved
    table.header = grid.header and [grid.header[j] for j in used]
    table.names = [
        name_of(grid.header[j]) if grid.header and not blank(grid.header[j]) else f"column {j + 1}" for j in used
    ]
    every = list(zip(*grid.rows, strict=True))
    table.columns, table.lines = [list(every[j]) for j in used], grid.lines
    table.findings += grid.findings
    table.problems += grid.problems


def _is_text(cell: Any) -> bool:
    return type(cell) is str


def _decimal_marks(table: Table, given: str | None) -> list[str]:
    """One for each column: its own evidence counts first, and then the whole file's."""
    if given:
        table.decimal = given
        return [given] * len(table.columns)
    only_separate = table.kind == "text" and table.separator == "," and b'"' not in table.raw
    if only_separate or not any(
        isinstance(cells, list) and "," in "".join(filter(_is_text, cells)) and mostly_numbers(cells)
        for cells in table.columns
    ):
        return ["."] * len(table.columns)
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


def _exact(table: Table, j: int) -> Any:
    """A column's first cells. Arrow's integers have become floats in `columns`, if some are missing."""
    return table.columns[j] if table.arrow is None else table.arrow.column(j).slice(0, GLANCE).to_pylist()


def _is_identifier(table: Table, j: int, values: np.ndarray) -> bool:
    """Numbers that name or order the rows, and measure nothing."""
    name = "" if table.header and blank(table.header[j]) else table.names[j]
    steps, whole = np.diff(values), bool((values == np.round(values)).all())
    if whole and identifies(name, _exact(table, j)):
        return True
    dates = whole and bool(
        ((values > 19000100) & (values < 21001232) & (values % 100 < 32) & (values % 10000 < 1232)).all()
    )
    ordered = bool((steps >= 0).all() or (steps <= 0).all()) and bool(steps.any())
    strides = np.diff(table.lines) if table.sampled and len(values) == len(table.lines) else 1
    counter = j == 0 and whole and len(steps) > 3 and bool((steps == strides).all())
    return dates or counter or (bool(_ORDER.fullmatch(name)) and (ordered or (whole and not name)))


class _Column(NamedTuple):
    values: np.ndarray
    censored: dict[int, tuple[int, float]]
    flagged: int
    words: list[int]  # rows


def _read_column(cells: Any, mark: str) -> _Column | None:
    """None for a column of labels."""
    values = numbers(cells, mark) if isinstance(cells, list) else np.array(cells, float)
    values[np.isinf(values)] = np.nan
    odd = [i for i in np.flatnonzero(np.isnan(values)).tolist() if not is_missing(cells[i])]
    plain = int(np.isfinite(values).sum())
    censored = {i: found for i in odd if (found := censoring(cells[i], mark))}
    flagged = {i: value for i in odd if i not in censored and (value := number(bare(cells[i]), mark)) is not None}
    words = [i for i in odd if i not in censored and i not in flagged]
    if not plain and (not flagged or all(_GRADE.fullmatch(str(cells[i])) for i in flagged)):
        return None
    values[list(flagged)] = list(flagged.values())
    return _Column(values, censored, len(flagged), words) if plain + len(odd) > 2 * len(words) else None


def _drop_codes(table: Table, columns: list[np.ndarray], given: str | None) -> None:
    listed = [number(word, ".") for word in (given or "").split(",")]
    ends = [table.extremes.get(j, np.empty(0)) for j in table.numeric]
    seen = [
        np.append(values, own[~np.isin(own, values)]) if len(own) else values
        for values, own in zip(columns, ends, strict=True)
    ]
    codes = find_codes(seen) if given is None else [[code for code in listed if code is not None]] * len(columns)
    counts, table.codes = Counter[float](), dict(zip(table.numeric, codes, strict=True))
    for values, evidence, own in zip(columns, seen, codes, strict=True):
        counts.update(evidence[np.isin(evidence, own)].tolist())
        values[np.isin(values, own)] = np.nan
    advice = " (if it is a real value, pass --missing '')" * (given is None)
    table.findings += [f"{count} missing cells coded {code:g}{advice}" for code, count in counts.items()]


def _without(cells: Any, gap_words: Collection[str]) -> Any:
    return [None if str(cell).strip() in gap_words else cell for cell in cells] if gap_words else cells


def _find_numbers(
    table: Table, decimal: str | None, labels: list[str] | None, missing: str | None, keys: bool, height: int = 0
) -> None:
    """`height` is that of the whole table, if this one is a sample."""
    unknown = [name for name in labels or [] if name and name not in table.names]
    if unknown:
        raise ValueError(f"it has no column {unknown[0]!r}; its columns are {', '.join(table.names)}")
    found: list[Any] = []
    strays: list[str] = []
    marks, flagged = Counter[str](), 0
    words = {word.strip() for word in (missing or "").split(",") if word and not looks_numeric(word)}
    table.gap_words = sorted(words)
    for j, (cells, mark) in enumerate(zip(table.columns, _decimal_marks(table, decimal), strict=True)):
        if table.names[j] in (labels or []) or table.names[j] in table.index:
            continue
        cells = _without(cells, words)
        column = _read_column(cells, mark)
        if column is None:
            continue
        present = column.values[~np.isnan(column.values)]
        if labels is None and (_is_identifier(table, j, present) or (keys and is_key(table.names[j], present))):
            continue
        strays += [f"{table.place(i, j)}: {str(cells[i])!r}" for i in column.words]
        table.marks[j] = mark
        table.words += [(i, j) for i in column.words]
        gaps = set(np.flatnonzero(np.isnan(column.values)).tolist()) - {*column.words, *column.censored}
        marks.update(cells[i].strip() if isinstance(cells[i], str) else "" for i in gaps)
        table.censored |= {(i, len(found)): each for i, each in column.censored.items()}
        table.numeric.append(j)
        found.append(column.values)
        flagged += column.flagged
    if not found:
        raise ValueError(f"it has no data, or no column of numbers ({'; '.join(table.findings)})")
    if strays:
        verb = "is not a number; it counts" if len(strays) == 1 else "are not numbers; they count"
        table.problems.append(f"{first_few(strays, '; ')} {verb} as missing")
    others = [name for j, name in enumerate(table.names) if j not in table.marks]
    table.findings.append(f"{height or len(table.lines)} rows, {len(found)} numeric columns")
    table.findings += [f"passed through as labels: {', '.join(others)}"] * bool(others)
    table.findings += [f"what follows is counted in a sample of {len(table.lines)} rows"] * table.sampled
    table.findings += [
        f"{count} missing cells marked {mark!r}" if mark else f"{count} empty cells" for mark, count in marks.items()
    ]
    table.findings += [f"{flagged} numbers with a status flag"] * bool(flagged)
    table.findings += [f"{len(table.censored)} censored cells, known to lie beyond a limit"] * bool(table.censored)
    _drop_codes(table, found, missing)
    table.values = np.column_stack(found)


def _check_arrow(path: Path, source: Any) -> None:
    rows, columns = source.count_rows(), len(source.schema)
    check_declared(path, (rows, columns))
    check_table(0, rows * (columns + 1), cell_bytes=ARROW_CELL_BYTES)


def is_plain(kind: Any) -> bool:
    """Whether an Arrow type is one of NumPy's numbers."""
    import pyarrow as pa

    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _cells(column: Any) -> Any:
    return column.to_numpy() if is_plain(column.type) else column.to_pylist()


def _lay_out_arrow(table: Table) -> None:
    table.header = table.names = list(table.arrow.column_names)
    table.lines = table.lines or list(range(1, len(table.arrow) + 1))
    table.index = (table.arrow.schema.pandas_metadata or {}).get("index_columns", [])
    table.columns = list(map(_cells, table.arrow.columns))


def sampled_table(
    path: Path, sample: Any, rows: np.ndarray, height: int, extremes: dict[int, np.ndarray], **given: Any
) -> Table:
    """These `rows` of a Parquet table of this `height`, read as `read_table` would with the `given` options."""
    table = Table("parquet", path=path, container="parquet", arrow=sample, extremes=extremes)
    table.lines, table.sampled = (rows + 1).tolist(), len(rows) < height
    with readable(path):
        _lay_out_arrow(table)
        for j, ends in extremes.items():
            if len(ends) and not np.isfinite(table.columns[j]).any():  # its few numbers all lie outside the sample
                table.columns[j] = np.append(ends, np.full(len(rows), np.nan))[: len(rows)]
        _find_numbers(table, **given, keys=False, height=height)
    if table.findings[-1].startswith("what follows"):
        table.findings.pop()
    return table


def table_of_arrow(arrow: Any, index: list[str], labels: list[str] | None, missing: str | None) -> Table:
    """A table that is in memory, read as a Parquet file of it would be. Its lines count from 0, as positions do.

    `index` names the columns that hold a data frame's index, which are labels whatever they hold."""
    table = Table("parquet", container="parquet", arrow=arrow, lines=list(range(len(arrow))))
    _lay_out_arrow(table)
    table.index = index
    _find_numbers(table, None, labels, missing, keys=True)
    return table


def numbers_in(column: Any, mark: str, gap_words: list[str], codes: list[float]) -> np.ndarray:
    """Of an Arrow column that a sample has shown to hold numbers."""
    cells = _cells(column) if is_plain(column.type) else _without(_cells(column), gap_words)
    read = _read_column(cells, mark) if isinstance(cells, list) else None
    values = read.values if read else numbers(cells, mark) if isinstance(cells, list) else np.array(cells, float)
    values[np.isinf(values) | np.isin(values, codes)] = np.nan
    return values


def _arrow(path: Path, table: Table) -> None:
    from pyarrow import dataset, feather

    if table.kind == "feather":
        with path.open("rb") as file:
            listed = file.read(6) == b"ARROW1"  # the first version of Feather is never compressed
        if listed:
            _check_arrow(path, dataset.dataset(path, format="ipc"))
        table.arrow = feather.read_table(path)
    else:
        source = parquet_dataset(path)[0]
        _check_arrow(path, source)
        table.arrow = source.to_table()
    _lay_out_arrow(table)


def _container(path: Path) -> str:
    """ "parquet", "feather", "xlsx", "sheet" (any other spreadsheet) or "text"."""
    if (kind := kind_of(path)) in (".parquet", ".feather"):
        return kind[1:]
    with path.open("rb") as file:
        head = file.read(4)
    if head != b"PK\x03\x04":
        return "sheet" if head == b"\xd0\xcf\x11\xe0" else "text"
    with zipfile.ZipFile(path) as archive:
        names = set(archive.namelist())
    return (
        "sheet" if names & {"content.xml", "xl/workbook.bin"} else "xlsx" if "[Content_Types].xml" in names else "text"
    )


def read_table(
    path: Path,
    sheet: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    labels: list[str] | None = None,
    missing: str | None = None,
    flags: bool = False,
    keys: bool = False,
) -> Table:
    """Whatever is left as None is detected, and `findings` says how. With `flags`, true and false are 1 and 0.
    With `keys`, years, months and dates as decimals are labels."""
    with readable(path):
        container = _container(path)
        table = Table("xlsx" if container == "sheet" else container, path=path, container=container)
        if table.kind == "text":
            _lay_out(table, _text_lines(path, table, separator, encoding), header, flags)
        elif table.kind == "xlsx":
            sheet, rows = read_sheet(path, sheet, container == "xlsx")
            table.sheet = sheet
            table.findings.append(f"sheet {sheet!r}")
            _lay_out(table, list(enumerate(rows, 1)), header, flags)
        else:
            _arrow(path, table)
            table.columns = [_as_bits(cells) if flags and isinstance(cells, list) else cells for cells in table.columns]
        _find_numbers(table, decimal, labels, missing, keys)
    return table


def read_cells(path: Path) -> Lines:
    """Every row as it stands, with nothing looked for among them."""
    with readable(path):
        container = _container(path)
        table = Table(container)
        if container == "text":
            return _text_lines(path, table, None, None)
        if container in ("xlsx", "sheet"):
            return list(enumerate(read_sheet(path, None, container == "xlsx")[1], 1))
        _arrow(path, table)
        return list(enumerate([table.names, *(list(row.values()) for row in table.arrow.to_pylist())]))
