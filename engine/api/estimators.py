"""`RobustPCA` and `RobustImputer`, for scikit-learn."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
    from sklearn.utils import check_random_state
    from sklearn.utils.metaestimators import available_if
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("this needs scikit-learn 1.6 or later: install splitspcp[sklearn]") from error

from ..data.arrays import is_dask
from ..data.cautions import DataWarning
from ..data.dask_frames import is_dask_frame
from ..model.principal import moments, principal_axes
from ..model.projection import Projection
from ..penalties.norms import L1, resolve
from ..predictive.components import principal_components
from ..predictive.monitor import Monitor
from ..predictive.parts import Parts
from ..refit.columns import centres_and_spreads
from ..runtimes.job import share_of, whole
from . import pickling
from .answers import monitoring
from .answers.applied import FALSE_ALARMS
from .answers.base import contents_of
from .answers.fit import Fit
from .convex import decompose
from .fit import fit

FEW_ROWS = 50  # are kept until `partial_fit` has brought so many, since no model can be built on less
UNLIKE_SCALES = 10.0  # times the median column's spread, at which a column's noise passes the others' threshold
SAMPLED_ROWS = 2000  # from whose scores a typical row is judged


class Estimator(BaseEstimator):
    device: str | None
    max_rank: int | None
    random_state: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def __reduce__(self) -> tuple[Any, ...]:
        return pickling.reduced(self, self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(pickling.current(state, "estimator"))

    def _checked(self, X: Any, reset: bool = False) -> Any:
        if not reset:
            check_is_fitted(self)
        if is_dask_frame(X):
            validate_data(self, X._meta, reset=reset, skip_check_array=True)  # noqa: SLF001
            return X.to_dask_array(lengths=True)
        if is_dask(X):
            return validate_data(self, X, reset=reset, skip_check_array=True)
        return validate_data(self, X, reset=reset, ensure_all_finite="allow-nan")

    def _fit_with_monitor(self, X: Any, **options: Any) -> tuple[Fit, Monitor]:
        """Rows stay independent, so no order is used."""
        fitted = fit(X, order=False, **options, **self._options())
        return fitted, contents_of(fitted).new_monitor(fewest=1)

    def _options(self) -> dict[str, Any]:
        seed = int(check_random_state(self.random_state).randint(2**31))
        return {"seed": seed, "device": self.device, "max_rank": self.max_rank}


def _principal(answer: Any, X: Any) -> tuple[np.ndarray, ...]:
    """The mean, the loadings, and each one's variance and its share."""
    if isinstance(answer, Fit):
        found = answer.pca()
        return found.mean, found.loadings, found.explained_variance, found.explained_variance_ratio
    U, some = np.asarray(answer.U), slice(None, None, 1 + answer.shape[0] // SAMPLED_ROWS)
    left = np.asarray(X[some]) - (U[some] * answer.s) @ answer.Vt
    noise = np.sqrt(np.nanmean(np.clip(left, -answer.lam_s, answer.lam_s) ** 2) * answer.shape[1])
    samples = moments(U, np.ones(len(U), bool))
    axes = principal_axes(samples, answer.s, float(noise))
    return (samples.mean * answer.s) @ answer.Vt, axes.turn.T @ answer.Vt, axes.variance, axes.ratio


def check_components(n_components: int | None, X: Any) -> None:
    if n_components is not None and whole("n_components", n_components) > min(X.shape):
        raise ValueError(f"n_components={n_components} exceeds n_samples={X.shape[0]} or n_features={X.shape[1]}")


def _warn_of_scales(X: Any) -> None:
    spreads = centres_and_spreads(np.asarray(X[:: 1 + X.shape[0] // SAMPLED_ROWS], float))[1]
    if (ratio := spreads.max() / np.median(spreads)) > UNLIKE_SCALES:
        warnings.warn(
            f"one column's spread is {ratio:.0f} times the typical one's, and the convex problem has one threshold for "
            "all, so it may call most of that column outliers. Scale the columns first, or use splitspcp.sklearn.PCA, "
            "which needs no scaling",
            DataWarning,
            stacklevel=4,
        )


def abnormality(monitor: Monitor, X: np.ndarray) -> np.ndarray:
    return np.exp(monitor.scores(X))


def scores_on_basis(monitor: Monitor, X: np.ndarray) -> np.ndarray:
    """Of each row's L on the monitor's basis. An empty row gets the mean's."""
    low, subspace = Parts(monitor, np.asarray(X, float)).low_rank, monitor.subspace
    return np.where(np.isnan(low), monitor.model.widened(subspace.mean, 0), low) @ subspace.basis.T


def _filled(monitor: Monitor, X: np.ndarray) -> np.ndarray:
    """Each NaN alone, even in an empty row."""
    model, entries = monitor.model, Parts(monitor, X).entries
    return np.where(np.isnan(X), model.widened(model.kinds.possible(entries.expected), 0), X)


def by_rows(function: Callable[[np.ndarray], np.ndarray], X: Any, width: int | None) -> Any:
    """`width` is that of the answer, or None for one number a row."""
    if not is_dask(X):
        return function(X)
    shape = {"drop_axis": 1} if width is None else {"chunks": (X.chunks[0], (width,))}
    return X.rechunk({1: -1}).map_blocks(function, meta=np.empty((0,) * (1 if width is None else 2)), **shape)


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """A scikit-learn transformer that gives L and S themselves. Samples are in rows, and NaN marks a missing entry.

    X is not centred, so the scores of ``transform`` are neither centred nor uncorrelated.
    :class:`splitspcp.sklearn.PCA` gives such scores. With Dask input, the parts and what the methods return are lazy.

    Parameters
    ----------
    lam_l, lam_s : float, optional
        The weights of the convex problem, as in :func:`decompose`.
    refit : bool, default False
        Whether to use :func:`fit`, the best estimate of the truth, in place of the proved convex optimum.
    n_components : int, optional
        How many scores ``transform`` gives. With ``refit`` it is the rank. Without, the optimum's leading components
        are kept, and zeros make up for any that it lacks.
    false_alarms : float, default 0.01
        With ``refit``, the share of ordinary rows that ``predict`` calls outliers.
    penalty, solver, tol, max_rank, max_iter, device : optional
        As in :func:`decompose`. The penalty must treat each row on its own.
    random_state : int, RandomState or None, default 0
        The seed.

    Attributes
    ----------
    components_, singular_values_, n_components_
        Vt (rank × features), s and the number of scores.
    low_rank_, sparse_ : array
        L and S of the fitted X.
    mean_, loadings_, explained_variance_, explained_variance_ratio_ : ndarray
        The principal components of L about its mean.
    converged_, n_iter_
        How the solve ended.
    lam_l_, lam_s_, gap_ : float
        Without ``refit``, the weights and the proved gap.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> model = splitspcp.RobustPCA().fit(X)
    >>> model.converged_, model.low_rank_.shape
    (True, (500, 20))
    """

    refit, n_components, false_alarms = False, None, FALSE_ALARMS  # for pickles that lack them

    def __init__(
        self,
        lam_l: float | None = None,
        lam_s: float | None = None,
        *,
        refit: bool = False,
        n_components: int | None = None,
        false_alarms: float = FALSE_ALARMS,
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
        self.refit = refit
        self.n_components = n_components
        self.false_alarms = false_alarms
        self.penalty = penalty
        self.solver = solver
        self.tol = tol
        self.max_rank = max_rank
        self.max_iter = max_iter
        self.device = device
        self.random_state = random_state

    def _convex(self, X: Any, penalty: Any) -> Any:
        if penalty.scope == "matrix":
            raise ValueError("RobustPCA scores each row on its own, which this penalty cannot; use decompose")
        _warn_of_scales(X)
        options = {"penalty": penalty, "solver": self.solver, "tol": self.tol, "max_iter": self.max_iter}
        r = decompose(X, self.lam_l, self.lam_s, **options, **self._options())
        self.lam_l_, self.lam_s_, self.gap_ = r.lam_l, r.lam_s, r.gap
        self.converged_, self.n_iter_ = r.converged, r.iterations
        sample = np.asarray(r.U[:: 1 + r.shape[0] // SAMPLED_ROWS]) * r.s
        centre = np.median(sample, axis=0)
        spread = max(float(np.median(np.linalg.norm(sample - centre, axis=1))) / r.shape[1] ** 0.5, r.lam_s)
        self._projection: Any = Projection(r.s, r.Vt, r.lam_l, r.lam_s, penalty, centre, spread)
        return r

    def _keep_monitor(self, monitor: Monitor) -> None:
        self._monitor: Monitor | None = monitor
        self._projection, self.offset_ = None, -monitor.limit(share_of("false_alarms", self.false_alarms))

    @property
    def _row_scores(self) -> Callable[[np.ndarray], np.ndarray]:
        """On all of Vt."""
        return self._projection.scores if self._projection else partial(scores_on_basis, self._monitored())

    def _refitted(self, X: Any, penalty: Any) -> Fit:
        if self.lam_l is not None or self.lam_s is not None or type(penalty) is not L1:
            raise ValueError("refit=True has no λ and no penalty; leave out lam_l, lam_s and penalty")
        fitted, monitor = self._fit_with_monitor(X, rank=self.n_components, max_iter=self.max_iter)
        self._keep_monitor(monitor)
        self._few = np.array(X) if X.shape[0] < FEW_ROWS else None
        self.converged_, self.n_iter_ = fitted.status == "settled", fitted.passes
        return fitted

    def fit(self, X: Any, y: Any = None) -> "RobustPCA":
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
        self._monitor = None
        r = (self._refitted if self.refit else self._convex)(X, resolve(self.penalty))
        self.low_rank_, self.sparse_ = r.low_rank(), r.sparse()
        self._keep(r.s, r.Vt, _principal(r, X), self.n_components or r.rank)
        return self

    def _keep(self, s: np.ndarray, Vt: np.ndarray, principal: tuple[np.ndarray, ...], k: int) -> None:
        self.n_components_ = self._n_features_out = k
        lacking, (mean, loadings, variance, ratio) = (0, max(0, k - len(s))), principal
        self.components_, self.singular_values_ = np.pad(Vt[:k], (lacking, (0, 0))), np.pad(s[:k], lacking)
        loadings = np.nan_to_num(loadings[:k])
        self.mean_, self.loadings_ = np.nan_to_num(mean), np.pad(loadings, ((0, k - len(loadings)), (0, 0)))
        self.explained_variance_, self.explained_variance_ratio_ = (np.pad(a, (0, k))[:k] for a in (variance, ratio))
        # Scores on all of Vt, times this, less the mean's, are the centred ones.
        self._to_centred = Vt @ self.loadings_.T

    def centred_scores(self, X: Any) -> Any:
        """Return each row's scores on ``loadings_``, about ``mean_``, as a PCA gives them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples, n_components)
        """
        X = self._checked(X)
        if not hasattr(self, "loadings_"):
            raise AttributeError("this estimator was fitted by splitspcp 0.1, which kept no mean; fit it again")
        scores, turn, centre = self._row_scores, self._to_centred, self.mean_ @ self.loadings_.T
        return by_rows(lambda rows: scores(rows) @ turn - centre, X, self.n_components_)

    def transform(self, X: Any) -> Any:
        """Return each row's scores on ``components_``. A spike or a NaN in the row hardly moves them.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples, n_components)
        """
        X = self._checked(X)
        k, scores = self.n_components_, self._row_scores
        return by_rows(lambda rows: np.pad(scores(rows), ((0, 0), (0, k)))[:, :k].copy(), X, k)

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
        return (X if is_dask(X) else check_array(X, ensure_min_features=0)) @ self.components_

    def score_samples(self, X: Any) -> Any:
        """Return minus each row's share of the objective or, with ``refit``, minus its abnormality.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples,)
            Lower is more abnormal.
        """
        X, monitor = self._checked(X), getattr(self, "_monitor", None)
        return -by_rows(partial(abnormality, monitor) if monitor else self._projection.cost, X, None)

    def _monitored(self) -> Monitor:
        check_is_fitted(self)
        if not hasattr(self, "_monitor"):
            raise ValueError("this estimator was fitted by splitspcp 0.1, which learnt no limit; fit it again")
        if not (monitor := self._monitor):
            raise ValueError("this estimator was fitted on one sample, or without refit; fit it again")
        return monitor

    @available_if(lambda self: self.refit)
    def decision_function(self, X: Any) -> Any:
        """With ``refit``, return ``score_samples`` less ``offset_``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples,)
            It is negative for an outlier.
        """
        self._monitored()
        return self.score_samples(X) - self.offset_

    @available_if(lambda self: self.refit)
    def predict(self, X: Any) -> Any:
        """With ``refit``, say which rows are outliers.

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

    @available_if(lambda self: self.refit)
    def fit_predict(self, X: Any, y: Any = None) -> Any:
        """With ``refit``, learn the model from X and say which of its rows are outliers.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.
        y : ignored

        Returns
        -------
        array of shape (n_samples,)
            It is −1 for an outlier, and 1 for any other row.
        """
        return self.fit(X).predict(X)

    @available_if(lambda self: self.refit)
    def partial_fit(self, X: Any, y: Any = None, forget: float = 0.0) -> "RobustPCA":
        """With ``refit``, fold these rows into the model. ``low_rank_`` and ``sparse_`` are then theirs.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.
        y : ignored
        forget : float, default 0
            The share of the earlier rows' weight that is dropped.

        Returns
        -------
        self
        """
        if not hasattr(self, "components_"):
            return self.fit(X)
        X = self._checked(X)
        if (few := getattr(self, "_few", None)) is not None:
            names = getattr(self, "feature_names_in_", None)
            self.fit(np.vstack([few, X]))
            if names is not None:  # the stacked rows had none
                self.feature_names_in_ = names
            return self
        monitor = monitoring.updated(self._monitored(), X, forget=forget)
        self._keep_monitor(monitor)
        applied = monitoring.apply(monitor, X)
        self.low_rank_, self.sparse_ = applied.low_rank(), applied.sparse()
        s, Vt = monitor.subspace.s, monitor.subspace.basis
        self._keep(
            s,
            Vt,
            principal_components(monitor.subspace, monitor.model),
            self.n_components or min(len(s), self.max_rank or len(s)),
        )
        return self


class RobustImputer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Fills each NaN with what the row's other entries predict for it, undisturbed by the outliers among them.

    It uses the model of :meth:`splitspcp.Fit.filled`, but no order of the rows. Columns need no scaling. One that was
    all NaN in ``fit`` is filled with zero.

    Parameters
    ----------
    n_components : int, optional
        The rank, if it is known.
    max_rank : int, optional
        The highest rank that may be found.
    device : str, optional
        As in :func:`splitspcp.fit`.
    random_state : int, RandomState or None, default 0
        Picks the sample of rows on which the fit starts.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The right singular vectors of L.
    n_components_ : int
        The rank.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import load_wine
    >>> from splitspcp.sklearn import RobustImputer
    >>> X = load_wine().data
    >>> X[::10, 5] = np.nan
    >>> bool(np.isnan(RobustImputer().fit_transform(X)).any())
    False
    """

    _of_old: Callable[[np.ndarray], np.ndarray] | None = None  # the fills of a pickle of release 0.1 or 0.2

    def __init__(
        self,
        *,
        n_components: int | None = None,
        max_rank: int | None = None,
        device: str | None = None,
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.max_rank = max_rank
        self.device = device
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "RobustImputer":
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
        fitted, self._monitor = self._fit_with_monitor(self._checked(X, reset=True), rank=self.n_components)
        self.components_ = fitted.Vt * ~np.isnan(np.asarray(fitted.pca().mean))
        self.n_components_, self._of_old = fitted.rank, None
        return self

    def transform(self, X: Any) -> Any:
        """Fill the gaps of X, and change nothing else.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The samples, with NaN for a missing entry.

        Returns
        -------
        array of shape (n_samples, n_features)
        """
        X = self._checked(X)
        fill = self._of_old or partial(_filled, self._monitor)

        def filled(rows: np.ndarray) -> np.ndarray:
            out, gappy = rows.astype(float), np.isnan(rows).any(axis=1)
            if gappy.any():
                out[gappy] = fill(out[gappy])
            return out

        return by_rows(filled, X, X.shape[1])
