"""What the driver asks of a solver. Every rank runs the same solver and takes the same branches."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..model.certificate import Proof
from ..model.factors import Factors
from ..model.problem import Problem
from .snapshot import Snapshot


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
    """One iteration. Its functions are valid until the next one, and only `prove` changes the solver's state."""

    solver: str
    objective: float  # an estimate, in the working precision
    rank: int
    factors: Callable[[], Factors]
    prove: Callable[[], Proof]  # L, with the best bound that the solver has to hand
    snapshot: Callable[[], Snapshot]  # what the solver needs beside L to go on. Its "stage" says whose it is
    ripe: bool = False  # a proof is now worth its cost
    stuck: str | None = None  # why more steps will not help: a status
