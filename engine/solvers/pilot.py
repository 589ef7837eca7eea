"""Split-SPCP on a sample of rows, in one process."""

from typing import Any

import numpy as np

from ..kernels.cpu import Cpu
from ..kernels.rows import Block, Rows
from ..model.comm import Communicator
from ..model.factors import Factors
from ..model.problem import Problem
from ..model.survey import survey
from .base import Settings
from .split import Split

ROUGH_STEPS = 9


def rough_factors(Y: np.ndarray, host: Cpu, lam_l: float, lam_s: float, cap: int, seed: Any) -> Factors:
    comm = Communicator()
    shard = host.shard(Rows([Block(0, Y)]))
    problem = Problem(shard, comm, host, survey(shard, comm, False), (1, 1), lam_l, lam_s, seed)
    solver = Split(problem, Settings(tol=1e-2, max_rank=cap), None)
    for _ in range(ROUGH_STEPS):
        step = solver.step()
        if step.ripe or step.stuck:
            break
    return solver.factors()
