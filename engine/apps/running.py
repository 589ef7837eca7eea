"""One solve for an application, on whichever runtime the user chose, with the whole answer back here."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..api.convex import decompose
from ..api.result import Result
from ..kernels.rows import Block, Rows
from ..model.comm import Communicator
from ..runtimes.devices import own_share
from ..runtimes.local import communicator
from ..runtimes.sparse import SparsePart, Stored

T = TypeVar("T")
Solve = Callable[..., Result]  # like `decompose`, with NumPy arrays in and out


def _gathered(X: np.ndarray, r: Result, U: np.ndarray, sparse: Callable[[], np.ndarray]) -> Result:
    if r.status == "interrupted":
        raise KeyboardInterrupt
    lazy = SparsePart(Rows([Block(0, X)]), U, r.s[:, None] * r.Vt, r.lam_s)
    return Result(U, r.s, r.Vt, r._facts, lazy if r.penalty == "L1()" else Stored(sparse()))


def solver(**fixed: Any) -> Solve:
    """In this process, or on Dask if `fixed` holds a client. Options in `fixed` override a call's."""

    def solve(X: np.ndarray, **options: Any) -> Result:
        r = decompose(X, **{**options, **fixed})
        return _gathered(X, r, np.asarray(r.U), lambda: np.asarray(r.sparse()))

    return solve


def _shared_solve(ranks: Communicator, options: dict[str, Any], X: Any = None, guess: Any = None) -> Any:
    """Rank 0 deals out the rows of X and of the guess, and gets the Result."""
    (m, n), small = ranks.broadcast((X.shape, guess and guess[1:]) if ranks.rank == 0 else ((0, 0), None))
    spans = ranks.gather(own_share(m, n, options.get("device"), options.get("threads"), ranks))

    def dealt(array: Any) -> np.ndarray:
        for to in range(1, ranks.size if ranks.rank == 0 else 0):
            ranks.send(array[spans[to]], to)
        return ranks.receive(0) if ranks.rank else array[spans[0]]

    r = decompose(dealt(X), warm_start=small and (dealt(guess and guess[0]), *small), comm=ranks, **options)
    parts = [r.U] if r.penalty == "L1()" else [r.U, r.sparse()]
    if ranks.rank:
        for part in parts:
            ranks.send(part, 0)
        return None
    whole = [np.vstack([part, *(ranks.receive(source) for source in range(1, ranks.size))]) for part in parts]
    return _gathered(X, r, whole[0], lambda: whole[1])


def lead(application: Callable[[Solve], T], comm: Any, **fixed: Any) -> T | None:
    """Run `application`. Under MPI only rank 0 does, and the other ranks lend it their cores."""
    if comm is None:
        return application(solver(**fixed))
    with communicator(comm) as ranks:

        def solve(X: np.ndarray, warm_start: Any = None, **options: Any) -> Result:
            return _shared_solve(ranks, ranks.broadcast({**options, **fixed}), X, warm_start)

        if ranks.rank == 0:
            outcome = application(solve)
            ranks.broadcast(None)
            return outcome
        options: Any
        while options := ranks.broadcast(None):
            _shared_solve(ranks, options)
    return None
