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
    """A solve ended before its gap was proved to be within the tolerance."""


class ResultContents(NamedTuple):
    """What a `Result` holds beside its factors."""

    form: Form
    facts: dict[str, Any]
    sparse: Callable[[Any], Any]  # gives a run of the rows of S
    comm: Any
    client: Any


class Result(ShownAnswer):
    """X ≈ L + S, with L = U·diag(s)·Vt, and the proof of how near the optimum that is.

    Under MPI, U and the rows that `low_rank` and `sparse` build are this rank's. On Dask they are Dask
    arrays. Everything else is the same on every rank. Results come from `decompose`, `pcp` and `load`.
    """

    objective: float  # F(L), in float64
    lower_bound: float  # proved: no L has a lower objective
    gap: float  # (objective − lower_bound) / objective
    status: str
    tol: float
    lam_l: float
    lam_s: float
    penalty: str
    epsilon: float | None  # of `pcp`
    solver: str  # what ran, such as "split+admm"
    failure_probability: float  # of the bound; 0 unless a randomised norm bound was used
    resumed_from: int  # the iteration that a checkpoint or a lost worker made the solve go on from
    shape: tuple[int, int]  # of the whole of X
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
        return len(self.s)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def iterations(self) -> int:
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
        rows = positions(form, rows)
        matrix = matrix_of(self, part, rows)
        if labels and not (part == "sparse" and self._contents.facts["measurements"]) and not is_sparse(matrix):
            return form.labelled(matrix, rows)
        return matrix if form.flat else form.folded(matrix, rows)

    def low_rank(self, rows: Any = ALL, *, labels: bool = False) -> Any:
        """L, or some of its rows, in float64. It has a value for every missing entry."""
        return self._shaped("low_rank", rows, labels)

    def sparse(self, rows: Any = ALL, *, labels: bool = False) -> Any:
        """S, or some of its rows, in float64. It is zero at every missing entry.

        With linear measurements, S is a vector with an entry for each. With unstored="missing" it is a CSR array.
        """
        return self._shaped("sparse", rows, labels)

    def outliers(self) -> Any:
        """The outliers."""
        form = self._contents.form

        def listed(run: slice) -> Listing:
            outlying, sparse = outlying_entries(self, run)
            at, low_rank = np.nonzero(outlying), matrix_of(self, "low_rank", run)
            return at, {"expected": in_units(form, low_rank, run)[at], "sparse": in_units(form, sparse, run)[at]}

        return entries_frame(listed, "sparse", form, (self.U.shape[0], self.shape[1]))

    def like_input(self, part: Any) -> Any:
        """A whole part, such as `low_rank()`, as the kind of object that X was, with its labels.

        Those of a loaded result come as an xarray.DataArray.
        """
        return self._contents.form.dressed(part)

    def summary(self) -> dict[str, Any]:
        """The scalar fields, as `--json` prints them."""
        derived = {name: getattr(self, name) for name in ("converged", "rank", "iterations", "message")}
        return {**{k: v for k, v in self._contents.facts.items() if k != "history"}, **derived}

    def save(self, path: str | os.PathLike[str], *, force: bool = False) -> None:
        """Write a Zarr store that `load` opens without X. Under MPI every rank must call this."""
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
