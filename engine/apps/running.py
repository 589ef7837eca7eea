"""`fit` and `decompose` for an application, on whichever runtime the user chose, with the whole answer back here."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..api.answers.base import contents_of
from ..api.answers.fit import Fit
from ..api.answers.fit_contents import FitContents
from ..api.answers.fit_store import Entries
from ..api.convex import decompose
from ..api.fit import OPTIONS, run_fit
from ..api.result import Result, contents_of_result
from ..data.forms import Form
from ..data.input import admit
from ..kernels.rows import Block, Rows
from ..model.comm import Communicator
from ..runtimes.devices import own_share
from ..runtimes.job import describe
from ..runtimes.local import communicator
from ..runtimes.parts import Formula, Part, Shrinkage, Stored

T = TypeVar("T")
CONVEX_OPTIONS = {"lam_l", "lam_s", "penalty", "solver", "tol"}  # a fit has none of these
_OF_A_PROOF = "objective lower_bound gap tol penalty epsilon threshold lam_l lam_s failure_probability measurements"


def facts_of(answer: Any) -> dict[str, Any]:
    """The same keys for a fit as for a result. Those of the proof are None."""
    if isinstance(answer, Result):
        return answer.summary()
    alike = {"converged": answer.status == "settled", "iterations": answer.passes, "solver": "fit", "resumed_from": 0}
    return {**dict.fromkeys(_OF_A_PROOF.split()), **alike, **answer.summary()}


def _fit(X: Any, comm: Any = None, client: Any = None, progress: bool = False, **options: Any) -> Fit:
    """Without its warnings: an application says in its own terms what is amiss."""
    job = describe(**{name: value for name, value in options.items() if name in OPTIONS})
    return run_fit(admit(X), job, None, progress, comm, client)


def _row_arrays(answer: Any) -> list[Any]:
    """What is spread over the ranks or the workers."""
    if isinstance(answer, Fit):
        return [answer.U, contents_of(answer).fitted.parameters]
    return [answer.U] if answer.penalty == "L1()" else [answer.U, answer.sparse()]


def _whole(X: np.ndarray, answer: Any, U: np.ndarray, other: Any = None) -> Any:
    if answer.status == "interrupted":
        raise KeyboardInterrupt
    if isinstance(answer, Fit):
        fitted = contents_of(answer).fitted._replace(U=U, parameters=other)
        return Fit(FitContents(fitted, Entries(Rows([Block(0, X)])), Form(X.shape)))
    lazy = Part(Formula(Shrinkage(answer.s[:, None] * answer.Vt, answer.lam_s), "sparse"), Rows([Block(0, X)]), (U,))
    return Result(U, answer.s, answer.Vt, contents_of_result(answer).facts, lazy if other is None else Stored(other))


_METHODS: dict[str, Callable[..., Any]] = {"fit": _fit, "decompose": decompose}


class Engine:
    """In this process, or on Dask if `fixed` holds a client. Options in `fixed` override a call's."""

    def __init__(self, **fixed: Any) -> None:
        self.fixed = fixed

    @property
    def convex(self) -> bool:
        """Whether the user has named a convex problem, which is then what an application solves."""
        return bool(CONVEX_OPTIONS & set(self.fixed))

    def _run(self, method: str, X: np.ndarray, options: dict[str, Any]) -> Any:
        answer = _METHODS[method](X, **{**options, **self.fixed})
        return _whole(X, answer, *map(np.asarray, _row_arrays(answer)))

    def fit(self, X: np.ndarray, **options: Any) -> Fit:
        return self._run("fit", X, options)

    def decompose(self, X: np.ndarray, **options: Any) -> Result:
        return self._run("decompose", X, options)


def _shared(ranks: Communicator, method: str, options: dict[str, Any], X: Any = None) -> Any:
    """Rank 0 deals out the rows of X, and gets the answer."""
    m, n = ranks.broadcast(X.shape if ranks.rank == 0 else (0, 0))
    spans = ranks.gather(own_share(m, n, options.get("device"), options.get("threads"), ranks))
    for to in range(1, ranks.size if ranks.rank == 0 else 0):
        ranks.send(X[spans[to]], to)
    answer = _METHODS[method](ranks.receive(0) if ranks.rank else X[spans[0]], comm=ranks, **options)
    if ranks.rank:
        for part in _row_arrays(answer):
            ranks.send(part, 0)
        return None
    return _whole(
        X, answer, *(np.vstack([part, *map(ranks.receive, range(1, ranks.size))]) for part in _row_arrays(answer))
    )


class _Leader(Engine):
    def __init__(self, ranks: Communicator, **fixed: Any) -> None:
        super().__init__(**fixed)
        self.ranks = ranks

    def _run(self, method: str, X: np.ndarray, options: dict[str, Any]) -> Any:
        return _shared(self.ranks, *self.ranks.broadcast((method, {**options, **self.fixed})), X)


def lead(application: Callable[[Engine], T], comm: Any, **fixed: Any) -> T | None:
    """Run `application`. Under MPI only rank 0 does, and the other ranks lend it their cores."""
    if comm is None:
        return application(Engine(**fixed))
    with communicator(comm) as ranks:
        if ranks.rank == 0:
            outcome = application(_Leader(ranks, **fixed))
            ranks.broadcast(None)
            return outcome
        order: Any
        while order := ranks.broadcast(None):
            _shared(ranks, *order)
    return None
