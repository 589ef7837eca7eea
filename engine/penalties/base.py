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
    """The base of a convex penalty r(S) with r(0) = 0 ≤ r(S), whose proximal map leaves a zero entry at zero.

    A subclass writes ``value`` and ``prox``. If r(cS) ≠ c·r(S), it also writes ``dual``, since the default is then
    valid but too loose to prove convergence. The arrays are float64, from NumPy or, on a GPU, from CuPy.

    Attributes
    ----------
    scope : {"entry", "row", "matrix"}
        What the methods must see at once. An "entry" or a "row" penalty gets any run of rows, from several threads, and
        works on a cluster. A "matrix" penalty gets all of S, in one process.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> class Lopsided(splitspcp.Penalty):
    ...     scope = "entry"
    ...
    ...     def value(self, S, lam):
    ...         return lam * (S.clip(0, None) - 3 * S.clip(None, 0)).sum()
    ...
    ...     def prox(self, R, lam, step):
    ...         return R - R.clip(-3 * step * lam, step * lam)
    >>> splitspcp.decompose(X, 3.0, 0.15, penalty=Lopsided()).converged
    True
    """

    scope = "matrix"

    def value(self, S: Array, lam: float) -> Any:
        """Return the penalty r(S).

        Parameters
        ----------
        S : array
            Some rows of the sparse part, or all of it.
        lam : float
            The weight ``lam_s``.

        Returns
        -------
        float
        """
        raise NotImplementedError(f"{type(self).__name__} must define value(S, lam)")

    def prox(self, R: Array, lam: float, step: float) -> Array:
        """Return the S that minimises step·r(S) + ½‖S − R‖².

        Parameters
        ----------
        R : array
            Some rows of the residual, or all of it.
        lam : float
            The weight ``lam_s``.
        step : float
            The factor on the penalty.

        Returns
        -------
        array
            Shaped like R.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox(R, lam, step)")

    def dual(self, Z: Array, lam: float) -> tuple[Array, Any]:
        """Return the nearest point to Z at which the convex conjugate r* is finite, and r* there.

        Parameters
        ----------
        Z : array
            Some rows of a dual variable, or all of it.
        lam : float
            The weight ``lam_s``.

        Returns
        -------
        point : array
        conjugate : float
        """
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
