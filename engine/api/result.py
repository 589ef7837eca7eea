"""The answer to a decomposition."""

import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..data.cautions import DataWarning as DataWarning
from ..data.forms import ALL, Form
from ..formats.stores.attributes import RESULT
from ..kernels.rows import is_sparse
from ..runtimes import saving
from ..runtimes.parts import picked
from . import pickling
from .labelled import Listing, as_numpy, entries_frame, in_units, positions
from .shown import ShownAnswer

OUTLYING = 2.0  # a convex answer's entry counts as an outlier once S exceeds this many λ_S: about three noise spreads
_ADVICE = {
    "converged": "",
    "max_iter": "raise max_iter, loosen tol, or use solver='auto'",
    "max_rank": "the optimum has a higher rank than max_rank allows; raise max_rank or lam_l",
    "memory": "a higher rank would not fit in memory; raise lam_l, or use more machines",
    "time_limit": "raise time_limit, or loosen tol",
    "stalled": "no further step helps; loosen tol, or try another solver",
    "stopped": "the callback asked to stop",
    "interrupted": "pass this result as warm_start to go on",
}


class ConvergenceWarning(UserWarning):
    """A solve ended before its gap was proved to be within the tolerance, or a fit before it had settled.

    Examples
    --------
    >>> import warnings, splitspcp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", splitspcp.ConvergenceWarning)  # within this block it is an exception
    """


class ResultContents(NamedTuple):
    """What a `Result` holds beside its factors."""

    form: Form
    facts: dict[str, Any]
    sparse: Callable[[Any], Any]  # gives a run of the rows of S
    comm: Any
    client: Any

    def positions(self, rows: Any) -> Any:
        return positions(self.form, rows, some=self.comm is not None)


class Result(ShownAnswer):
    """The convex split X ≈ L + S with its proof, which :func:`decompose`, :func:`pcp` and :func:`load` return.

    Under MPI, U and the rows of the parts are this rank's. On Dask they are Dask arrays. Everything else is the same on
    every rank.

    Attributes
    ----------
    U, s, Vt : array
        The thin SVD of L = U·diag(s)·Vt.
    objective : float
        The objective at L, in float64.
    lower_bound : float
        It is proved that no L has a lower objective.
    gap : float
        (objective − lower_bound) / objective.
    status : str
        "converged", or else why the solve ended. ``message`` then says what to do.
    tol, lam_l, lam_s, penalty, epsilon
        The problem that was solved. Only ``pcp`` has an ``epsilon``.
    solver : str
        What ran, such as "split+admm".
    failure_probability : float
        The chance that the bound is wrong. It is 0 unless a randomised bound on a norm was used.
    resumed_from : int
        The iteration from which the solve went on after a checkpoint or a lost worker.
    shape : tuple of int
        The shape of the whole matrix.
    history : list of dict
        One entry for each iteration.
    seconds : float
        How long the solve took.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> r = splitspcp.decompose(X)
    >>> r.lower_bound <= r.objective
    True
    >>> r.low_rank(slice(0, 5)).shape
    (5, 20)
    """

    objective: float
    lower_bound: float
    gap: float
    status: str
    tol: float
    lam_l: float
    lam_s: float
    penalty: str
    epsilon: float | None
    solver: str
    failure_probability: float
    resumed_from: int
    shape: tuple[int, int]
    history: list[dict[str, Any]]
    seconds: float

    def __init__(
        self,
        U: Any,
        s: np.ndarray,
        Vt: np.ndarray,
        facts: dict[str, Any],
        sparse: Callable[[Any], Any],
        form: Form | None = None,
        comm: Any = None,
        client: Any = None,
    ) -> None:
        self._contents = ResultContents(form or Form(tuple(facts["shape"])), facts, sparse, comm, client)
        self.U, self.s, self.Vt = U, s, Vt
        vars(self).update(facts, shape=tuple(facts["shape"]))

    @property
    def rank(self) -> int:
        """The rank of L."""
        return len(self.s)

    @property
    def converged(self) -> bool:
        """Whether the gap is proved to be within the tolerance."""
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        """How many iterations the solve took."""
        return len(self.history)

    @property
    def message(self) -> str:
        """The status in words, with what to do next."""
        if self.converged:
            return f"converged: proved to be within {self.gap:.1e} of the optimum"
        state = f"gap {self.gap:.1e}, tol {self.tol:g}, rank {self.rank}, {self.iterations} iterations"
        if self.gap <= self.tol:
            state += "; outliers, an offset or an unsettled λ make that gap look too good"
        return f"not converged ({self.status}; {state}): {_ADVICE[self.status]}"

    def _shaped(self, part: str, rows: Any, labels: bool) -> Any:
        form = self._contents.form
        rows = self._contents.positions(rows)
        matrix = matrix_of(self, part, rows)
        if labels and not (part == "sparse" and self._contents.facts["measurements"]) and not is_sparse(matrix):
            return form.labelled(matrix, rows)
        return matrix if form.flat else form.folded(matrix, rows)

    def low_rank(self, rows: Any = ALL, *, labels: bool = False) -> Any:
        """Return the low-rank part L, in float64. It has a value for every missing entry.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.
        labels : bool, default False
            Whether it comes as the kind of object that X was, with its labels.

        Returns
        -------
        array-like
        """
        return self._shaped("low_rank", rows, labels)

    def sparse(self, rows: Any = ALL, *, labels: bool = False) -> Any:
        """Return the sparse part S, in float64. It is zero at every missing entry.

        It reads X, so leave X as it is until then. With noise, many entries of S are small but not zero.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.
        labels : bool, default False
            Whether it comes as the kind of object that X was, with its labels.

        Returns
        -------
        array-like
            With linear measurements it is a vector with an entry for each. With ``unstored="missing"`` it is a CSR
            array.
        """
        return self._shaped("sparse", rows, labels)

    def outliers(self) -> Any:
        """List the entries whose S exceeds twice ``lam_s``, the largest first.

        With the default weights, that is a residual of three to four standard deviations of the noise.

        Returns
        -------
        pandas.DataFrame
            Each entry's ``row`` and ``column`` by their labels, its L as ``expected``, its S as ``sparse``, and
            its row's ``position``. Under
            MPI it has this rank's rows.
        """
        form = self._contents.form

        def listed(run: slice) -> Listing:
            outlying, sparse = outlying_entries(self, run)
            at, low_rank = np.nonzero(outlying), matrix_of(self, "low_rank", run)
            return at, {"expected": in_units(form, low_rank, run)[at], "sparse": in_units(form, sparse, run)[at]}

        return entries_frame(listed, "sparse", form, (self.U.shape[0], self.shape[1]))

    def like_input(self, part: Any) -> Any:
        """Put X's labels on a bare array.

        Parameters
        ----------
        part : array
            A whole part, such as ``low_rank()``.

        Returns
        -------
        array-like
            The same kind of object as X. For a loaded result it is an xarray.DataArray, if there were labels.
        """
        return self._contents.form.dressed(part)

    def summary(self) -> dict[str, Any]:
        """Return the scalar fields.

        Returns
        -------
        dict
            What ``spcp decompose --json`` prints.
        """
        derived = {name: getattr(self, name) for name in ("converged", "rank", "iterations", "message")}
        return {**{k: v for k, v in self._contents.facts.items() if k != "history"}, **derived}

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store that :func:`load` opens without X. Under MPI every rank must call this.

        Parameters
        ----------
        path : str or path
            The folder or the URL to write.
        force : bool, default False
            Whether to replace an earlier output.
        """
        count, measurements = int(self.U.shape[0]), self._contents.facts["measurements"]
        U = saving.ByRows((self.shape[0], self.rank), float, self.U.__getitem__, count)
        arrays: dict[str, Any] = {"U": U, "s": self.s, "Vt": self.Vt}
        if self._contents.facts.get("scattered"):
            arrays |= saving.scattered(
                "S", self._contents.sparse(slice(0, count)), self._contents.comm, self._contents.client
            )
        else:
            shape = (measurements,) if measurements else self.shape
            arrays["S"] = saving.ByRows(shape, float, partial(matrix_of, self, "sparse"), measurements or count, True)
        saving.save(
            path,
            force,
            RESULT,
            {"result": self._contents.facts},
            arrays,
            self._contents.form,
            self._contents.comm,
            self._contents.client,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return pickling.reduced(self, {"U": self.U, "s": self.s, "Vt": self.Vt, **self._contents._asdict()})

    def __setstate__(self, state: dict[str, Any]) -> None:
        Result.__init__(self, **pickling.current(state, "Result"))

    def __repr__(self) -> str:
        return f"<Result {self.shape[0]}×{self.shape[1]}, rank {self.rank}, {self.message}>"


def contents_of_result(result: Result) -> ResultContents:
    """For the package's own commands and applications."""
    return result._contents  # noqa: SLF001


def matrix_of(result: Result, part: str, rows: Any) -> Any:
    """L or S as a bare matrix."""
    if part == "low_rank":
        return result.U[rows] @ (result.s[:, None] * result.Vt)
    contents = contents_of_result(result)
    return picked(contents.sparse, contents.facts["measurements"] or result.U.shape[0], rows)


def outlying_entries(result: Result, rows: Any) -> tuple[np.ndarray, np.ndarray]:
    """Which entries of these rows are outliers, and their S."""
    if contents_of_result(result).facts["measurements"]:
        raise ValueError("with linear measurements S is a vector, and has no rows or columns; see sparse()")
    sparse = as_numpy(matrix_of(result, "sparse", rows))
    return np.abs(sparse) > OUTLYING * result.lam_s, sparse


def warn_of_result(result: Result, stacklevel: int) -> Result:
    if result.status not in ("converged", "stopped"):
        warnings.warn(result.message, ConvergenceWarning, stacklevel=stacklevel)
    facts = contents_of_result(result).facts
    if not result.rank and facts["objective"]:
        warnings.warn(
            "L = 0 at this λ; lower lam_l, or use `fit`, which needs no λ", DataWarning, stacklevel=stacklevel
        )
    elif facts["empty_rows"] or facts["empty_columns"]:
        where = f"{facts['empty_rows']} row(s) and {facts['empty_columns']} column(s)"
        warnings.warn(
            f"nothing was observed in {where}, so L's values there are invented; `fit` leaves them NaN",
            DataWarning,
            stacklevel=stacklevel,
        )
    return result
