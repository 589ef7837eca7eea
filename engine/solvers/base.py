"""What the driver asks of a solver. Every rank runs the same solver and takes the same branches."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

from ..model.certificate import Proof
from ..model.factors import Factors
from ..model.problem import Problem


@dataclass(frozen=True)
class Settings:
    solver: str = "auto"
    tol: float = 1e-4
    rank: int | None = None
    max_rank: int | None = None
    max_iter: int = 5000
    time_limit: float | None = None
    init: str = "rsvd"
    precondition: bool = True
    memory: int = 2
    qr: str = "tsqr"

    def rank_cap(self, problem: Problem) -> int:
        return min(problem.m, problem.n, self.max_rank or problem.n)


class Step(NamedTuple):
    objective: float  # an estimate, in the working precision
    rank: int
    ripe: bool = False  # a certificate is now worth its cost
    stuck: str | None = None  # why more steps will not help: a status


class Solver(Protocol):
    name: str
    problem: Problem
    tunes: ClassVar[bool]  # whether it can choose λ as it goes

    def __init__(self, problem: Problem, settings: Settings, start: Factors | None) -> None: ...

    def step(self) -> Step: ...

    def factors(self) -> Factors:
        """The current L. Asking does not change the course of the solve."""

    def prove(self) -> Proof:
        """The current L with the best bound that this solver has to hand."""


def pass_cost(problem: Problem, k: int) -> float:
    """One L-BFGS iteration on one rank, in float32 flops, with memory traffic counted as flops."""
    m, n = problem.m / problem.comm.size, problem.n
    return m * n * (6 * k + 100) + (m + n) * k * (5 * k + 600) + 5e7


def admm_cost(problem: Problem, k: int) -> float:
    """One ADMM step, likewise. The eigenproblem does not shrink with more ranks."""
    m, n = problem.m / problem.comm.size, problem.n
    return m * n * (n + 4 * k + 300) + n * n * (15 * n + 1.5e4) + 5e7
