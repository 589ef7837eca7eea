"""Preconditioned L-BFGS on the pair (U, V), in its vector-free form.

The two-loop recursion runs on a few inner products, so the long vectors are only ever combined and
multiplied, a cache-sized run of rows at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..kernels.protocols import Array
from ..model.problem import Problem
from .snapshot import Resumable, Sharded, Snapshot

TRIALS, STRETCHES = 12, 4  # of a line search, and those among them that may lengthen the step
DECREASE, STEEP = 1e-4, 0.95  # Wolfe's conditions, as shares of the first slope
SHORTER, SHORTEST, OVERFLOWED, LONGER = 0.5, 0.1, 0.01, 4.0  # factors by which a trial's length changes
FLAT, BOLDEST = 1e-6, 1e3  # a curvature, over the slope, that teaches nothing; the most that γ grows at once


class Point(NamedTuple):
    value: float
    noise: float  # differences in value below this are rounding
    preconditioners: tuple[np.ndarray, np.ndarray]  # k×k; they multiply the blocks from the right


Evaluate = Callable[[Array, np.ndarray], Point]


class Lbfgs(Resumable):
    """Moves U (sharded, on the device) and V (replicated, on the host) in place.

    `evaluate(gU, gV)` writes the gradients at U and V. With memory 0 this is the Barzilai-Borwein method.
    """

    STATE = "gamma", "order", "sy", "sg"

    def __init__(
        self, problem: Problem, U: Array, V: np.ndarray, memory: int, gamma: float, evaluate: Evaluate
    ) -> None:
        self.problem, self.memory, self.gamma = problem, memory, gamma
        self.slots = max(memory, 1)
        self.blocks = problem.device.history(U, self.slots), problem.host.history(V, self.slots)
        self.order: list[int] = []  # slots in use, oldest first
        self.sy = np.zeros((self.slots, self.slots))  # sᵢᵀyⱼ, for i no newer than j
        self.sg = np.zeros(self.slots)
        self.point = evaluate(self.blocks[0].g, self.blocks[1].g)

    def snapshot(self) -> Snapshot:
        """With the steps s and the gradient changes y of both blocks."""
        of_u, of_v = self.blocks
        state = super().snapshot()
        for i in self.order:
            state[f"pair {i}"] = {"sU": Sharded(of_u.S[i]), "yU": Sharded(of_u.Y[i]), "sV": of_v.S[i], "yV": of_v.Y[i]}
        return state

    def restore(self, snapshot: Snapshot) -> None:
        super().restore(snapshot)
        of_u, of_v = self.blocks
        for i in self.order:
            pair = snapshot[f"pair {i}"]
            of_u.S[i], of_u.Y[i], of_v.S[i], of_v.Y[i] = pair["sU"].rows, pair["yU"].rows, pair["sV"], pair["yV"]

    def _dot(self, on_device: Array, on_host: np.ndarray) -> list[float]:
        """Finish inner products over both blocks. V counts once, and all ranks get the same bits."""
        share = self.problem.device.download(on_device)
        return self.problem.comm.allreduce(share if self.problem.comm.rank else share + on_host).tolist()

    def _direction(self, slot: int) -> float:
        """Step along the L-BFGS direction, and return the slope along that step."""
        order, sy = self.order if self.memory else [], self.sy
        newest = self.order[-1] if self.order else -1
        alpha, weights = np.zeros(len(order)), np.zeros(len(order))
        for age, i in reversed(list(enumerate(order))):
            alpha[i] = (self.sg[i] - sum(alpha[j] * sy[i, j] for j in order[age + 1 :])) / sy[i, i]
        pairs = zip(self.blocks, self.point.preconditioners, strict=True)
        *yr, gr, yPy = self._dot(*(block.precondition(alpha, P, newest) for block, P in pairs))
        if newest >= 0 and yPy > 0:
            self.gamma = min(float(sy[newest, newest]) / yPy, BOLDEST * self.gamma)
        for age, i in enumerate(order):
            weights[i] = alpha[i] - (self.gamma * yr[i] + sum(weights[j] * sy[j, i] for j in order[:age])) / sy[i, i]
        for block in self.blocks:
            block.advance(self.gamma, weights, slot)
        return -float(self.gamma * gr + sum(weights[i] * self.sg[i] for i in order))

    def step(self, evaluate: Evaluate) -> float:
        """One iteration. Returns the decrease, or 0 if no step along the direction helps."""
        slot = len(self.order) if len(self.order) < self.slots else self.order[0]
        slope = self._direction(slot)
        self.order = [i for i in self.order if i != slot] + [slot]
        first, second = self.blocks
        for trial in range(TRIALS if slope < 0 else 0):
            point = evaluate(first.spare, second.spare)
            sg = self._dot(*(block.compare(len(self.order), slot) for block in self.blocks))
            rise = point.value - self.point.value
            if abs(rise) <= point.noise:  # the slopes still tell what the values cannot
                rise = 0.5 * (slope + sg[slot])
            if not rise <= DECREASE * slope:
                factor = min(SHORTER, max(SHORTEST, 0.5 * slope / (slope - rise))) if np.isfinite(rise) else OVERFLOWED
            elif sg[slot] < STEEP * slope and trial < STRETCHES:
                factor = LONGER  # still as steep as before, as on the straight part of the Huber loss
            else:
                self._accept(point, sg, slope, slot)
                return -rise
            slope *= factor
            if len(self.order) == 1:
                self.gamma *= factor
            for block in self.blocks:
                block.stretch(factor, slot)
        for block in self.blocks:
            block.stretch(0.0, slot)
        self.order = []
        return 0.0

    def steep_rows(self, weights_u: np.ndarray, weights_v: np.ndarray) -> int:
        """How many rows of the gradient have a weighted sum of squares above 1."""
        return int(self._dot(self.blocks[0].steep_rows(weights_u), self.blocks[1].steep_rows(weights_v))[0])

    def _accept(self, point: Point, sg: list[Any], slope: float, slot: int) -> None:
        self.point, self.sg[slot] = point, slope
        count = len(sg)
        self.sy[:count, slot] = sg - self.sg[:count]
        self.sg[:count] = sg
        if self.sy[slot, slot] <= FLAT * -slope:
            self.order = []  # no curvature to learn from
        for block in self.blocks:
            block.g, block.spare = block.spare, block.g
