"""Several variables that share their samples, as one matrix: each one's cells × samples, one below the other.

Variables come in unlike units, so each is divided by a power of two near its spread, which rounds nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..kernels.rows import View, in_memory
from .arrays import is_dask
from .chunking import widest
from .forms import ALL, Axis, Form, XarrayForm
from .unfolding import unfolded

GLANCED_SAMPLES, GLANCED_CELLS = 16, 4096  # show a variable's spread to well within a factor of two


class Member(NamedTuple):
    form: XarrayForm
    scale: float


@dataclass
class DatasetForm(Form):
    members: dict[Any, Member] = field(default_factory=dict)
    context: Any = None  # an xarray.Dataset of the variables that are not fitted, and the global attributes

    @property
    def several(self) -> bool:
        return True

    def spans(self) -> dict[Any, slice]:
        """Each member's rows of the matrix."""
        edges = [0, *accumulate(member.form.matrix_shape[0] for member in self.members.values())]
        return {name: slice(lo, hi) for name, lo, hi in zip(self.members, edges, edges[1:], strict=False)}

    def scales(self) -> np.ndarray:
        """By which each row of the matrix has been divided."""
        counts = [span.stop - span.start for span in self.spans().values()]
        return np.repeat([member.scale for member in self.members.values()], counts)

    def folded(self, matrix: Any, rows: Any = ALL, units: bool = True) -> Any:
        """The whole matrix as an xarray.Dataset."""
        if hasattr(matrix, "data_vars"):
            return matrix
        if units:
            matrix = matrix * self.scales()[rows, None]
        if tuple(matrix.shape) != self.matrix_shape:
            return matrix
        parts = {name: self.members[name].form.dressed(matrix[span], ALL, units) for name, span in self.spans().items()}
        return self.context.assign(parts)

    def dressed(self, array: Any, rows: Any = ALL, units: bool = True) -> Any:
        return self.folded(array, rows, units)

    def cell_name(self, row: int) -> str:
        name, span = next((name, span) for name, span in self.spans().items() if row < span.stop)
        form = self.members[name].form
        return f"{name}, {form.cell_name(row - span.start)}" if form.cells else str(name)

    def axes(self) -> list[Axis]:
        first = next(iter(self.members.values())).form
        return [Axis(), first.axes()[first.axis or 0]]


class Stacked:
    """Matrices one below the other, each over its scale. It reads just the rows that are asked for."""

    def __init__(self, matrices: Sequence[Any], scales: Sequence[float]) -> None:
        self.matrices, self.scales = matrices, scales
        self.edges = [0, *accumulate(matrix.shape[0] for matrix in matrices)]
        self.shape, self.chunks = (self.edges[-1], matrices[0].shape[1]), widest(matrices)
        self.dtype = np.result_type(np.float32, *(matrix.dtype for matrix in matrices))

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        rows, samples = index
        parts = []
        for matrix, scale, lo, hi in zip(self.matrices, self.scales, self.edges, self.edges[1:], strict=False):
            if lo < rows.stop and rows.start < hi:
                part = matrix[max(rows.start, lo) - lo : min(rows.stop, hi) - lo]
                part = part.T[samples].T  # a View is cut along its rows only
                parts.append(np.asarray(part, self.dtype) / scale)
        return np.concatenate(parts)


def stacked(matrices: Sequence[Any], scales: Sequence[float]) -> Any:
    """As lazy as its parts are."""
    if any(map(is_dask, matrices)):
        import dask.array as da

        lazy = [matrix if is_dask(matrix) else da.from_array(np.asarray(matrix)) for matrix in matrices]
        return da.concatenate([matrix / scale for matrix, scale in zip(lazy, scales, strict=True)])
    view = View(Stacked(matrices, scales))
    return np.asarray(view) if all(map(in_memory, matrices)) else view


def _scale(values: Any, axis: int) -> float:
    """A power of two near the median change of a cell about its own level, from a thin grid of entries."""
    along_each = GLANCED_CELLS ** (1 / max(1, values.ndim - 1))
    counts = [GLANCED_SAMPLES if i == axis else along_each for i in range(values.ndim)]
    grid = tuple(slice(None, None, math.ceil(size / count)) for size, count in zip(values.shape, counts, strict=True))
    glance: Any = np.ma.masked_invalid(np.asarray(values[grid]) * 1.0)
    changes = abs(glance - np.ma.median(glance, axis, keepdims=True)).compressed()
    sizes = changes if changes.any() else abs(glance).compressed()  # a constant has only its level to go by
    return 2.0 ** round(math.log2(np.median(sizes[sizes > 0]))) if sizes.any() else 1.0


def together(variables: dict[Any, tuple[Any, XarrayForm]], context: Any) -> tuple[Any, DatasetForm]:
    """Each variable comes with its form, which names the axis of the samples."""
    members = {name: Member(form, _scale(values, form.axis or 0)) for name, (values, form) in variables.items()}
    matrices = [unfolded(values, form.axis or 0) for values, form in variables.values()]
    matrix = stacked(matrices, [member.scale for member in members.values()])
    name = ",".join(map(str, members))
    return matrix, DatasetForm(tuple(matrix.shape), 1, name, members=members, context=context)


def measured(dataset: Any) -> list[Any]:
    """The names of the numeric variables that are no other variable's bounds or map projection."""
    described = [each.attrs | each.encoding for each in dataset.variables.values()]
    auxiliary = {str(about.get(role)) for about in described for role in ("bounds", "climatology", "grid_mapping")}
    return [
        name
        for name, variable in dataset.data_vars.items()
        if variable.ndim and variable.dtype.kind in "iufc" and name not in auxiliary and not is_bounds(name)
    ]


def is_bounds(name: Any) -> bool:
    return str(name).endswith(("_bnds", "_bounds"))
