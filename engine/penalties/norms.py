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
    """λ_S·Σ abs(S), for scattered outliers. It is the default, and the only penalty with fused kernels.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X, penalty=splitspcp.penalties.L1())
    """

    scope = "entry"

    def value(self, S: Array, lam: float) -> Any:
        return lam * abs(S).sum()

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        return library(R).clip(R, -step * lam, step * lam)


class Nonnegative(_Gauge):
    """λ_S·ΣS with S ≥ 0, for outliers that only ever add.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X, penalty=splitspcp.penalties.Nonnegative())
    >>> bool(r.sparse().min() >= 0)
    True
    """

    scope = "entry"

    def value(self, S: Array, lam: float) -> Any:
        return np.inf if bool((S < 0).any()) else lam * S.sum()

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        return library(R).minimum(R, step * lam)


class ElasticNet(Penalty):
    """λ_S·Σ abs(S) + ½·l2·ΣS², under which outliers keep a little of their pull on L.

    Parameters
    ----------
    l2 : float, default 0.01
        It has no unit. An outlier keeps l2/(1 + l2) of its pull.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X, penalty=splitspcp.penalties.ElasticNet(l2=0.1))
    """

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
    """λ_S times the sum of the 2-norms of S's rows, for rows that are outlying as a whole.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> X[9] += 5 * rng.normal(size=20)
    >>> S = splitspcp.decompose(X, penalty=splitspcp.penalties.GroupRows()).sparse()
    >>> int(np.linalg.norm(S, axis=1).argmax())
    9
    """

    scope = "row"

    def _squares(self, S: Array) -> Array:
        return (S * S).sum(axis=1, keepdims=True)

    def _size(self, m: int, n: int) -> float:
        return n

    def _transposed(self, ranks: int) -> Penalty:
        return GroupColumns()


class GroupColumns(_Group):
    """λ_S times the sum of the 2-norms of S's columns, for columns that are outlying as a whole.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X.T, penalty=splitspcp.penalties.GroupColumns())
    """

    def _squares(self, S: Array) -> Array:
        return (S * S).sum(axis=0, keepdims=True)

    def _size(self, m: int, n: int) -> float:
        return m

    def _transposed(self, ranks: int) -> Penalty:
        return GroupRows()


class Groups(_Group):
    """λ_S times the sum of the 2-norms of known groups of entries.

    Parameters
    ----------
    labels : array
        Entries with equal labels form a group. It has the shape of the whole of X, on every rank. With one column it
        groups whole rows, and with one row it groups whole columns.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> by_five_rows = splitspcp.penalties.Groups(np.arange(500)[:, None] // 5)
    >>> r = splitspcp.decompose(X, penalty=by_five_rows)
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
    """The ordered weighted ℓ1 norm, which is λ_S·Σ wᵢ·aᵢ for the sizes aᵢ of S's entries from the largest down.

    Parameters
    ----------
    weights : array, optional
        They must not increase. By default they fall evenly from 1.5 to 0.5.
    over : {"rows", "matrix"}, default "rows"
        Whether the entries are sorted within each row, or all together. The latter runs in one process only.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X, penalty=splitspcp.penalties.OWL())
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
