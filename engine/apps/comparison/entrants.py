"""Everything that can be raced, as steps of one kind. To add a method, write its generator and name it in ENTRANTS."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...kernels.compiler.preparation import working_clock
from ...kernels.protocols import Array
from ...kernels.rows import Rows, on_host
from ...model.comm import Communicator
from ...model.factors import Factors, exact, from_any
from ...model.problem import Problem
from ...runtimes.fitting import fit_rows
from ...runtimes.job import Job
from ...runtimes.layout import host_values
from ...solvers.course import SOLVERS, course
from ...solvers.start import orthonormal
from .reference import Reference
from .rivals import RIVALS, SHARDED_RIVALS, Given
from .stopwatch import interrupted_after

DENSE_BYTES = 12 * 8  # for each entry of X: the rivals in plain NumPy hold many dense arrays
# Past any usual target, so that no time goes into a bound; yet not so tight that ADMM takes its slow, exact way.
AIM = 1e-8
ALIKE = 1e-5  # of V: ranks on unlike processors may round this far apart
RESOLVED = 1e-14  # of the largest eigenvalue of LᵀL: a smaller one is rounding
# A step's own estimate of its error may be this many times too high. Split-SPCP's ½(‖U‖² + ‖V‖²) exceeds ‖L‖_*.
SLACK = {"split": 3.0}


class Course(NamedTuple):
    """What an entrant is given."""

    problem: Problem
    job: Job
    reference: Reference
    rows: Rows  # as the user sees X. The problem has its transpose if it is wide
    left: Callable[[], float]  # seconds, by this rank's clock


class Lap(NamedTuple):
    """One iteration. Its functions are valid until the next one."""

    factors: Callable[[], Factors] | None = None  # exact ones, of the problem as it is solved
    as_given: tuple[np.ndarray, np.ndarray] | None = None  # or U and V of L = UVᵀ, as the user sees X
    estimate: float | None = None  # of the objective, if the method has one for free
    slack: float = 1.0
    final: bool = False
    facts: dict[str, Any] | None = None  # for the run's record


class Entrant(NamedTuple):
    laps: Callable[[Course], Iterator[Lap]]
    on_objective: bool = False  # whether it minimises the convex objective. The others are timed to their own end
    dense: bool = False  # whether it is plain NumPy, in one process
    needs_reference: bool = True


def _ours(name: str, given: Course) -> Iterator[Lap]:
    problem = given.problem
    problem.hands_over = name == "auto"
    for step in course(problem, replace(given.job.settings, solver=name, tol=AIM), None):
        factors = partial(lambda step: exact(problem, step.factors()), step)
        slack = SLACK.get(step.solver, 1.0)
        yield Lap(factors, None, step.objective, slack, final=bool(step.stuck), facts={"last_step": step.solver})
        del step, factors  # they refer to arrays that the next step replaces


def _from_factors(problem: Problem, U: Array, V: np.ndarray) -> Lap:
    return Lap(lambda: from_any(problem, U, V.astype(float)))


def _sharded(name: str, given: Course) -> Iterator[Lap]:
    problem, told = given.problem, given.reference
    for U, V in SHARDED_RIVALS[name](problem, max(1, told.rank), told.outlier_share):
        yield _from_factors(problem, U, V)


def _from_matrix(problem: Problem, L: np.ndarray) -> Factors:
    squares, V = np.linalg.eigh(L.T @ L)  # in this basis the columns are nearly orthogonal
    V = V[:, squares > RESOLVED * squares[-1]]
    return from_any(problem, problem.device.upload(L @ V), V)


def _dense(name: str, given: Course) -> Iterator[Lap]:
    problem, shard, told = given.problem, given.problem.shard, given.reference
    if not problem.has_room(0, DENSE_BYTES * problem.m * problem.n):
        raise MemoryError(f"{name} needs about {DENSE_BYTES * problem.m * problem.n / 1e9:.1f} GB of memory")
    X = problem.device.download(shard.values(shard.tiles.read(slice(0, shard.m))))
    seen = X == X
    X[~seen] = 0
    sizes = told.rank, round(told.outlier_share * problem.data.observed), told.nuclear_norm, told.l1_norm
    steps = RIVALS[name](Given(X, seen, problem.lam.l, problem.lam.s, *sizes, problem.comm.meter, left=given.left))
    while True:
        with problem.host.all_cores(), problem.comm.meter.section("kernels"), interrupted_after(given.left()):
            L = next(steps, None)
        if L is None:
            return
        yield Lap(partial(_from_matrix, problem, L))


def _fit(given: Course) -> Iterator[Lap]:
    # Its last pass follows the sweep in which the time ran out, so none of its sums may end it.
    comm = Communicator(given.problem.comm.link)
    comm.meter = given.problem.comm.meter
    U, _, s, Vt, _, facts, *_ = fit_rows(given.rows, comm, given.job, lambda _: None, working_clock)
    found = {"passes": facts["passes"], "outlier_share": facts["outlier_share"]}
    found |= {"ended": "time limit"} if facts["status"] == "time_limit" else {}
    yield Lap(as_given=(U, Vt.T * s), final=True, facts=found)


def _tsqr(given: Course) -> Iterator[Lap]:
    """The QR factorisation of X alone, with zeros in its gaps."""
    problem, shard = given.problem, given.problem.shard
    tile = shard.tiles.read(slice(0, shard.m))
    whole = problem.data.observed == problem.m * problem.n and tile.x.dtype.kind == "f"
    orthonormal(problem, tile.x if whole else problem.xp.nan_to_num(shard.values(tile)), given.job.settings.qr)
    yield Lap(final=True, facts={"passes": 1})


def _checked(problem: Problem, yielded: Any) -> tuple[np.ndarray, np.ndarray]:
    if not (isinstance(yielded, tuple | list) and len(yielded) == 2):
        raise TypeError(f"a solver must yield the pair (U, V), not {type(yielded).__name__}")
    U, V = map(on_host, yielded)
    if U.ndim != 2 or V.ndim != 2 or U.shape != (problem.shard.m, V.shape[1]) or len(V) != problem.n:
        wanted = f"({problem.shard.m}, k) and ({problem.n}, k)"
        raise ValueError(f"a solver must yield U and V of shapes {wanted}, not {U.shape} and {V.shape}")
    if not (np.isfinite(U).all() and np.isfinite(V).all()):
        raise ValueError("the solver has diverged: it yielded NaN or infinite values")
    return U, V


def _own(solver: Callable[..., Iterator[Any]], given: Course) -> Iterator[Lap]:
    problem, comm = given.problem, given.problem.comm
    X = host_values(problem.shard.rows, slice(0, problem.shard.m))
    X = X.astype(np.result_type(X.dtype, np.float32), copy=False).view()
    X.flags.writeable = False  # later runs use the same rows

    def total(array: Any) -> Any:
        return comm.total(problem.host, np.asarray(array))[0][()]

    def factors(yielded: Any) -> Factors:
        U, V = comm.together(lambda: _checked(problem, yielded))
        first = comm.broadcast(V)
        if any(comm.gather(V.shape != first.shape or np.linalg.norm(V - first) > ALIKE * np.linalg.norm(first))):
            raise ValueError("V differs between the ranks; whatever V depends on must be added up with `total`")
        return from_any(problem, problem.device.upload(U, np.float64), V.astype(float))

    steps, finished, unmetered = solver(X, *problem.lam, total), object(), Communicator(comm.link)
    while True:
        with problem.host.all_cores(), comm.meter.section("kernels"):
            try:
                yielded = next(steps, finished)
            except SystemExit as error:  # it would end a Dask worker that is not ours
                raise RuntimeError(f"the solver called sys.exit({error.code}); it should return") from error
        if len(set(unmetered.gather(yielded is finished))) > 1:
            raise ValueError("the solver has returned on some ranks only; decide when to stop from sums by `total`")
        if yielded is finished:
            return
        yield Lap(partial(factors, yielded))


def own_entrant(solver: Callable[..., Iterator[Any]]) -> Entrant:
    """A researcher's generator of (U, V), which takes this rank's rows, λ_L, λ_S and a sum over the ranks."""
    return Entrant(partial(_own, solver), on_objective=True)


ENTRANTS: dict[str, Entrant] = {
    **{name: Entrant(partial(_ours, name), on_objective=True) for name in SOLVERS},
    **{name: Entrant(partial(_sharded, name)) for name in SHARDED_RIVALS},
    **{name: Entrant(partial(_dense, name), name in ("maxqn", "fw-t"), dense=True) for name in RIVALS},
    "fit": Entrant(_fit, needs_reference=False),
    "tsqr": Entrant(_tsqr, needs_reference=False),
}
