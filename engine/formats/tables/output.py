"""Tables in the kind of file that the input was. Text stays text: no cell becomes a formula."""

import csv
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .cells import bare, is_missing, number
from .table import Table

_FORMULA = re.compile(r"\s*[-+=@].*[^-+=\s]", re.S)  # a rule of dashes runs nothing


def as_rows(header: Sequence[Any] | None, columns: Sequence[Any]) -> Iterator[Sequence[Any]]:
    if header is not None:
        yield header
    for row in zip(*(c.tolist() if isinstance(c, np.ndarray) else c for c in columns), strict=True):
        yield [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]


def guarded(text: str, decimal: str = ".") -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula."""
    risky = _FORMULA.match(text) and not is_missing(text)
    return (
        "'" + text
        if risky and all(number(bare(text), mark) is None for mark in (decimal, ",.".replace(decimal, "")))
        else text
    )


def text_suffix(like: Table) -> str:
    return ".tsv" if like.separator in "\t " else ".csv"


def _texts(column: Any, like: Table, digits: str) -> list[Any]:
    def written(cell: Any) -> Any:
        if isinstance(cell, float):
            return "" if math.isnan(cell) else format(cell, digits).replace(".", like.decimal)
        return guarded(cell, like.decimal) if isinstance(cell, str) else cell

    if not (isinstance(column, np.ndarray) and column.dtype.kind == "f" and len(column)):
        return list(map(written, column.tolist() if isinstance(column, np.ndarray) else column))
    if 2 * np.count_nonzero(column) < len(column):  # as in `sparse`
        texts = np.full(len(column), "0", object)
        texts[column != 0] = _texts(column[column != 0], like, digits)
        return texts.tolist()
    text = f"%{digits}\n" * len(column) % tuple(column.tolist())  # in one call, which is several times as quick
    return text.replace("nan", "").replace(".", like.decimal).split("\n")[:-1]


def _opened(path: Path, like: Table) -> tuple[Any, Any]:
    # Excel reads UTF-8 only after a byte-order mark, so a file that was not plain UTF-8 gets one.
    file = path.open("w", newline="", encoding="utf-8" if like.encoding == "utf-8" else "utf-8-sig")
    return file, csv.writer(file, delimiter=like.separator.replace(" ", "\t"))


def write_text(path: Path, like: Table, rows: Iterator[Sequence[Any]], digits: str = ".12g") -> None:
    file, writer = _opened(path, like)
    with file:
        writer.writerows(_texts(row, like, digits) for row in rows)


def write_named(path: Path, columns: Mapping[str, Any]) -> None:
    """As `write_frame`. NumPy's numbers and plain words, which need no quotes, are written without pandas."""
    kinds = [column.dtype.kind if isinstance(column, np.ndarray) else "" for column in columns.values()]
    words = (set(column.tolist()) for column, kind in zip(columns.values(), kinds, strict=True) if kind == "O")
    if not set(kinds) <= set("ifO") or not all(
        isinstance(word, str) and word.isalpha() for own in words for word in own
    ):
        import pandas

        return write_frame(path, pandas.DataFrame(columns))
    line = ",".join("%.8g" if kind == "f" else "%s" for kind in kinds) + "\n"
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    path.write_text(",".join(columns) + "\n" + "".join(map(line.__mod__, rows)), encoding="utf-8")


def write_frame(path: Path, frame: Any) -> None:
    """A pandas data frame as plain CSV, without its index."""
    texts = {
        name: column.map(lambda cell: guarded(cell) if isinstance(cell, str) else cell)
        for name, column in frame.items()
        if column.dtype.kind in "OU"
    }
    frame.assign(**texts).to_csv(path, index=False, float_format="%.8g")


def write_workbook(path: Path, sheets: Mapping[str, Iterable[Sequence[Any]]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)

    def written(sheet: Any, value: Any) -> Any:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"
        return cell

    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([written(sheet, value) for value in row])
    book.save(path)


def _arrow(stem: Path, kind: str, table: Any) -> None:
    from pyarrow import feather, parquet

    (parquet.write_table if kind == "parquet" else feather.write_feather)(table, stem.with_suffix(f".{kind}"))


def write_columns(stem: Path, like: Table, header: Sequence[Any] | None, columns: Sequence[Any]) -> None:
    if like.arrow is not None:
        import pyarrow as pa

        _arrow(stem, like.kind, pa.table(list(columns), names=header))
    elif like.kind == "xlsx":
        write_workbook(stem.with_suffix(".xlsx"), {stem.name: as_rows(header, columns)})
    else:
        file, writer = _opened(stem.with_suffix(text_suffix(like)), like)
        with file:
            writer.writerows([] if header is None else [_texts(header, like, ".12g")])
            rows = zip(*(_texts(column, like, ".12g") for column in columns), strict=True)
            floats = all(isinstance(column, np.ndarray) and column.dtype.kind == "f" for column in columns)
            separator, end = writer.dialect.delimiter, writer.dialect.lineterminator
            if floats and len(columns) > 1 and separator not in f"{like.decimal}+-":  # nothing needs quotes
                file.writelines(separator.join(row) + end for row in rows)
            else:
                writer.writerows(rows)


def write_like(stem: Path, table: Table, replaced: dict[int, Any]) -> None:
    """The table with other contents in some of its columns: an array of floats, or a list of cells."""
    columns = [
        replaced.get(j, own) for j, own in enumerate(table.columns if table.arrow is None else table.arrow.columns)
    ]
    if table.arrow is None:
        return write_columns(stem, table, table.header, columns)
    import json

    import pyarrow as pa

    retyped = set()
    for j, cells in replaced.items():
        own = table.arrow.schema.types[j]
        if isinstance(cells, list):
            textual = pa.types.is_string(own) or pa.types.is_large_string(own)
            with suppress(pa.ArrowException):
                columns[j] = pa.array(
                    [c if c is None or not textual else str(c) for c in cells], from_pandas=True
                ).cast(own)
                continue
        columns[j] = pa.array(np.array(cells, float))
        retyped.add(table.names[j])
    pandas = table.arrow.schema.pandas_metadata
    for entry in pandas["columns"] if pandas else []:  # keeps the index, but not an integer type
        if entry["field_name"] in retyped:
            entry.update(pandas_type="float64", numpy_type="float64", metadata=None)
    _arrow(stem, table.kind, pa.table(columns, names=table.names, metadata=pandas and {"pandas": json.dumps(pandas)}))
