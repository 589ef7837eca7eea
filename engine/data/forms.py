"""The way back from a matrix to what the user holds: its shape, its labels and its kind.

A matrix keeps its orientation. An array of more dimensions becomes cells × samples.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from . import margins
from .margins import Margins
from .times import dated, time_units

ALL = slice(None)
STEPS = "steps_of_each_series"  # in a form's header, if the rows are many short series


class Axis(NamedTuple):
    name: str | None = None
    labels: Any = None  # a NumPy array or a pandas index
    time_units: str | None = None  # if the labels are times that cannot be told as dates


class Origin(NamedTuple):
    """A file that an answer was made from, as it was then."""

    path: str
    size: int
    modified: int  # nanoseconds
    role: str = "X"  # or "mask", "sigma" or "groups"


@dataclass
class Form:
    """A bare array. `axis` holds the samples if there are more than two dimensions."""

    shape: tuple[int, ...]
    axis: int | None = None
    name: str | None = None
    flat: bool = False  # whether a `Result` leaves its parts as cells × samples
    dims: tuple[str, ...] | None = None  # the axes' names
    header: dict[str, Any] | None = None  # what the file said of itself, under its format's name, as plain JSON
    origins: tuple[Origin, ...] = ()
    reading: dict[str, Any] | None = None  # the options with which the command line read it

    @property
    def matrix_shape(self) -> tuple[int, ...]:
        return self.shape if self.axis is None else (math.prod(self.cells), self.shape[self.axis])

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(size for i, size in enumerate(self.shape) if i != self.axis)

    @property
    def several(self) -> bool:
        """Whether the matrix is several variables together."""
        return False

    @property
    def steps(self) -> int | None:
        """Of each short series, if the matrix's rows are such."""
        return (self.header or {}).get(STEPS)

    def resolved(self) -> "Form":
        """Itself, unless its labels have yet to be read from a store. Its times are then as they came."""
        return self

    def folded(self, matrix: Any, rows: Any = ALL, units: bool = True) -> Any:
        """These rows of the matrix in the input's shape. Anything but the whole matrix stays a matrix.

        `units` says whether the values are in the input's units.
        """
        if self.steps and tuple(matrix.shape) == self.shape:
            return matrix.reshape(-1, self.steps, self.shape[1])
        if self.axis is None or tuple(matrix.shape) != self.matrix_shape:
            return matrix
        return np.moveaxis(matrix.reshape(*self.cells, -1), -1, self.axis)

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        """The same, as the input's kind."""
        return self.folded(array)

    def labelled(self, matrix: Any, rows: Any = ALL, units: bool = True) -> Any:
        """The same, but a table from a store comes as a pandas data frame."""
        return self.dressed(matrix, rows, units)

    def axes(self) -> list[Axis]:
        return [Axis(name) for name in self.dims or [None] * len(self.shape)]

    @property
    def column_axis(self) -> int:
        """The input's axis that runs along the matrix's rows."""
        return 1 if self.axis is None else self.axis

    def column_labels(self) -> Any:
        return self.axes()[self.column_axis].labels

    def cell_name(self, row: int) -> str:
        """Of a row of the matrix, where that is cells × samples."""
        return f"cell {tuple(map(int, np.unravel_index(row, self.cells)))}"

    def names(self, side: int, numbers: Any) -> list[str]:
        """Of some rows (side 0) or columns of the matrix: the number, and the input's own label for it."""
        if side == 0 and self.axis is not None:
            return [self.cell_name(i) for i in numbers]
        labels = self.axes()[side if self.axis is None else self.axis].labels
        return [str(i) if labels is None else f"{i}: {labels[i]}" for i in numbers]

    def margins(self) -> Margins | None:
        """Of a table."""
        return None

    def labels(self) -> Any:
        """An xarray.DataArray with the input's dimensions, coordinates and attributes and no data, or None."""
        found = self.margins()
        if found is None:
            return None
        coords: dict[str, Any] = {"column": ("column", found.names, {})}
        for i, column in enumerate(found.beside.columns):
            zone = {"time_zone": column.type.tz} if getattr(column.type, "tz", None) else {}
            coords[f"label {i}"] = ("row", margins.as_coordinate(column), {"title": found.title(i), **zone})
        return hollow(self.shape, dims=("row", "column"), coords=coords)


def hollow(shape: tuple[int, ...], **labels: Any) -> Any:
    import xarray

    return xarray.DataArray(np.broadcast_to(np.uint8(0), shape), **labels)


def grid_mapping(labels: Any) -> str | None:
    """The name of the coordinate with a DataArray's map projection. Arithmetic drops the reference to it."""
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name"}
    stated = str((labels.attrs | labels.encoding).get("grid_mapping", "")).split(":")[0]
    found = [str(name) for name, each in labels.coords.items() if not each.ndim and marks & set(each.attrs)]
    return stated if stated in labels.coords else next(iter(found), None)


def table_axes(found: Margins) -> list[Axis]:
    """The rows go by their index, or else by their first column of labels."""
    key = next(iter(found.index_fields), 0)
    rows = margins.as_coordinate(found.beside.column(key)) if found.beside.num_columns else None
    return [Axis(None, rows), Axis(None, found.names)]


@dataclass
class LabelledForm(Form):
    """A bare matrix whose rows have labels."""

    rows: Any = None

    def axes(self) -> list[Axis]:
        return [Axis(None, self.rows), Axis()]


@dataclass
class TableForm(Form):
    """A table from a file or a store."""

    kept: Margins | None = None  # None if it has neither a header nor labels

    def axes(self) -> list[Axis]:
        return super().axes() if self.kept is None else table_axes(self.kept.typed())

    def margins(self) -> Margins | None:
        return self.kept

    def as_pandas(self) -> "PandasForm":
        """With its index, if it came from a data frame, and its columns of labels in their places."""
        import pandas

        if self.kept is None:
            return PandasForm(
                self.shape, index=pandas.RangeIndex(self.shape[0]), columns=pandas.RangeIndex(self.shape[1])
            )
        index, columns, others = margins.to_pandas(self.kept, self.shape[0])
        return PandasForm(self.shape, index=index, columns=columns, others=others)


@dataclass
class XarrayForm(Form):
    template: Any = None  # as `labels` gives it
    context: Any = None  # an xarray.Dataset of what stood around it in its file: bounds and global attributes

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        array = self.folded(array)
        template = self.template if self.axis is not None else self.template[rows]
        if tuple(array.shape) != template.shape:
            return array
        out = template.copy(deep=False, data=array)
        out.attrs = {name: value for name, value in template.attrs.items() if units or name == "grid_mapping"}
        out.encoding = {name: value for name, value in template.encoding.items() if name == "grid_mapping"}
        return out

    def axes(self) -> list[Axis]:
        found = []
        for dim in self.template.dims:
            labels = dated(self.template[dim].variable) if dim in self.template.coords else None
            found.append(Axis(str(dim)) if labels is None else Axis(str(dim), labels.to_numpy(), time_units(labels)))
        return found

    def labels(self) -> Any:
        return self.template


@dataclass
class PandasForm(Form):
    index: Any = None
    columns: Any = None  # all of them
    others: dict[int, Any] = field(default_factory=dict)  # those that hold no numbers, by their place
    shown: np.ndarray | None = None  # whether each row is in the parts, if not all are

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        import pandas

        numeric = self.columns.delete(list(self.others))
        if array.ndim == 1:
            return pandas.Series(np.asarray(array), numeric, name=self.index[rows])
        frame = pandas.DataFrame(np.asarray(array), self.index[rows], numeric, copy=False)
        for place, values in self.others.items():
            frame.insert(place, self.columns[place], values[rows], allow_duplicates=True)
        return frame if self.shown is None else frame[self.shown[rows]]

    def axes(self) -> list[Axis]:
        return [Axis(None, self.index), Axis(None, self.columns.delete(list(self.others)))]

    def margins(self) -> Margins:
        return margins.of_pandas(self.index, self.columns, self.others)


@dataclass
class FrameForm(Form):
    """Any other data frame that Narwhals knows, such as Polars'."""

    frame: Any = None
    numeric: list[str] = field(default_factory=list)

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        import narwhals

        if array.ndim == 1:
            return array
        backend, values = self.frame.implementation, np.asarray(array).T
        columns = [narwhals.new_series(name, v, backend=backend) for name, v in zip(self.numeric, values, strict=True)]
        return self.frame[np.arange(len(self.frame))[rows].tolist()].with_columns(*columns).to_native()

    def axes(self) -> list[Axis]:
        return [Axis(), Axis(None, margins.plain_names(self.numeric))]

    def margins(self) -> Margins:
        numeric = set(self.numeric)
        others = {place: name for place, name in enumerate(self.frame.columns) if name not in numeric}
        beside = self.frame.select(*others.values()).to_arrow()
        return Margins(margins.plain_names(self.numeric), beside, list(others))


@dataclass
class AnnDataForm(PandasForm):
    """Observations × variables. `index` and `columns` are their names."""

    obs: Any = None
    var: Any = None

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        import anndata

        if array.ndim == 1:
            return array
        return anndata.AnnData(array, obs=self.obs.iloc[rows].copy(), var=self.var.copy())


@dataclass
class TorchForm(Form):
    device: Any = None

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        return __import__("torch").as_tensor(np.array(self.folded(array)), device=self.device)
