"""The precision Q of a tile of the field, as an operator, and the posterior of the tile's free entries."""

import numpy as np

from . import autoregression
from .field import Field
from .lattice import Stencil

MOST_STEPS = 300  # of conjugate gradients. Scattered gaps take ten, and an outage of every column a hundred


class Precision:
    """Q = RᵀR, where R takes a tile to its innovations, and divides each row's by that row's scale."""

    def __init__(self, field: Field, stencil: Stencil, scale: np.ndarray) -> None:
        weights = autoregression.whitening(field.down, stencil.patterns)
        self.V, self.C = field.V, field.column_filter()
        self.gain = None if field.column_lags else self.C.diagonal()
        self.of_components = autoregression.as_matrix(weights[:, :, :-1], stencil, scale)
        self.of_noise = autoregression.as_matrix(weights[:, :, -1:], stencil, scale)
        own = [
            np.bincount(R.indices, R.data**2, R.shape[0]).reshape(len(scale), -1)
            for R in (self.of_components, self.of_noise)
        ]
        loadings = (self.C.T @ self.V) ** 2
        outside = np.maximum((self.C * self.C).sum(axis=0) - loadings.sum(axis=1), 0)
        self.diagonal = np.hstack(own) @ np.column_stack([loadings, outside]).T

    def _along_rows(self, X: np.ndarray, adjoint: bool = False) -> np.ndarray:
        if self.gain is not None:
            return X * self.gain
        return np.ascontiguousarray(((self.C.T if adjoint else self.C) @ X.T).T)

    def adjoint(self, of_components: np.ndarray, of_noise: np.ndarray) -> np.ndarray:
        """Rᵀ of some innovations."""
        T = (self.of_components.T @ of_components.ravel()).reshape(of_components.shape)
        E = self.of_noise.T @ of_noise
        E += (T - E @ self.V) @ self.V.T
        return self._along_rows(E, adjoint=True)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        Z = self._along_rows(X)
        T = Z @ self.V
        Z -= T @ self.V.T
        return self.adjoint((self.of_components @ T.ravel()).reshape(T.shape), self.of_noise @ Z)

    def solve(self, free: np.ndarray, target: np.ndarray, tolerance: float) -> np.ndarray:
        """Q[free, free]⁻¹·target by conjugate gradients. `free` holds flat indices, and `tolerance` is the root mean
        square of the residual that is left, in conditional standard deviations."""
        diagonal, spread = self.diagonal.take(free), np.zeros(self.diagonal.shape)
        x, residual = np.zeros(len(free)), target.copy()
        direction = residual / diagonal
        size = residual @ direction
        for _ in range(MOST_STEPS):
            if size <= tolerance**2 * len(free):
                break
            spread.put(free, direction)
            image = self(spread).take(free)
            step = size / (direction @ image)
            x += step * direction
            residual -= step * image
            scaled = residual / diagonal
            size, before = residual @ scaled, size
            direction = scaled + size / before * direction
        return x
