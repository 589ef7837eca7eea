"""A Parquet file, or a folder of them, as one table."""

from pathlib import Path
from typing import Any

from ...data.margins import common_type
from ..kinds import parquet_parts
from ..readers.pictures import in_order


def parquet_dataset(path: Path) -> Any:
    """A file or a folder of parts as an Arrow dataset. Left alone, Arrow gives all parts the first one's columns."""
    import pyarrow as pa
    from pyarrow import dataset

    parts = [str(part) for part in (in_order(parquet_parts(path)) if path.is_dir() else [path])]
    layout = {"partitioning": "hive", "partition_base_dir": str(path)} if path.is_dir() else {}
    source = dataset.dataset(parts, format="parquet", **layout)
    schemas = [fragment.physical_schema for fragment in source.get_fragments()]
    if all(schema.equals(schemas[0]) for schema in schemas):
        return source
    kinds: dict[str, list[Any]] = {}
    for column in dict.fromkeys(column for schema in (source.schema, *schemas) for column in schema):
        kinds.setdefault(column.name, []).append(column.type)
    union = pa.schema([(name, common_type(name, own)) for name, own in kinds.items()], source.schema.metadata)
    return dataset.dataset(parts, union, format="parquet", **layout)
