"""The penalty r(S)."""

import hashlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..kernels.protocols import Array


def library(array: Array) -> Any:
    from ..tsqr.tree import library_of

    return library_of(array)


class Place(NamedTuple):
    """Where a penalty's rows lie."""

    rows: np.ndarray  # their numbers in the whole matrix
    shape: tuple[int, int]  # of the whole matrix
    ranks: int
    total: Callable[[Array], Array]  # adds an array over the ranks


class Penalty:
    """A convex penalty r(S) with r(0) = 0 ≤ r(S), whose prox leaves a zero entry at zero.

    Subclasses write `value` and `prox`. If r is not a norm or the like, so that r(cS) ≠ c·r(S), they also
    write `dual`: the default is still valid, but too loose to prove convergence. The arrays are float64,
    from NumPy or, on a GPU, CuPy.

    `scope` says what the three methods must see at once. "entry" and "row" penalties get any run of rows,
    from several threads, and work on a cluster. A "matrix" penalty gets all of S, in one process.
    """

    scope = "matrix"

    def value(self, S: Array, lam: float) -> Any:
        """r(S), where `lam` is lam_s."""
        raise NotImplementedError(f"{type(self).__name__} must define value(S, lam)")

    def prox(self, R: Array, lam: float, step: float) -> Array:
        """The S that minimises step·r(S) + ½‖S − R‖²."""
        raise NotImplementedError(f"{type(self).__name__} must define prox(R, lam, step)")

    def dual(self, Z: Array, lam: float) -> tuple[Array, Any]:
        """The nearest point to Z at which the convex conjugate r* is finite, and r* there."""
        Y = self._remainder(Z, lam, 1.0)
        return Y, self._conjugate(Y, Z - Y, lam)

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        Z = R - self.prox(R, lam, step)
        if Z.shape != R.shape:
            raise ValueError(f"{type(self).__name__}.prox must return an array shaped like its argument")
        return Z

    def _conjugate(self, Z: Array, S: Array, lam: float) -> Any:
        """r*(Z), for Z in the subdifferential of r at S."""
        return (Z * S).sum() - self.value(S, lam)

    def _weights(self, m: int, n: int) -> tuple[float, float]:
        """λ_L and λ_S for a noise level of 1."""
        return max(m, n) ** 0.5, 1.0

    def _placed(self, place: Place) -> "Penalty":
        if self.scope == "matrix" and place.ranks > 1:
            raise ValueError(
                f"the penalty {type(self).__name__} needs the whole matrix, so it runs in one process only"
            )
        return self

    def _transposed(self, ranks: int) -> "Penalty | None":
        """The same penalty for Sᵀ, or None if wide input must be solved as it is."""
        return self if self.scope == "entry" else _Transposed(self) if ranks == 1 else None

    def _label(self) -> str:
        """Names the penalty and its parameters, in results and checkpoints."""

        def brief(value: Any) -> str:
            if isinstance(value, np.ndarray):
                return "#" + hashlib.sha1(value.tobytes()).hexdigest()[:8]
            return repr(value) if isinstance(value, int | float | str | None) else type(value).__name__

        return f"{type(self).__name__}({', '.join(f'{k}={brief(v)}' for k, v in vars(self).items() if k[0] != '_')})"


class _Transposed(Penalty):
    def __init__(self, inner: Penalty) -> None:
        self.inner = inner

    def dual(self, Z: Array, lam: float) -> tuple[Array, Any]:
        Y, conjugate = self.inner.dual(Z.T, lam)
        return Y.T, conjugate

    def _remainder(self, R: Array, lam: float, step: Any) -> Array:
        return self.inner._remainder(R.T, lam, step).T

    def _conjugate(self, Z: Array, S: Array, lam: float) -> Any:
        return self.inner._conjugate(Z.T, S.T, lam)


# The solvers reach a penalty's hooks through these. The hooks are private, so that no user's subclass clashes with one.


def remainder(penalty: Penalty, R: Array, lam: float, step: Any) -> Array:
    """R less its prox."""
    return penalty._remainder(R, lam, step)


def conjugate(penalty: Penalty, Z: Array, S: Array, lam: float) -> Any:
    return penalty._conjugate(Z, S, lam)


def weights(penalty: Penalty, m: int, n: int) -> tuple[float, float]:
    return penalty._weights(m, n)


def placed(penalty: Penalty, place: Place) -> Penalty:
    return penalty._placed(place)


def transposed(penalty: Penalty, ranks: int) -> Penalty | None:
    return penalty._transposed(ranks)


def label(penalty: Penalty) -> str:
    return penalty._label()
