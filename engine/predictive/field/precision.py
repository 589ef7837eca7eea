"""The precision Q of a tile of the field, as an operator, and the posterior of the tile's free entries."""

from collections.abc import Callable

import numpy as np

from .autoregression import Filter
from .lattice import Stencil
from .parameters import Field

MOST_STEPS = 300  # of conjugate gradients. Scattered gaps take five, and wide patches of them a hundred


class Precision:
    """Q = RᵀR, where R takes a tile to its innovations, and divides each row's by that row's scale.

    The noise's filter is the same for every column, so it commutes with V. With N and B for the normal operators of
    the noise's and the components' filters, and W = CᵀV, that gives Q·X = N·X·CᵀC + (B − N)·(X·W)·Wᵀ.
    """

    def __init__(self, field: Field, stencil: Stencil, scale: np.ndarray) -> None:
        weights = field.row_filters(stencil)
        self.components, self.noise = (Filter(own, stencil, scale) for own in (weights[:, :, :-1], weights[:, :, -1:]))
        self.V, self.C = field.V, field.column_filter()
        self.gain = None if field.column_lags else self.C.diagonal()
        self.W = self.C.T @ self.V
        outside = np.maximum(np.bincount(self.C.indices, self.C.data**2) - (self.W**2).sum(axis=1), 0)
        self.diagonal = Filter(weights, stencil, scale).diagonal() @ np.column_stack([self.W**2, outside]).T

    def drawn(self, rng: np.random.Generator) -> np.ndarray:
        """From N(0, Q)."""
        (m, n), V = self.diagonal.shape, self.V
        T = self.components.adjoint(rng.standard_normal((m, V.shape[1])))
        E = self.noise.adjoint(rng.standard_normal((m, n)))
        E += (T - E @ V) @ V.T
        return E * self.gain if self.gain is not None else np.ascontiguousarray((self.C.T @ E.T).T)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        T = X @ self.W
        image = self.components.normal(T, onto=-self.noise.normal(T)) @ self.W.T
        if self.gain is not None:
            return self.noise.normal(X, self.gain, onto=image)
        return self.noise.normal((self.C.T @ (self.C @ X.T)).T, onto=image)

    def _exactly_on(self, rows: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The inverse of Q's block for these whole rows, in which the components and the noise come apart."""
        from scipy.sparse.linalg import splu

        V, k, along = self.V, self.V.shape[1], splu(self.C.tocsc())
        of_noise = self.noise.factorised(rows)
        of_components = self.components.factorised((rows[:, None] * k + np.arange(k)).ravel()) if k else None

        def inverse(residual: np.ndarray) -> np.ndarray:
            Z = along.solve(residual.reshape(len(rows), -1).T, "T").T
            T = Z @ V
            X = of_noise.solve(Z - T @ V.T)
            if of_components:
                X += of_components.solve(T.ravel()).reshape(T.shape) @ V.T
            return along.solve(X.T).T.ravel()

        return inverse

    def _preconditioner(self, free: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Q's diagonal, but exact in an outage. There the components are far less certain than the diagonal says."""
        (m, n), diagonal = self.diagonal.shape, self.diagonal.take(free)
        empty = np.diff(np.searchsorted(free, np.arange(m + 1) * n)) == n
        if not empty.any():
            return lambda residual: residual / diagonal
        inside, inverse = empty[free // n], self._exactly_on(np.flatnonzero(empty))

        def scaled(residual: np.ndarray) -> np.ndarray:
            out = residual / diagonal
            out[inside] = inverse(residual[inside])
            return out

        return scaled

    def solve(self, free: np.ndarray, target: np.ndarray, tolerance: float) -> np.ndarray:
        """Q[free, free]⁻¹·target by conjugate gradients. `free` holds flat indices, and `tolerance` is the root mean
        square of the residual that is left, in conditional standard deviations."""
        preconditioned, spread = self._preconditioner(free), np.zeros(self.diagonal.shape)
        x, residual = np.zeros(len(free)), target.copy()
        direction = preconditioned(residual)
        size = residual @ direction
        for _ in range(MOST_STEPS):
            if size <= tolerance**2 * len(free):
                break
            spread.put(free, direction)
            image = self(spread).take(free)
            step = size / (direction @ image)
            x += step * direction
            residual -= step * image
            scaled = preconditioned(residual)
            size, before = residual @ scaled, size
            direction = scaled + size / before * direction
        return x
