"""`PCA` and `OutlierDetector`, which `splitspcp.sklearn` offers."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OutlierMixin, TransformerMixin
from sklearn.utils.extmath import svd_flip
from sklearn.utils.validation import check_array, check_is_fitted

from ..data.arrays import is_dask
from ..runtimes.job import share_of
from .estimators import Estimator, abnormality, by_rows, check_components, scores_on_basis

AXES_ENTRIES = 1 << 22  # of the rows whose scores give the principal axes


class PCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """Principal component analysis that gaps and outliers do not disturb.

    The scores are those of each row's low-rank part. On the training rows they are centred and uncorrelated, and the
    first has the most variance. As in any PCA, a column with a larger spread counts for more.

    Parameters
    ----------
    n_components : int, optional
        How many scores `transform` gives. By default it is the rank that is found. If you ask for more, L is
        fitted again with that many components, though the further ones are no stronger than the noise.
    max_rank : int, optional
        A cap on the rank.
    device : str, optional
        As in `splitspcp.fit`.
    random_state : int, RandomState or None, default 0
        Picks the sample of rows on which the fit starts.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The principal axes, as orthonormal rows.
    mean_ : ndarray of shape (n_features,)
        The mean of the low-rank part.
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        Each score's variance, and its share of that of the low-rank part and the noise together.
    n_components_ : int
        The number of scores.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from splitspcp.sklearn import PCA
    >>> scores = PCA(n_components=2).fit_transform(load_wine().data)
    >>> scores.shape
    (178, 2)
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        max_rank: int | None = None,
        device: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.max_rank = max_rank
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "PCA":
        """Learn the model from X, which may have gaps and outliers.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.
        y : ignored

        Returns
        -------
        self
        """
        X = self._checked(X, reset=True)
        check_components(self.n_components, X)
        rows = np.asarray(X[:: 1 + X.shape[0] * X.shape[1] // AXES_ENTRIES])
        lengths, turn = self._principal_axes(X, rows, None)
        # L is not centred, so an offset may take one of its components and leave that score next to no variance.
        varying = np.count_nonzero(lengths**2 > len(rows) * np.median(self._monitor.subspace.noise**2))
        rank = min(len(lengths) + (self.n_components or 0) - varying, self.max_rank or min(X.shape), *X.shape)
        if rank > len(lengths):
            lengths, turn = self._principal_axes(X, rows, int(rank))
        basis = self._monitor.subspace.basis
        axes = svd_flip(None, turn @ basis, u_based_decision=False)[1] if turn.size else turn @ basis
        self.n_components_ = self._n_features_out = k = self.n_components or len(axes)
        self.components_, self.mean_ = np.pad(axes, ((0, k), (0, 0)))[:k], self._centre @ basis
        variances = lengths**2 / max(len(rows) - 1, 1)
        total = variances.sum() + np.sum(self._monitor.subspace.noise**2)
        self.explained_variance_ = np.pad(variances, (0, k))[:k]
        self.explained_variance_ratio_ = self.explained_variance_ / total
        return self

    def _principal_axes(self, X: Any, rows: np.ndarray, rank: int | None) -> tuple[np.ndarray, np.ndarray]:
        """Fits X. Returns the singular values of these rows' centred scores, and the rotation to their axes."""
        self._monitor = self._fit_with_monitor(X, rank=rank)[1]
        scores = scores_on_basis(self._monitor, rows)
        self._centre = scores.mean(axis=0)
        return np.linalg.svd(scores - self._centre, full_matrices=False)[1:]

    def _scores(self, rows: np.ndarray) -> np.ndarray:
        return (scores_on_basis(self._monitor, rows) - self._centre) @ (
            self._monitor.subspace.basis @ self.components_.T
        )

    def transform(self, X: Any) -> Any:
        """Return each row's scores on ``components_``, about ``mean_``. A spike or a NaN in the row hardly moves them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples, n_components)
        """
        X = self._checked(X)
        return by_rows(self._scores, X, self.n_components_)

    def inverse_transform(self, X: Any) -> Any:
        """Return the low-rank rows that have these scores.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_components)
            The scores.

        Returns
        -------
        array of shape (n_samples, n_features)
        """
        check_is_fitted(self)
        return (X if is_dask(X) else check_array(X, ensure_min_features=0)) @ self.components_ + self.mean_


class OutlierDetector(OutlierMixin, Estimator):
    """Finds the rows that do not suit the training data, which may itself have gaps and outliers.

    Parameters
    ----------
    false_alarms : float, default 0.05
        The share of ordinary rows that `predict` calls outliers.
    max_rank, device, random_state
        As in `PCA`.

    Attributes
    ----------
    offset_ : float
        `score_samples` is below this for an outlier.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from splitspcp.sklearn import OutlierDetector
    >>> X = load_wine().data
    >>> OutlierDetector().fit(X).predict(3 * X[:2])
    array([-1, -1])
    """

    def __init__(
        self,
        false_alarms: float = 0.05,
        *,
        max_rank: int | None = None,
        device: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.false_alarms = false_alarms
        self.max_rank = max_rank
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "OutlierDetector":
        """Learn the model from X, which may have gaps and outliers.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.
        y : ignored

        Returns
        -------
        self
        """
        X, false_alarms = self._checked(X, reset=True), share_of("false_alarms", self.false_alarms)
        self._monitor = self._fit_with_monitor(X)[1]
        self.offset_ = -self._monitor.limit(false_alarms)
        return self

    def score_samples(self, X: Any) -> Any:
        """Return minus each row's abnormality.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples,)
            It is about −1 for an ordinary row, and lower for a worse one.
        """
        X = self._checked(X)
        return -by_rows(partial(abnormality, self._monitor), X, None)

    def decision_function(self, X: Any) -> Any:
        """Return ``score_samples`` less ``offset_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples,)
            It is negative for an outlier.
        """
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> Any:
        """Say which rows are outliers.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples,)
            It is −1 for an outlier, and 1 for any other row.
        """
        return np.where(self.decision_function(X) < 0, -1, 1)
