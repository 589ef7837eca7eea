"""How an estimator with `refit=True` from release 0.2 scores new rows."""

from dataclasses import dataclass

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.entries import Dense
from ..kernels.fitting.plain import RowUpdate
from ..kernels.fitting.problem import RowModel, Start
from ..kernels.rows import cut
from ..refit.model import CUT, standard_basis
from ..refit.rows import RESTARTS, best_of_restarts, fits_badly
from ..refit.sweep import TILE_ENTRIES


@dataclass
class NewRows:
    """Pickled estimators hold these fields."""

    Vt: np.ndarray
    noise: np.ndarray  # of each column, in a typical row
    ordinary: np.ndarray | None
    fill: np.ndarray  # negative for a column that is not to be used
    mean: np.ndarray  # of the scores
    scatter: np.ndarray  # a root of their covariance
    row_freedom: float
    copies: list[list[int]]  # each copy and its original

    def _update(self) -> tuple[RowUpdate, np.ndarray]:
        """Also the matrix that takes its scores to those on Vt."""
        k, n = self.Vt.shape
        V = self.Vt.T * ((self.fill > 0) / self.noise)[:, None]
        basis = standard_basis(V, self.mean, np.vstack([self.scatter, np.zeros((k, k))]))
        model = RowModel(
            V=basis.V,
            mean=basis.mean,
            variance=basis.variance,
            whitener=np.zeros((k, k)),
            loading_variance=np.zeros(n),
            probe=np.zeros((n, 0)),
            noise=self.noise,
            ordinary=self.ordinary,
            typical_error=None,
            fill=self.fill,
            zeros_count=True,
            tied_rows=False,
            cut=CUT,
            row_freedom=self.row_freedom,
            row_size=float(basis.variance.sum() + basis.mean @ basis.mean) / n + 1,
            resolution=0.0,
            exact=True,
            dtype=np.dtype(float),
        )
        return RowUpdate(Cpu(1), model), np.linalg.pinv(basis.turn, 0)

    def _solve(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (k, n), (update, back) = self.Vt.shape, self._update()
        scores, costs = np.empty((len(X), k)), np.empty(len(X))
        X = X.copy() if self.copies else X
        for copy, original in self.copies:
            X[:, original] = np.where(np.isnan(X[:, original]), X[:, copy], X[:, original])
        for span in cut(len(X), 1 + TILE_ENTRIES // (n + k * k)):
            tile = Dense(update.device, X[span])
            rows = update.rows(tile, None)
            rows = update.rows(tile, Start(rows.scores, rows.raw, rows.freedom))
            u = np.where(rows.seen[:, None] > 0, rows.scores, update.mean)
            poor = np.flatnonzero(fits_badly(rows.raw, rows.freedom, rows.seen - rows.kept, 0, self.row_freedom))
            if len(poor):
                other = best_of_restarts(update, tile.take(poor)[0], RESTARTS)[0]
                u[poor] = np.where((other.cost < rows.cost[poor] - 1)[:, None], other.scores, u[poor])
            scores[span] = u @ back
            # Minus the log likelihood at the typical noise: normal within the cut, and with Cauchy's tail beyond.
            squares = np.nan_to_num((X[span] - scores[span] @ self.Vt) / self.noise).clip(-1e100, 1e100) ** 2
            entries = np.minimum(squares, CUT) / 2 + np.log(np.maximum(squares / CUT, 1))
            costs[span] = entries @ (self.fill > 0) + np.log1p(update.distance(u))
        return scores, costs

    def scores(self, X: np.ndarray) -> np.ndarray:
        return self._solve(np.asarray(X, float))[0]

    def cost(self, X: np.ndarray) -> np.ndarray:
        return self._solve(np.asarray(X, float))[1]
