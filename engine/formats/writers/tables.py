"""Parquet and delimited text. A table gets its labels back where they stood; a cube becomes a row for each cell."""

import json
from collections.abc import Iterator
from itertools import chain, count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.margins import Margins, as_arrow, as_cells
from ...data.places import Place
from ...data.times import dated, spelled, time_units
from ..remote_output import written
from ..tables.output import as_rows, write_text
from ..tables.table import Table
from .export import Exported, labels_of


class Layout(NamedTuple):
    fields: list[str]  # the columns' names in Parquet
    titles: list[str]  # and in text
    blocks: Iterator[list[Any]]  # of columns: NumPy arrays for the values, and Arrow arrays for the labels
    metadata: Any = None


def _counts_rows(kept: Margins) -> bool:
    """Whether its index is pandas' default one, which is no column of the user's."""
    if kept.index_fields != ["__index_level_0__"]:
        return False
    index = kept.beside.column(kept.index_fields[0])
    return index.type == "int64" and np.array_equal(index.to_numpy(), np.arange(len(index)))


def _of_table(part: Exported, kept: Margins) -> Layout:
    names, beside, about = spelled(kept.names), kept.beside, dict(kept.pandas)
    # The columns are numbered with the matrix's first, and the labels' after them.
    order, first_label = list(range(len(names))), len(names)
    for i, place in enumerate(kept.places):
        order.insert(place, first_label + i)
    index = [first_label + beside.column_names.index(name) for name in kept.index_fields]
    order = [i for i in order if i not in index]
    if _counts_rows(kept):
        about["columns"] = [entry for entry in about["columns"] if entry["field_name"] not in kept.index_fields]
        about["index_columns"] = []
    else:
        order = index + order

    def columns(span: slice, block: np.ndarray) -> list[Any]:
        every = [*np.ascontiguousarray(block.T), *(column[span] for column in beside.columns)]
        return [every[i] for i in order]

    fields, titles = names + beside.column_names, names + list(map(kept.title, range(beside.num_columns)))
    blocks, metadata = (columns(*each) for each in part.blocks()), {"pandas": json.dumps(about)} if about else None
    return Layout([fields[i] for i in order], [titles[i] for i in order], blocks, metadata)


def _of_array(part: Exported) -> Layout:
    form, labels = part.form, labels_of(part.form)
    labels = labels.assign_coords(
        {name: dated(each.variable) for name, each in labels.coords.items() if time_units(each)}
    )
    if labels.ndim == 1:
        labels = labels.expand_dims("cell")
    across = labels.dims[-1 if form.axis is None or len(form.shape) == 1 else form.axis]
    down = [name for name in labels.dims if name != across]
    beside = [labels[name] for name in down if name in labels.coords or len(down) > 1]
    beside += [c for name, c in labels.coords.items() if name not in down and c.ndim and set(c.dims) <= set(down)]
    whole = [as_arrow(np.ravel(c.data) if isinstance(c.dtype, np.dtype) else c.to_series().array) for c in beside]

    def columns(span: slice, block: np.ndarray) -> list[Any]:
        cells = np.unravel_index(np.arange(span.start, span.stop), [labels.sizes[name] for name in down])
        places = [np.ravel_multi_index([cells[down.index(name)] for name in c.dims], c.shape) for c in beside]
        return [
            *(values.take(place) for values, place in zip(whole, places, strict=True)),
            *np.ascontiguousarray(block.T),
        ]

    names = [*(str(c.name) for c in beside), *spelled(labels[across].to_numpy())]
    return Layout(names, names, (columns(*each) for each in part.blocks()))


def _layout(part: Exported) -> Layout:
    part = part._replace(form=part.form.resolved())
    kept = part.form.margins()
    return _of_array(part) if kept is None else _of_table(part, kept)


def _unique(names: list[str]) -> list[str]:
    """Readers of Parquet refuse a repeated name, and the names of genes do repeat. The second gets -1, and so on."""
    taken, seen, found = set(names), set(), []
    for name in names:
        if name in seen:
            name = next(other for i in count(1) if (other := f"{name}-{i}") not in taken)
        taken.add(name)
        seen.add(name)
        found.append(name)
    return found


def parquet(path: Path, part: Exported) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    layout = _layout(part)
    names = _unique(layout.fields)
    tables = (pa.table(columns, names=names, metadata=layout.metadata) for columns in layout.blocks)
    if (first := next(tables, None)) is None:  # a share may have no block
        return
    with pq.ParquetWriter(path, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table)


def parquet_share(folder: Place, part: Exported) -> None:
    """As one file of a folder. The files' names sort as their rows do."""
    with written(folder / f"part-{part.share[0]:05}.parquet") as path:
        parquet(path, part)


def text(path: Path, part: Exported) -> None:
    form = part.form.resolved()
    layout = _layout(part)
    labelled = form.axis is not None or form.margins() is not None or form.labels() is not None
    blocks = ([c if isinstance(c, np.ndarray) else as_cells(c) for c in columns] for columns in layout.blocks)
    rows = chain([layout.titles] * labelled, (row for columns in blocks for row in as_rows(None, columns)))
    write_text(path, Table("text", separator="\t" if path.suffix.lower() == ".tsv" else ","), rows, digits="")
