"""The form that `labels.py` packed into a store, or that an earlier version did, read back."""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ...data import margins
from ...data.arrays import is_dask
from ...data.cautions import FILTERS, ignoring
from ...data.datasets import DatasetForm, Member
from ...data.forms import ALL, Axis, Form, Origin, TableForm, XarrayForm, hollow
from ...data.margins import Margins
from ...data.places import is_url
from ...data.rasters import RasterForm
from ...data.times import dated
from ...kernels.rows import is_sparse
from ..remote import zarr_store
from .attributes import interpreting
from .labels import GROUP


@dataclass
class _Unpacker:
    read: Callable[[str], np.ndarray]
    variables: dict[str, Any]
    with_dates: bool

    def table(self, name: str) -> Any:
        import pyarrow as pa

        return pa.ipc.open_stream(self.read(name).tobytes()).read_all()

    def values(self, about: dict[str, Any]) -> Any:
        if about["type"] != "arrow":
            return self.read(about["array"]).view(about["type"]).reshape(about["shape"])
        import pandas
        import pyarrow as pa

        pa.array(pandas.arrays.IntervalArray.from_breaks([0]))  # pandas registers its Arrow types on first use
        series = self.table(about["array"]).column(0).to_pandas()
        if isinstance(series.dtype, pandas.IntervalDtype | pandas.DatetimeTZDtype) and len(about["shape"]) == 1:
            return pandas.Index(series).rename(None)
        return series.to_numpy(object).reshape(about["shape"])

    def named(self, names: Iterable[str]) -> dict[str, Any]:
        import xarray

        found = {}
        for name in names:
            about = self.variables[name]
            variable = xarray.Variable(about["dims"], self.values(about), about["attrs"], about["encoding"])
            found[name] = dated(variable) if self.with_dates else variable
        return found

    def context(self, about: dict[str, Any] | None) -> Any:
        import xarray

        return about and xarray.Dataset(self.named(about["others"]), self.named(about["coords"]), about["attrs"])

    def form(self, about: dict[str, Any]) -> Form:
        basics = _basics(about)
        if about["kind"] == "dataset":
            members: Any = {name: Member(self.form(each), each["scale"]) for name, each in about["members"].items()}  # type: ignore[arg-type]
            return DatasetForm(**basics, members=members, context=self.context(about["context"]))
        if about["kind"] == "labelled":
            labels = {"dims": about["dims"], "attrs": about["attrs"], "name": about["name"]}
            template = hollow(basics["shape"], coords=self.named(about["coords"]), **labels)
            return XarrayForm(**basics, template=template, context=self.context(about["context"]))
        if about["kind"] == "table":
            kept = Margins(self.values(about["names"]), self.table(about["beside"]), about["places"])
            return TableForm(**basics, kept=kept)
        return (RasterForm if about["kind"] == "raster" else Form)(**basics)


def _basics(about: dict[str, Any]) -> dict[str, Any]:
    found = {field.name: about[field.name] for field in fields(Form) if field.name in about and field.name != "origins"}
    return found | {name: tuple(found[name]) for name in ("shape", "dims") if found.get(name)}


def _first_version(path: Path, about: dict[str, Any], with_dates: bool) -> Form:
    """Of a fit of version 1 or a result of version 1 or 2, whose coordinates are a group that xarray wrote."""
    import xarray

    basics = _basics(about)
    if not about.get("dims"):
        return Form(**basics)
    with ignoring(".*"):  # of text types that Zarr 3 had not settled
        found = xarray.open_dataset(
            zarr_store(path / GROUP), engine="zarr", consolidated=False, decode_times=False
        ).load()
    coords = {str(name): v for name, v in found.variables.items() if set(v.dims) <= set(about["dims"])}
    labels = [f"label {i}" for i in range(len(coords) - 1)]
    if about["dims"] == ["row", "column"] and set(coords) == {"column", *labels}:  # a table, with its labels first
        titles, columns = [coords[name].attrs["title"] for name in labels], [dated(coords[n]).values for n in labels]
        columns = [column.tolist() if column.dtype.kind == "T" else column for column in columns]
        names = dated(coords["column"]).values
        return TableForm(**basics, kept=margins.of_columns(names, titles, columns, list(range(len(labels)))))
    coords = {name: dated(variable) if with_dates else variable for name, variable in coords.items()}
    template = hollow(basics["shape"], dims=about["dims"], coords=coords, attrs=about["attrs"], name=about["name"])
    return XarrayForm(**basics, template=template)


@dataclass
class StoredForm(Form):
    """Its labels are read when they are first needed."""

    store: Any = None
    with_labels: bool = False  # whether every part comes as `labelled` gives it

    def _restored(self, with_dates: bool) -> Form:
        about = self.store.attributes["form"]
        self.store.check_unchanged()
        with FILTERS, interpreting(self.store.path):
            if "kind" in about:
                return _Unpacker(self.store.whole, about["variables"], with_dates).form(about)
            return _first_version(self.store.path, about, with_dates)

    @cached_property
    def _as_stored(self) -> Form:
        return self._restored(with_dates=False)

    @cached_property
    def _shown(self) -> Form:
        """With its times as dates."""
        return self._restored(with_dates=True)

    @property
    def several(self) -> bool:
        return self.store.attributes["form"].get("kind") == "dataset"

    def resolved(self) -> Form:
        return self._as_stored

    def folded(self, matrix: Any, rows: Any = ALL, units: bool = True) -> Any:
        if self.with_labels and not is_sparse(matrix):
            return self.labelled(matrix, rows, units)
        return self._shown.folded(matrix, rows, units) if self.several else super().folded(matrix)

    def labelled(self, matrix: Any, rows: Any = ALL, units: bool = True) -> Any:
        if isinstance(self._shown, TableForm) and not is_dask(matrix):
            return self._as_frame.dressed(matrix, rows, units)
        return self.dressed(matrix, rows, units)

    @cached_property
    def _as_frame(self) -> Form:
        assert isinstance(self._shown, TableForm)
        return self._shown.as_pandas()

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        if isinstance(self._shown, TableForm):
            return XarrayForm(self.shape, template=self._shown.labels()).dressed(
                array if is_dask(array) else np.asarray(array), rows, units
            )
        return self._shown.dressed(array, rows, units)

    def axes(self) -> list[Axis]:
        return self._shown.axes()

    def cell_name(self, row: int) -> str:
        return self._shown.cell_name(row)

    def labels(self) -> Any:
        return self._shown.labels()


def read_form(store: Any, shape: tuple[int, ...]) -> Form:
    """`store` is a `Store`, and `shape` its matrix's."""
    about = store.attributes.get("form")
    if about is None:
        return Form(shape)
    origins = (
        Origin(path if is_url(path) or os.path.isabs(path) else os.path.normpath(str(store.path / path)), *rest)
        for path, *rest in about.get("origins", ())
    )
    return StoredForm(**_basics(about), origins=tuple(origins), store=store)
