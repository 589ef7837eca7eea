"""`RobustPCA`, a scikit-learn transformer."""

from typing import Any

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("RobustPCA needs scikit-learn 1.6 or later: install splitspcp[sklearn]") from error

from ..data.arrays import is_dask
from ..model.projection import Projection
from ..penalties.norms import _resolve
from .convex import decompose


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Robust PCA with samples in rows. NaN marks a missing entry. X is not centred: L holds its mean.

    The parameters are those of `decompose`, with `random_state` for `seed`. The penalty must treat each
    row on its own.

    After `fit`: `components_` (rank × features), `singular_values_`, `n_components_`, `low_rank_`,
    `sparse_`, `lam_l_`, `lam_s_`, `gap_`, `converged_` and `n_iter_`. With Dask input, `low_rank_`,
    `sparse_` and what the methods return are Dask arrays.
    """

    def __init__(
        self,
        lam_l: float | None = None,
        lam_s: float | None = None,
        *,
        penalty: Any = "l1",
        solver: str = "auto",
        tol: float = 1e-6,
        max_rank: int | None = None,
        max_iter: int = 5000,
        device: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.lam_l = lam_l
        self.lam_s = lam_s
        self.penalty = penalty
        self.solver = solver
        self.tol = tol
        self.max_rank = max_rank
        self.max_iter = max_iter
        self.device = device
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _checked(self, X: Any, reset: bool) -> Any:
        if is_dask(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, ensure_all_finite="allow-nan")

    def fit(self, X: Any, y: Any = None) -> "RobustPCA":
        options = self.get_params(deep=False)
        penalty = options["penalty"] = _resolve(self.penalty)
        if penalty.scope == "matrix":
            raise ValueError("RobustPCA scores each row on its own, which this penalty cannot; use decompose")
        options["seed"] = int(check_random_state(options.pop("random_state")).randint(2**31))
        r = decompose(self._checked(X, reset=True), **options)
        self.components_, self.singular_values_, self.n_components_ = r.Vt, r.s, r.rank
        self.low_rank_, self.sparse_ = r.low_rank(), r.sparse()
        self.lam_l_, self.lam_s_, self.gap_, self.converged_ = r.lam_l, r.lam_s, r.gap, r.converged
        self.n_iter_, self._n_features_out = r.iterations, r.rank
        sample = np.asarray(r.U[:: 1 + r.shape[0] // 2000]) * r.s
        centre = np.median(sample, axis=0)
        spread = max(float(np.median(np.linalg.norm(sample - centre, axis=1))) / r.shape[1] ** 0.5, r.lam_s)
        self._projection = Projection(r.s, r.Vt, r.lam_l, r.lam_s, penalty, centre, spread)
        return self

    def transform(self, X: Any) -> Any:
        """Each row's scores on `components_`. A spike or a NaN in the row hardly moves them."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        if not is_dask(X):
            return self._projection.scores(X)
        X = X.rechunk({1: -1})
        return X.map_blocks(self._projection.scores, chunks=(X.chunks[0], (self.n_components_,)), meta=np.empty((0, 0)))

    def inverse_transform(self, X: Any) -> Any:
        """The low-rank rows that have these scores."""
        check_is_fitted(self)
        return (X if is_dask(X) else check_array(X, ensure_min_features=0)) @ self.components_

    def score_samples(self, X: Any) -> Any:
        """Minus each row's share of the objective: lower is more abnormal."""
        check_is_fitted(self)
        X = self._checked(X, reset=False)
        if not is_dask(X):
            return -self._projection.cost(X)
        return -X.rechunk({1: -1}).map_blocks(self._projection.cost, drop_axis=1, meta=np.empty(0))
