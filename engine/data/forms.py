"""The way back from a matrix to what the user holds: its shape, its labels and its kind.

A matrix keeps its orientation. An array of more dimensions becomes cells × samples.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

ALL = slice(None)


@dataclass
class Form:
    """A bare array. `axis` holds the samples if there are more than two dimensions."""

    shape: tuple[int, ...]
    axis: int | None = None
    name: str | None = None
    flat: bool = False  # whether a `Result` leaves its parts as cells × samples

    @property
    def matrix_shape(self) -> tuple[int, ...]:
        return self.shape if self.axis is None else (math.prod(self.cells), self.shape[self.axis])

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(size for i, size in enumerate(self.shape) if i != self.axis)

    def folded(self, matrix: Any) -> Any:
        """In the input's shape. Anything but the whole matrix stays as it is."""
        if self.axis is None or tuple(matrix.shape) != self.matrix_shape:
            return matrix
        return np.moveaxis(matrix.reshape(*self.cells, -1), -1, self.axis)

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        """These rows of the matrix as the input's kind. `units` says whether the values are in the input's."""
        return self.folded(array)

    def labels(self) -> Any:
        """An xarray.DataArray with the input's dimensions, coordinates and attributes and no data, or None."""
        return None


def hollow(shape: tuple[int, ...], **labels: Any) -> Any:
    import xarray

    return xarray.DataArray(np.broadcast_to(np.uint8(0), shape), **labels)


def table_labels(shape: tuple[int, ...], names: Any, beside: dict[str, Any]) -> Any:
    """`beside` has the columns of labels that stand beside the numbers."""

    def storable(values: Any) -> np.ndarray:
        values = np.asarray(values)
        return (
            values
            if values.dtype.kind in "biufM"
            else np.array(["" if value is None else str(value) for value in values], object)
        )

    coords = {f"label {i}": ("row", storable(v), {"title": str(name)}) for i, (name, v) in enumerate(beside.items())}
    return hollow(shape, dims=("row", "column"), coords={"column": storable(list(names)), **coords})


@dataclass
class TableForm(Form):
    """A table from a file."""

    names: list[str] | None = None
    beside: dict[str, Any] = field(default_factory=dict)

    def labels(self) -> Any:
        return None if self.names is None else table_labels(self.shape, self.names, self.beside)


@dataclass
class XarrayForm(Form):
    template: Any = None

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        array = self.folded(array)
        template = self.template if self.axis is not None else self.template[rows]
        if tuple(array.shape) != template.shape:
            return array
        out = template.copy(deep=False, data=array)
        out.attrs, out.encoding = dict(template.attrs) if units else {}, {}
        return out

    def labels(self) -> Any:
        return self.template


@dataclass
class PandasForm(Form):
    index: Any = None
    columns: Any = None  # all of them
    others: dict[int, Any] = field(default_factory=dict)  # those that hold no numbers, by their place

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        import pandas

        numeric = self.columns.delete(list(self.others))
        if array.ndim == 1:
            return pandas.Series(np.asarray(array), numeric, name=self.index[rows])
        frame = pandas.DataFrame(np.asarray(array), self.index[rows], numeric, copy=False)
        for place, values in self.others.items():
            frame.insert(place, self.columns[place], values[rows], allow_duplicates=True)
        return frame

    def labels(self) -> Any:
        levels = {name or f"index {i}": self.index.get_level_values(i) for i, name in enumerate(self.index.names)}
        others = {self.columns[place]: values for place, values in self.others.items()}
        return table_labels(self.shape, self.columns.delete(list(self.others)), levels | others)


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

    def labels(self) -> Any:
        others = {name: self.frame[name].to_numpy() for name in self.frame.columns if name not in self.numeric}
        return table_labels(self.shape, self.numeric, others)


@dataclass
class TorchForm(Form):
    device: Any = None

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        return __import__("torch").as_tensor(np.array(self.folded(array)), device=self.device)
