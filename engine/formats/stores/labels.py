"""The input's form, kept in a store beside the answer: its shape, its labels and the files that it came from.

What is small goes into the attribute `form`. Each variable of labels is a flat array in the group `labels`, and
what NumPy has no plain type for is an Arrow stream's bytes there.
"""

import json
import os
import tempfile
import weakref
from collections.abc import Iterable
from typing import Any, cast

import numpy as np

from ...data import margins
from ...data.cautions import FILTERS
from ...data.datasets import DatasetForm
from ...data.forms import Form, XarrayForm
from ...data.places import Place, Url, is_url
from ...data.rasters import RasterForm
from ...data.sharded import ShardedTable
from ...data.times import has_calendar

GROUP = "labels"
_OF_THE_VALUES = ("valid_range", "valid_min", "valid_max", "actual_range")  # these would not hold for a part
_ENCODING = ("units", "calendar", "bounds", "grid_mapping")  # attributes that xarray takes aside as it decodes


def _jsonable(value: Any) -> Any:
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value.tolist() if hasattr(value, "tolist") else str(value)


def plain(attributes: Any) -> dict[str, Any]:
    return json.loads(json.dumps({str(k): v for k, v in attributes.items()}, default=_jsonable, skipkeys=True))


class Spooled:
    """Bytes in a temporary file, as a flat array that is read a run at a time."""

    dtype = np.dtype(np.uint8)

    def __init__(self) -> None:
        self.file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self.file.close)

    @property
    def shape(self) -> tuple[int]:
        return (self.file.seek(0, os.SEEK_END),)

    def __getitem__(self, run: slice) -> np.ndarray:
        self.file.seek(run.start)
        return np.frombuffer(self.file.read(run.stop - run.start), self.dtype)


class _Packer:
    def __init__(self) -> None:
        self.arrays: dict[str, Any] = {}
        self.variables: dict[str, Any] = {}

    def _added(self, values: np.ndarray | Spooled) -> str:
        name = f"{GROUP}/{len(self.arrays)}"
        self.arrays[name] = values
        return name

    def table(self, table: Any) -> str:
        import pyarrow as pa

        sink = pa.BufferOutputStream()
        with pa.ipc.new_stream(sink, table.schema) as writer:
            writer.write_table(table)
        return self._added(np.frombuffer(sink.getvalue(), np.uint8))

    def parts(self, parts: Iterable[Any]) -> str:
        """As `table`, for one that comes in parts. They wait in files until their common types are known."""
        import pyarrow as pa

        spool, schemas = Spooled(), []
        with tempfile.TemporaryFile() as waiting:
            for part in parts:
                schemas.append(part.schema)
                with pa.ipc.new_stream(waiting, part.schema) as writer:
                    writer.write_table(part)
            waiting.seek(0)
            with pa.ipc.new_stream(spool.file, schema := margins.common_schema(schemas)) as writer:
                for _ in schemas:
                    writer.write_table(pa.ipc.open_stream(waiting).read_all().cast(schema))
        return self._added(spool)

    def values(self, values: Any) -> dict[str, Any]:
        about = {"shape": list(values.shape)}
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biufcmM":
            flat = np.ravel(values).astype(values.dtype.newbyteorder("="))
            stored = flat.view(np.int64) if flat.dtype.kind in "mM" else flat
            return {**about, "type": flat.dtype.str, "array": self._added(stored)}
        import pandas
        import pyarrow as pa

        # pandas finds the type of intervals, periods and dates with a zone, which Arrow then keeps.
        column = margins.as_arrow(pandas.Series(values.ravel()).infer_objects())
        return {**about, "type": "arrow", "array": self.table(pa.table([column], names=["values"]))}

    def named(self, variables: Any) -> list[str]:
        """Adds the xarray.Variables of a mapping. The levels of a pandas MultiIndex stand for the index itself."""
        import xarray

        kept = {str(name): v for name, v in variables.items() if v.dims != (name,) or v.to_index().nlevels == 1}
        for name, variable in kept.items():
            if name not in self.variables:
                variable = variable.to_base_variable().compute()
                if has_calendar(variable):
                    variable = xarray.coders.CFDatetimeCoder().encode(variable, name)
                encoding = {key: value for key, value in variable.encoding.items() if key in _ENCODING}
                about = {"dims": list(map(str, variable.dims)), "attrs": plain(variable.attrs), "encoding": encoding}
                self.variables[name] = about | self.values(variable.data)
        return list(kept)

    def template(self, template: Any) -> dict[str, Any]:
        attributes = {name: value for name, value in template.attrs.items() if name not in _OF_THE_VALUES}
        attributes |= {name: value for name, value in template.encoding.items() if name == "grid_mapping"}
        return {"attrs": plain(attributes), "coords": self.named(template.coords.variables)}

    def context(self, dataset: Any) -> dict[str, Any] | None:
        if dataset is None:
            return None
        coords, others = self.named(dataset.coords.variables), self.named(dataset.data_vars.variables)
        return {"attrs": plain(dataset.attrs), "coords": coords, "others": others}

    def form(self, form: Form) -> dict[str, Any]:
        about = {name: getattr(form, name) for name in ("shape", "axis", "name", "flat", "dims", "header", "reading")}
        if isinstance(form, DatasetForm):
            members = {str(name): {**self.form(each.form), "scale": each.scale} for name, each in form.members.items()}
            return {**about, "kind": "dataset", "members": members, "context": self.context(form.context)}
        if isinstance(form, XarrayForm):
            labels = {"dims": list(map(str, form.template.dims)), **self.template(form.template)}
            return {**about, "kind": "labelled", **labels, "context": self.context(form.context)}
        if found := form.head if isinstance(form, ShardedTable) else form.margins():
            names, spread = self.values(found.names), isinstance(form, ShardedTable) and found.beside.num_columns
            beside = self.parts(cast(ShardedTable, form).label_parts()) if spread else self.table(found.beside)
            labels = {"names": names, "beside": beside, "places": found.places}
            return {**about, "kind": "table", **labels}
        return {**about, "kind": "raster" if isinstance(form, RasterForm) else "bare"}


def packed(form: Form, folder: Place) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The attribute `form` and the arrays of the store in `folder`. Paths are relative, so that they move with it."""
    packer = _Packer()
    with FILTERS:
        about = packer.form(form.resolved())
    origins = [
        origin
        if isinstance(folder, Url) or is_url(origin.path)
        else origin._replace(path=os.path.relpath(origin.path, folder))
        for origin in form.origins
    ]
    return plain({**about, "variables": packer.variables, "origins": origins}), packer.arrays
