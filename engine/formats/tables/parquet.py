"""A Parquet file, or a folder of them, as one table."""

from pathlib import Path
from typing import Any

from ...data.margins import common_type
from ..kinds import parquet_parts
from ..readers.pictures import in_order


def parquet_dataset(path: Path) -> tuple[Any, list[list[int]]]:
    """As an Arrow dataset, and the rows in each group of each of its files.

    Left alone, Arrow gives all parts the first one's columns. It would also keep every footer that it has read.
    """
    import pyarrow as pa
    from pyarrow import dataset, parquet

    parts = [str(part) for part in (in_order(parquet_parts(path)) if path.is_dir() else [path])]
    layout = {"partitioning": "hive", "partition_base_dir": str(path)} if path.is_dir() else {}
    source = dataset.dataset(parts, format="parquet", **layout)
    schemas: list[Any] = []  # the distinct ones
    counts = []
    for part in source.files:
        with parquet.ParquetFile(part) as file:
            counts.append([file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)])
            schemas += [file.schema_arrow] * (not any(map(file.schema_arrow.equals, schemas)))
    if len(schemas) == 1:
        return source, counts
    kinds: dict[str, list[Any]] = {}
    for column in dict.fromkeys(column for schema in (source.schema, *schemas) for column in schema):
        kinds.setdefault(column.name, []).append(column.type)
    union = pa.schema([(name, common_type(name, own)) for name, own in kinds.items()], source.schema.metadata)
    return dataset.dataset(parts, union, format="parquet", **layout), counts
