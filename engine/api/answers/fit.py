"""The answer of `fit`."""

import math
import os
import warnings
from abc import ABCMeta
from typing import Any

import numpy as np

from ...data.arrays import is_dask, require_memory
from ...data.forms import ALL
from ...kernels.rows import Block, Rows, in_memory, is_sparse, on_gpu
from ...model.principal import PrincipalComponents
from ...predictive.monitor import Monitor
from ...refit.linear import PARTS
from ...refit.places import NOISE, STATE, UNUSUAL
from ...runtimes.job import one_of
from ...runtimes.saving import save_monitor
from .. import pickling
from ..labelled import frame_of, with_labels
from ..ordering import order_in_words
from ..result import ConvergenceWarning, DataWarning
from . import findings
from .base import Answer, contents_of
from .components import principal_components
from .fit_contents import PREDICTIONS, FitContents
from .model import Model, Predictor

_ADVICE = {
    "settled": "",
    "max_rank": "; more components stand above the noise, so raise max_rank",
    "unsettled": (
        "; it was still moving after its last sweep, so this is the best that it saw. "
        "Give a lower max_rank, or check the data for gross faults"
    ),
    "stalled": (
        "; even a short step raised its objective, which has not converged, so this is the best that it saw. "
        "Give a lower max_rank, or leave out rows that have very few entries"
    ),
    "max_iter": "; it reached max_iter before it had settled, so this is the best that it saw. Raise max_iter",
    "time_limit": "; it reached time_limit before it had settled, so this is the best that it saw. Raise time_limit",
    "stopped": "; the callback stopped it early",
    "interrupted": "; it was interrupted",
}


class Fit(Answer[FitContents], Predictor, metaclass=ABCMeta):
    """The estimate of X = L + noise + outliers that :func:`fit` and :func:`load` return.

    Each part comes as the kind of object that X was, in its shape. Under MPI, U and the parts are this rank's rows, and
    on Dask they are lazy. Most parts read X, so leave X as it is until you have them.

    ``expected``, ``interval``, ``filled``, ``events``, ``order`` and ``fill_error`` also use the order of the rows and
    the columns. That is learnt from a sample when one of them is first called. Under MPI every rank must call them.

    Attributes
    ----------
    s : ndarray
        The singular values of L = U·diag(s)·Vt. L is not centred, so an offset counts as one component.
    Vt : ndarray
        The right singular vectors, as rows.
    shape : tuple of int
        The shape of the whole matrix.
    status : str
        "settled" if the objective converged. Otherwise ``message`` says what to do.
    start : str
        The start from which the answer was reached: "Split-SPCP", "densest halves" or "medians".
    observed : int
        How many entries are not missing.
    passes : int
        How many sweeps read all of X.
    history : list of dict
        One entry for each sweep.
    spectrum : list of float
        The singular values over the noise edge, for the components and the next few directions.
    seconds : float
        How long the fit took.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> X[0, 0] = np.nan
    >>> f = splitspcp.fit(X)
    >>> below, above = f.interval()
    >>> bool(below[0, 0] < f.filled()[0, 0] < above[0, 0])
    True
    """

    shape: tuple[int, int]
    status: str
    start: str = "medians"
    observed: int
    passes: int
    sample_rows: int  # on which the fit started
    history: list[dict[str, Any]]
    spectrum: list[float]
    seconds: float

    def __init__(self, contents: FitContents) -> None:
        self._contents, self.s, self.Vt = contents, contents.fitted.s, contents.fitted.Vt
        vars(self).update(contents.facts, shape=contents.shape)

    @property
    def U(self) -> Any:
        """The left singular vectors of L, as columns."""
        return self._contents.fitted.U

    @U.setter
    def U(self, U: Any) -> None:
        self._contents.fitted = self._contents.fitted._replace(U=U)

    @property
    def _monitor(self) -> Monitor:
        return self._contents.monitor

    @property
    def _comm(self) -> Any:
        return self._contents.comm

    @property
    def outlier_share(self) -> float:
        """The share of the observed entries that ``cleaned()`` replaces."""
        model = self._contents.judging_model
        return model.outliers.share if model else float(self._contents.facts["outlier_share"])

    @property
    def kinds(self) -> list[str]:
        """What each column is modelled as, such as "count" or "positive, skewed"."""
        names = self._contents.kinds.names()
        return names * (self.shape[self._contents.form.axis is None] // len(names))

    @property
    def rank(self) -> int:
        """The rank of L, which is its number of components."""
        return len(self.s)

    @property
    def message(self) -> str:
        """The rank and the share of outliers in words, with advice if the fit has not settled."""
        share = f"about {100 * self.outlier_share:.2g}% of" if self.outlier_share > 1e-4 else "next to none of"
        return f"rank {self.rank}, and {share} the entries are outliers{_ADVICE[self.status]}"

    @property
    def row_noise(self) -> Any:
        """Each row's factor in ``noise()``."""
        return self._contents.fitted.parameters[:, NOISE]

    @property
    def column_noise(self) -> np.ndarray:
        """Each column's factor in ``noise()``."""
        return self._contents.fitted.linear.parameters[:, NOISE]

    @property
    def unusual_rows(self) -> Any:
        """True for a row that is far noisier than the rest. Its entries are judged by its own noise."""
        return self._contents.fitted.parameters[:, STATE] == UNUSUAL

    @property
    def unusual_columns(self) -> np.ndarray:
        """True for a column that is far noisier than the rest."""
        return self._contents.fitted.linear.parameters[:, STATE] == UNUSUAL

    def by_row(self) -> Any:
        """Describe each row of the matrix.

        Returns
        -------
        pandas.DataFrame
            With X's labels as its index, ``row_noise`` as ``noise`` and ``unusual_rows`` as ``unusual``.
        """
        return frame_of(self._contents.form, 0, {"noise": self.row_noise, "unusual": self.unusual_rows})

    def by_column(self) -> Any:
        """Describe each column of the matrix.

        Returns
        -------
        pandas.DataFrame
            With the columns' names as its index: their ``noise``, whether they are ``unusual``, and a table's ``kind``.
        """
        real_table = self._contents.form.axis is None and self.Vt.dtype.kind != "c"
        kinds = {"kind": np.array(self.kinds, object)} if real_table else {}
        return frame_of(self._contents.form, 1, {"noise": self.column_noise, "unusual": self.unusual_columns, **kinds})

    @property
    def findings(self) -> list[str]:
        """Remarks on whole rows and columns, by name: those unlike the rest, copies, totals and codes for a gap."""
        return findings.findings(self._contents)

    def matrix(self, part: str, rows: Any = ALL) -> Any:
        """Return a part as a bare matrix, whatever X was.

        Parameters
        ----------
        part : str
            The name of a part's method, such as "low_rank", or "below" or "above" for the 95% interval.
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array
            That of a cube is cells × samples.
        """
        one_of("part", part, (*PARTS, "standardised", *PREDICTIONS))
        return self._contents.matrix(part, self._contents.positions(rows))

    def filled(self, outliers: bool = False, max_gap: int | None = None, rows: Any = ALL) -> Any:
        found, contents = super().filled(outliers, max_gap, rows), self._contents
        if self.observed < math.prod(self.shape) and self.rank:  # with rank 0, the fit has warned already
            for caution in findings.useless_fills(contents):
                warnings.warn(caution, DataWarning, stacklevel=2)
        return found

    filled.__doc__ = Answer.filled.__doc__

    def order(self) -> list[str]:
        """Say which order of the rows and the columns was found.

        Returns
        -------
        list of str
            Such as "rows follow a period of 24". It is empty if there is none.
        """
        contents = self._contents.modelled
        orders = contents.learnt.orders or contents.stage.orders
        turned = contents.fitted.linear.transposed and contents.choice.model is None
        return order_in_words(orders, turned, contents.form.axis is not None)

    def fill_error(self) -> dict[str, float]:
        """Measure the error of the fills, on entries that are hidden on purpose.

        Returns
        -------
        dict
            The root mean square error in the columns' standard deviations, for "scattered" entries and for those in
            "runs". It is NaN if X is too small to hide any.
        """
        contents = self._contents.modelled
        neighbours = contents.learnt.neighbours or contents.stage.neighbours
        return dict(zip(("scattered", "runs"), neighbours.errors, strict=True))

    def pca(self, *, weights: Any = None, labels: bool = False) -> PrincipalComponents:
        """Return the principal components of L about its mean.

        The samples are the rows of a table, and the time steps of a cube. L = mean + scores @ loadings.

        Parameters
        ----------
        weights : "coslat" or array, optional
            The area of each cell of a cube, or a weight for each column of a table. "coslat" takes the cosine of the
            cube's latitudes. A DataArray is matched by its coordinates. The loadings stay in X's units, and are
            orthonormal under the weights, which are scaled to a mean of 1. Under MPI every rank must then call this.
        labels : bool, default False
            Whether each field is a pandas object with X's labels, and not a bare array.

        Returns
        -------
        tuple
            A named tuple of ``mean``, ``loadings`` (components × features), ``scores`` (samples × components, centred
            and uncorrelated), ``explained_variance`` and ``explained_variance_ratio``.
        """
        found = principal_components(self._contents, weights)
        return with_labels(found, self._contents.form) if labels else found

    def summary(self) -> dict[str, Any]:
        """Return the scalar fields and the warnings.

        Returns
        -------
        dict
            What ``spcp fit --json`` prints.
        """
        facts = {
            name: value for name, value in self._contents.facts.items() if name not in ("history", "spectrum", "doubts")
        }
        return {
            **facts,
            "outlier_share": self.outlier_share,
            "start": self.start,
            "rank": self.rank,
            "message": self.message,
            "findings": self.findings,
            "warnings": findings.cautions(self._contents),
            **({"order": self.order()} if self._contents.learnt.orders else {}),
        }

    def save(self, path: str | os.PathLike[str], *, force: bool = False, data: bool = True) -> None:
        """Write a Zarr store that :func:`load` opens. Under MPI every rank must call this.

        Parameters
        ----------
        path : str or path
            The folder or the URL to write.
        force : bool, default False
            Whether to replace an earlier output.
        data : bool, default True
            Whether the store holds a copy of X. Without, it is a :class:`Model`, which is enough to judge new samples.
        """
        if data:
            self._contents.save(path, force)
        else:
            save_monitor(path, force, self._monitor, self._comm)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds X too, read into memory if it was on disk."""
        contents = self._contents
        if contents.comm is not None or is_dask(self.U):
            where = "the ranks of an MPI job" if contents.comm is not None else "the workers of a Dask cluster"
            raise TypeError(f"this Fit cannot be pickled, as its rows lie on {where}; use save() and splitspcp.load()")
        assert contents.X.rows is not None
        blocks = [Block(block.start, _loaded(block.x), _loaded(block.mask)) for block in contents.X.rows.blocks]
        X, form = contents.X._replace(rows=Rows(blocks)), contents.form.resolved()
        return pickling.reduced(self, {"fitted": contents.fitted, "X": X, "form": form, "learnt": contents.to_keep()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        Fit.__init__(self, FitContents(**pickling.current(state, "Fit")))

    def __repr__(self) -> str:
        return f"<Fit {self.shape[0]}×{self.shape[1]}, {self.message}>"


def _loaded(array: Any) -> Any:
    if array is None or is_sparse(array) or on_gpu(array) or in_memory(array):
        return array
    advice = "; use save() and splitspcp.load() instead"
    require_memory(2.0 * math.prod(array.shape) * array.dtype.itemsize, "pickling a Fit with its X", advice=advice)
    return np.array(array)


Fit.register(Model)


def warn_of_fit(fit: Fit, stacklevel: int) -> Fit:
    if fit.status not in ("settled", "stopped"):
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=stacklevel)
    for caution in findings.cautions(contents_of(fit)):
        warnings.warn(caution, DataWarning, stacklevel=stacklevel)
    return fit
