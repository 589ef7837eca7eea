"""The penalties that we ship, and their names."""

import copy
from typing import Any

import numpy as np

from ..data.arrays import as_cupy
from ..kernels.protocols import Array
from ..kernels.rows import on_gpu
from .base import Penalty, Place, library
from .isotonic import pool_violators


class _Gauge(Penalty):
    """r(cS) = c·r(S). Then R − prox(R) is a projection, which huge entries do not make inexact."""

    def prox(self, R: Array, lam: float, step: float) -> Array:
        return R - self._remainder(R, lam, step)

    def _conjugate(self, Z: Array, S: Array, lam: float) -> Any:
        return 0.0


class L1(_Gauge):
    """λ_S·Σ|S|: scattered outliers. The default, and the only penalty with fused kernels."""

    scope = "entry"

    def value(self, S: Array, lam: float) -> Any:
        return lam * abs(S).sum()

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        return library(R).clip(R, -step * lam, step * lam)


class Nonnegative(_Gauge):
    """λ_S·ΣS with S ≥ 0: outliers that only ever add."""

    scope = "entry"

    def value(self, S: Array, lam: float) -> Any:
        return np.inf if bool((S < 0).any()) else lam * S.sum()

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        return library(R).minimum(R, step * lam)


class ElasticNet(Penalty):
    """λ_S·Σ|S| + ½·l2·ΣS². `l2` has no unit; outliers keep l2/(1 + l2) of their pull on L."""

    scope = "entry"

    def __init__(self, l2: float = 0.01) -> None:
        if not 0 < l2 < np.inf:
            raise ValueError(f"l2 must be a positive number, not {l2}")
        self.l2 = float(l2)

    def value(self, S: Array, lam: float) -> Any:
        return lam * abs(S).sum() + 0.5 * self.l2 * (S * S).sum()

    def prox(self, R: Array, lam: float, step: float) -> Array:
        return L1().prox(R, lam, step) / (1 + step * self.l2)

    def dual(self, Z: Array, lam: float) -> tuple[Array, Any]:
        excess = L1().prox(Z, lam, 1.0)
        return Z, (excess * excess).sum() / (2 * self.l2)


class _Group(_Gauge):
    """λ_S times the sum of the groups' 2-norms."""

    _place: Place | None = None

    def _squares(self, S: Array) -> Array:
        """Each group's sum of squares over these rows."""
        raise NotImplementedError

    def _spread(self, factors: Array) -> Array:
        return factors

    def _size(self, m: int, n: int) -> float:
        raise NotImplementedError

    def value(self, S: Array, lam: float) -> Any:
        return lam * library(S).sqrt(self._squares(S)).sum()

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        xp, squares = library(R), self._squares(R)
        if self._place and self.scope == "matrix":
            squares = self._place.total(squares)
        return R * self._spread(step * lam / xp.maximum(xp.sqrt(squares), step * lam))

    def _weights(self, m: int, n: int) -> tuple[float, float]:
        """λ_S is √2 times the norm of a group of noise. Were λ_L no larger, L would take outlying groups."""
        root = self._size(m, n) ** 0.5
        return max(max(m, n) ** 0.5, 2 * root), root

    def _placed(self, place: Place) -> Penalty:
        placed = copy.copy(self)
        placed._place = place
        return placed


class GroupRows(_Group):
    """λ_S·Σ‖row of S‖₂: whole outlying rows."""

    scope = "row"

    def _squares(self, S: Array) -> Array:
        return (S * S).sum(axis=1, keepdims=True)

    def _size(self, m: int, n: int) -> float:
        return n

    def _transposed(self, ranks: int) -> Penalty:
        return GroupColumns()


class GroupColumns(_Group):
    """λ_S·Σ‖column of S‖₂: whole outlying columns."""

    def _squares(self, S: Array) -> Array:
        return (S * S).sum(axis=0, keepdims=True)

    def _size(self, m: int, n: int) -> float:
        return m

    def _transposed(self, ranks: int) -> Penalty:
        return GroupRows()


class Groups(_Group):
    """λ_S·Σ‖group of S‖₂, where entries with equal labels form a group.

    `labels` has the shape of the whole of X, on every rank; or one column, to group whole rows; or one
    row, to group whole columns.
    """

    def __init__(self, labels: Any) -> None:
        labels = as_cupy(labels, "labels")
        labels = labels.get() if on_gpu(labels) else np.asarray(labels)
        if labels.ndim != 2:
            raise ValueError("labels must be 2-D: shaped like X, or (m, 1) to group rows, or (1, n) for columns")
        names, numbers = np.unique(labels, return_inverse=True)
        self.labels, self._count = numbers.reshape(labels.shape), len(names)
        self._own: Any = self.labels

    def _squares(self, S: Array) -> Array:
        xp = library(S)
        self._own = xp.asarray(self._own)  # moves to the GPU once
        if not S.size:
            return xp.zeros(self._count, dtype=np.float64)
        return xp.bincount(xp.broadcast_to(self._own, S.shape).ravel(), weights=(S * S).ravel(), minlength=self._count)

    def _spread(self, factors: Array) -> Array:
        return factors[self._own]

    def _size(self, m: int, n: int) -> float:
        if any(have not in (1, want) for have, want in zip(self.labels.shape, (m, n), strict=True)):
            raise ValueError(f"labels have shape {self.labels.shape}, but X has shape {(m, n)}")
        return m * n / self._count

    def _placed(self, place: Place) -> Penalty:
        placed: Any = super()._placed(place)
        placed._own = self.labels if len(self.labels) == 1 else self.labels[place.rows]
        return placed

    def _transposed(self, ranks: int) -> Penalty:
        return Groups(self.labels.T)


class OWL(_Gauge):
    """The ordered weighted l1 norm, λ_S·Σ wᵢ·|S|₍ᵢ₎ with |S| sorted from its largest entry down.

    It is taken within each row (`over="rows"`) or over all entries (`over="matrix"`, in one process).
    `weights` must not increase; by default they fall evenly from 1.5 to 0.5.
    """

    def __init__(self, weights: Any = None, over: str = "rows") -> None:
        if over not in ("rows", "matrix"):
            raise ValueError(f"over must be 'rows' or 'matrix', not {over!r}")
        w = None if weights is None else np.array(weights, float)
        if w is not None and not (w.ndim == 1 and w.size and np.inf > w[0] > 0 <= w[-1] and (np.diff(w) <= 0).all()):
            raise ValueError("OWL weights must be a vector that starts above zero, never rises and is never negative")
        self.weights, self.scope = w, "row" if over == "rows" else "matrix"

    def _vector(self, count: int) -> np.ndarray:
        if self.weights is not None and len(self.weights) != count:
            raise ValueError(f"OWL has {len(self.weights)} weights, but each {self.scope} has {count} entries")
        return np.linspace(1.5, 0.5, count) if self.weights is None else self.weights

    def _lines(self, S: Array) -> tuple[Array, Array]:
        lines = S if self.scope == "row" else S.reshape(1, S.size)
        return lines, library(S).asarray(self._vector(lines.shape[1]))

    def value(self, S: Array, lam: float) -> Any:
        lines, w = self._lines(S)
        return -lam * (library(S).sort(-abs(lines), axis=1) @ w).sum()

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        if not R.size:
            return R
        xp, (lines, w) = library(R), self._lines(R)
        order = xp.argsort(-abs(lines), axis=1)
        sizes = xp.take_along_axis(abs(lines), order, axis=1)
        mean_size, mean_weight = pool_violators(sizes, xp.broadcast_to(step * lam * w, sizes.shape))
        left = xp.where(mean_size > mean_weight, sizes - mean_size + mean_weight, sizes)
        return (xp.sign(lines) * xp.take_along_axis(left, xp.argsort(order, axis=1), axis=1)).reshape(R.shape)

    def _weights(self, m: int, n: int) -> tuple[float, float]:
        return max(m, n) ** 0.5, 1 / float(self._vector(n if self.scope == "row" else m * n).mean())

    def _transposed(self, ranks: int) -> Penalty | None:
        return self if self.scope == "matrix" else super()._transposed(ranks)


_NAMED = {
    "l1": L1,
    "nonnegative": Nonnegative,
    "elastic-net": ElasticNet,
    "group-rows": GroupRows,
    "group-columns": GroupColumns,
    "owl": OWL,
    "owl-matrix": lambda: OWL(over="matrix"),
}


def resolve(penalty: Any) -> Penalty:
    if isinstance(penalty, Penalty):
        if penalty.scope not in ("entry", "row", "matrix"):
            raise ValueError(f"a penalty's scope must be 'entry', 'row' or 'matrix', not {penalty.scope!r}")
        return penalty
    if not isinstance(penalty, str) or penalty not in _NAMED:
        raise ValueError(f"unknown penalty {penalty!r}; pass a Penalty instance or choose from {', '.join(_NAMED)}")
    return _NAMED[penalty]()  # type: ignore[operator]
