"""A table without its numbers: the names of its numeric columns, and its columns of labels in their own types."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np


class Margins(NamedTuple):
    names: np.ndarray  # of the numeric columns: numbers, dates or text
    beside: Any  # the other columns, as an Arrow table. Its pandas metadata says which of them are an index
    places: list[int]  # of those, among all columns

    @property
    def pandas(self) -> dict[str, Any]:
        return self.beside.schema.pandas_metadata or {}

    @property
    def index_fields(self) -> list[str]:
        """The names of the columns that hold a pandas index."""
        return [name for name in self.pandas.get("index_columns", []) if isinstance(name, str)]

    def typed(self) -> "Margins":
        """With pandas' periods and intervals as such. Arrow reads them as bare numbers until pandas has written one."""
        names = ((field.metadata or {}).get(b"ARROW:extension:name", b"") for field in self.beside.schema)
        if not any(name.startswith(b"pandas.") for name in names):
            return self
        import pandas
        import pyarrow as pa

        pa.array(pandas.period_range("2000", periods=1))
        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), self.beside.schema) as writer:
            writer.write_table(self.beside)
        return self._replace(beside=pa.ipc.open_stream(sink.getvalue()).read_all())

    def title(self, i: int) -> str:
        """The i-th label column's name for a reader. Arrow gives an unnamed index level an internal one."""
        name = self.beside.column_names[i]
        unnamed = name in self.index_fields and name.startswith("__index_level_")
        return f"index {self.index_fields.index(name)}" if unnamed else name


def as_text(values: Any) -> np.ndarray:
    return np.array(["" if value is None else str(value) for value in values], object)


def plain_names(names: Any) -> np.ndarray:
    """Numbers and dates as they are, and anything else as text."""
    if getattr(names, "nlevels", 1) > 1:
        return as_text(tuple(map(str, name)) for name in names)  # as Arrow spells a pandas MultiIndex
    values = np.asarray(names)
    return values if values.dtype.kind in "biufM" else as_text(names)


def _exactly(cells: Any) -> Any:
    """A column in the Arrow type that holds it, or None if there is none."""
    import pyarrow as pa

    try:
        column = pa.array(cells, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):  # cells of several types, or of unknown ones
        return None
    # Arrow cannot read back categories of an extension type, such as the intervals of `pandas.cut`.
    nested = pa.types.is_dictionary(column.type) and isinstance(column.type.value_type, pa.ExtensionType)
    return None if nested else column


def _spelled(cells: Any) -> list[str | None]:
    import pandas

    return [None if pandas.isna(cell) is True else str(cell) for cell in cells]


def as_arrow(cells: Any) -> Any:
    """A column in the Arrow type that holds it exactly, or else as text."""
    import pyarrow as pa

    column = _exactly(cells)
    return pa.array(_spelled(cells), pa.string()) if column is None else column


def from_numpy(values: np.ndarray) -> Any:
    """An Arrow array of integers, floats or short texts. `pyarrow.array` would import pandas, which takes a while."""
    import pyarrow as pa

    if values.dtype.kind != "U":
        return pa.Array.from_buffers(
            pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(values.copy())]
        )
    texts = [text.encode() for text in values.tolist()]
    offsets = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(texts), pa.py_buffer(offsets), pa.py_buffer(b"".join(texts)))


def as_coordinate(column: Any) -> np.ndarray:
    """An Arrow column as numbers, dates in UTC, or text. Integers with gaps become text, as floats would merge them."""
    import pyarrow as pa

    kind = column.type
    whole = (pa.types.is_integer(kind) or pa.types.is_boolean(kind)) and not column.null_count
    if whole or pa.types.is_floating(kind) or pa.types.is_timestamp(kind):
        return column.to_numpy()
    if pa.types.is_date(kind):
        return column.cast(pa.timestamp("s")).to_numpy()
    return as_text(as_cells(column))


def as_cells(column: Any) -> list[Any]:
    """An Arrow column as Python objects, with None for a gap, and times spelled as pandas spells them."""
    import pyarrow as pa

    if not (pa.types.is_timestamp(column.type) or isinstance(column.type, pa.ExtensionType)):
        return column.to_pylist()
    series = column.to_pandas()
    return [None if gap else text for text, gap in zip(series.astype(str), series.isna(), strict=True)]


def common_type(name: str, kinds: list[Any]) -> Any:
    """The Arrow type that holds a column's values from every part."""
    import pyarrow as pa

    # Categories in one part may be plain text in another.
    kinds = [kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds]
    kinds = [kind for kind in kinds if not pa.types.is_null(kind)] or kinds
    if any(pa.types.is_string(kind) or pa.types.is_large_string(kind) for kind in kinds) and len(set(kinds)) > 1:
        return pa.large_string()  # text is then read cell by cell, as in a CSV file
    if all(pa.types.is_timestamp(kind) or pa.types.is_date(kind) for kind in kinds):
        stamps = [kind for kind in kinds if pa.types.is_timestamp(kind)]
        kinds = [pa.timestamp(kind.unit, stamps[0].tz) for kind in stamps] or kinds
    if any(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds):
        kinds = [kind for kind in kinds if not pa.types.is_boolean(kind)]
    try:
        return pa.unify_schemas([pa.schema([(name, kind)]) for kind in kinds], promote_options="permissive")[0].type
    except pa.ArrowException as error:
        raise ValueError(f"its parts disagree on the type of a column: {error}") from error


def common_schema(schemas: Sequence[Any]) -> Any:
    """For parts with the same columns. A column whose types have nothing in common becomes text."""
    import pyarrow as pa

    schema = schemas[0]
    for i, name in enumerate(schema.names):
        kinds = list(dict.fromkeys(each.field(i).type for each in schemas))
        if len(kinds) > 1:
            try:
                kind = common_type(name, kinds)
            except ValueError:
                kind = pa.large_string()
            schema = schema.set(i, pa.field(name, kind))
    return schema


def stacked(parts: Sequence[Any]) -> Any:
    """Arrow tables with the same columns, one under the other."""
    import pyarrow as pa

    schema = common_schema([part.schema for part in parts])
    return pa.concat_tables([part.cast(schema) for part in parts])


def of_columns(names: Any, titles: Sequence[str], columns: Sequence[Any], places: list[int]) -> Margins:
    import pyarrow as pa

    return Margins(plain_names(names), pa.table(list(map(as_arrow, columns)), names=list(titles)), places)


def _portable(values: Any) -> Any:
    """A pandas array or index level that Arrow takes: itself, or else its text."""
    usable = not values.dtype.name.startswith("Sparse") and _exactly(values) is not None
    return values if usable else np.array(_spelled(values), object)


def _column_levels(columns: Any) -> list[dict[str, Any]]:
    """Arrow's description of a frame's column labels, if it can restore them from their text."""
    import pandas
    import pyarrow as pa

    levels = [columns.get_level_values(i) for i in range(columns.nlevels)]
    if not all(level.inferred_type in ("string", "integer", "floating", "datetime64") for level in levels):
        return []
    return pa.Table.from_pandas(pandas.DataFrame(columns=columns.unique()[:1])).schema.pandas_metadata["column_indexes"]


def of_pandas(index: Any, columns: Any, others: dict[int, Any]) -> Margins:
    """`others` has the columns of labels by their place. The index comes before all columns."""
    import pandas
    import pyarrow as pa

    every, depth = plain_names(columns), index.nlevels
    texts = list(map(str, columns if every.dtype.kind == "M" else every))
    fields = [
        f"__index_level_{i}__" if name is None or str(name) in texts else str(name)
        for i, name in enumerate(index.names)
    ]
    fields += [texts[place] for place in others]
    arrays = [*(index.get_level_values(i) for i in range(depth)), *others.values()]
    # Arrow converts by unique names, so the columns go by their numbers and get their names afterwards.
    frame = pandas.DataFrame({str(i): _portable(array) for i, array in enumerate(arrays)})
    beside = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    about = beside.schema.pandas_metadata
    shown = [None if name is None else str(name) for name in index.names] + fields[depth:]
    for entry, field, name in zip(about["columns"], fields, shown, strict=True):
        entry.update(field_name=field, name=name)
    about.update(index_columns=fields[:depth], column_indexes=_column_levels(columns))
    beside = beside.rename_columns(fields).replace_schema_metadata({"pandas": json.dumps(about)})
    return Margins(np.delete(every, list(others)), beside, [*range(depth), *(depth + place for place in others)])


def to_pandas(kept: Margins, height: int) -> tuple[Any, Any, dict[int, Any]]:
    """The index, the columns and the columns of labels, as `of_pandas` takes them."""
    import pandas
    import pyarrow as pa

    kept = kept.typed()
    fields, about = kept.beside.column_names, {entry["field_name"]: entry for entry in kept.pandas.get("columns", [])}

    def values(i: int) -> Any:
        """One at a time, since names may repeat. The metadata brings back pandas' own types."""
        own = {"index_columns": [], "column_indexes": [], "columns": [about[fields[i]]] if fields[i] in about else []}
        alone = pa.table([kept.beside.column(i)], [fields[i]], metadata={"pandas": json.dumps(own)})
        return alone.to_pandas().iloc[:, 0].array

    levels = [fields.index(name) for name in kept.index_fields if name in fields]
    index = pandas.RangeIndex(height)
    if levels:
        titles = [about[fields[i]]["name"] for i in levels]
        index = pandas.MultiIndex.from_arrays(list(map(values, levels)), names=titles)
        index = index.get_level_values(0) if len(levels) == 1 else index
    names, others = list(pandas.Index(kept.names)), {}
    for i in sorted(set(range(len(fields))) - set(levels), key=kept.places.__getitem__):
        place = kept.places[i] - sum(kept.places[level] < kept.places[i] for level in levels)
        names.insert(place, fields[i])
        others[place] = values(i)
    columns = pandas.Index(names)
    if described := kept.pandas.get("column_indexes"):  # with which Arrow restores their types, levels and names
        own = {"index_columns": [], "column_indexes": described, "columns": []}
        texts = list(map(str, names))
        columns = pa.table([pa.nulls(0)] * len(texts), texts, metadata={"pandas": json.dumps(own)}).to_pandas().columns
    return index, columns, others
