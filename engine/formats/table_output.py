"""Tables in the kind of file that the input was. Text stays text: no cell becomes a formula."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .cells import number
from .table import Table


def _rows(header: Sequence[Any] | None, columns: Sequence[Any]) -> Iterator[Sequence[Any]]:
    if header is not None:
        yield header
    for row in zip(*(c.tolist() if isinstance(c, np.ndarray) else c for c in columns), strict=True):
        yield [None if isinstance(cell, float) and math.isnan(cell) else cell for cell in row]


def _text(path: Path, like: Table, rows: Iterator[Sequence[Any]]) -> None:
    def written(cell: Any) -> Any:
        if isinstance(cell, float):
            return format(cell, ".12g").replace(".", like.decimal)
        risky = isinstance(cell, str) and len(cell.strip()) > 1 and cell.lstrip().startswith(("=", "+", "-", "@"))
        return "'" + cell if risky and number(cell, like.decimal) is None else cell

    # Excel reads UTF-8 only after a byte-order mark, so a file that was not plain UTF-8 gets one.
    with path.open("w", newline="", encoding="utf-8" if like.encoding == "utf-8" else "utf-8-sig") as file:
        csv.writer(file, delimiter=like.separator.replace(" ", "\t")).writerows(map(written, row) for row in rows)


def _workbook(path: Path, rows: Iterator[Sequence[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet(path.stem)

    def written(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        cell = WriteOnlyCell(sheet, value)
        cell.data_type = "s"
        return cell

    for row in rows:
        sheet.append([written(value) for value in row])
    book.save(path)


def write_columns(stem: Path, like: Table, header: Sequence[Any] | None, columns: Sequence[Any]) -> None:
    if like.kind == "parquet":
        import pyarrow as pa
        import pyarrow.parquet as pq

        pq.write_table(pa.table(list(columns), names=header), stem.with_suffix(".parquet"))
    elif like.kind == "xlsx":
        _workbook(stem.with_suffix(".xlsx"), _rows(header, columns))
    else:
        _text(stem.with_suffix(".tsv" if like.separator in "\t " else ".csv"), like, _rows(header, columns))


def write_like(stem: Path, table: Table, values: np.ndarray) -> None:
    """The table with other values in its numeric columns."""
    columns = list(table.columns if table.arrow is None else table.arrow.columns)
    for j, column in zip(table.numeric, values.T, strict=True):
        columns[j] = np.ascontiguousarray(column)
    if table.arrow is None:
        return write_columns(stem, table, table.header, columns)
    import json

    import pyarrow as pa
    import pyarrow.parquet as pq

    pandas, changed = table.arrow.schema.pandas_metadata, {table.names[j] for j in table.numeric}
    for entry in pandas["columns"] if pandas else []:  # keeps the index, but not an integer type
        if entry["field_name"] in changed:
            entry.update(pandas_type="float64", numpy_type="float64", metadata=None)
    out = pa.table(columns, names=table.names, metadata=pandas and {"pandas": json.dumps(pandas)})
    pq.write_table(out, stem.with_suffix(".parquet"))
