"""minimise λ_L‖L‖_* + φ(L), as one rank sees it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..kernels.convex.shard import Shard
from ..kernels.devices.cpu import Cpu
from ..kernels.protocols import Array
from .comm import Communicator
from .summary import DataSummary
from .tuning import Lambda as Lambda
from .tuning import Tuner

T = TypeVar("T")


class Audit(NamedTuple):
    """Sums over X for a primal L and a dual Z. See `Loss.audit`."""

    zz: float
    loss: float
    loss_far: float
    zr: float
    zr_far: float
    conjugate: float
    alignment: np.ndarray  # uᵢᵀZvᵢ for each singular triplet of L
    norm: float  # an upper bound on ‖Z‖₂


class Problem:
    exact_fit = False  # whether L + S = X is asked for
    splits = True  # whether φ has the cheap proximal step that ADMM needs
    hands_over = True  # whether Split-SPCP may leave the bound, or the rest of the solve, to ADMM

    def __init__(
        self,
        shard: Shard,
        comm: Communicator,
        host: Cpu,
        data: DataSummary,
        weights: Lambda,
        lam_l: float | None,
        lam_s: float | None,
        seed: Any = 0,
    ) -> None:
        """`weights` are λ_L and λ_S for a noise level of 1; they supply any λ that is not given."""
        self.shard, self.comm, self.host, self.data = shard, comm, host, data
        self.device, self.xp = shard.device, shard.xp
        self.m, self.n = data.m, shard.n
        self.rng = np.random.default_rng(seed)
        self.failure_probability = 0.0
        self.splits = self.splits and not shard.rows.sparse
        floor = max(1e-6 * data.spread, 1e-10 * abs(data.level))
        self.tuner = Tuner(max(0.3 * data.spread, floor), floor, data.observed, lam_l is None and lam_s is None)
        level = lam_l / weights.l if lam_l else lam_s / weights.s if lam_s else self.tuner.level
        self.lam = Lambda(lam_l or level * weights.l, lam_s or level * weights.s)

    @property
    def reach(self) -> float:
        """Residuals count towards the tamed objective up to this size."""
        return max(10 * self.data.spread, self.data.bulk, 2 * self.lam.s)

    @property
    def observed_share(self) -> float:
        return min(1.0, self.data.observed / (self.m * self.n))

    @property
    def plain(self) -> bool:
        """Whether this is the l1 problem on dense rows, of which some rows make a problem of the same kind."""
        return type(self) is Problem and self.splits and self.shard.loss is self.device.huber

    @property
    def settled(self) -> bool:
        """Whether the objective is fixed, so that a certificate means something."""
        return not self.tuner.active

    def retune(self, zz: float, steady: bool) -> None:
        """Move λ, given ‖Z‖² and whether L has caught up with the last move."""
        factor, self.tuner = self.comm.decide(lambda: (self.tuner.update(zz, steady), self.tuner))
        self.rescale(factor)

    def rescale(self, factor: float) -> None:
        self.tuner.level *= factor
        self.lam = self.lam.times(factor)

    def move_to(self, lam_s: float) -> None:
        """Rescale both λ so that λ_S is this, or else rests on its floor."""
        self.rescale(max(lam_s / self.lam.s, self.tuner.floor / self.tuner.level))

    def follow(self, yy: float) -> float:
        """A constrained problem steers λ by ADMM's ‖Y‖². Returns the factor by which it moved."""
        return 1.0

    def stated(self, objective: float) -> float:
        """A solver's objective, in the units of the user's problem."""
        return objective

    def facts(self, U: Array, s: np.ndarray, V: np.ndarray) -> dict[str, Any]:
        """The parameters as the user states them, for the result."""
        return {"lam_l": self.lam.l, "lam_s": self.lam.s}

    def tame(self, s: np.ndarray) -> np.ndarray:
        """Singular values, capped so that an offset in X cannot inflate them."""
        return np.minimum(s, 0.5 * self.reach * math.sqrt(self.m * self.n))

    def score(self, U: Array, s: np.ndarray, V: np.ndarray, audit: Audit) -> list[tuple[float, float]]:
        """(objective, dual value) of the problem, and of the tamed problem that has the same Z."""
        theta = min(1.0, self.lam.l / audit.norm) if audit.norm else 1.0
        pairs = []
        for values, loss, zr in (
            (s, audit.loss + audit.loss_far, audit.zr + audit.zr_far),
            (self.tame(s), audit.loss, audit.zr),
        ):
            linear = float(values @ audit.alignment) + zr - audit.conjugate
            best = min(theta, max(0.0, linear / audit.zz)) if audit.zz else 0.0
            pairs.append((self.lam.l * float(values.sum()) + loss, best * linear - 0.5 * best**2 * audit.zz))
        return pairs

    def total(self, *shares: Array) -> list[np.ndarray]:
        return self.comm.total(self.device, *shares)

    def factorise(self, compute: Callable[[], T], order: int) -> T:
        """A dense factorisation of a matrix of this order: rank 0 does it and the others get a copy."""
        with self.comm.meter.section("svd"), self.host.all_cores("scipy") if order > 400 else nullcontext():
            return self.comm.decide(compute)

    def precision(self, noise: float, tol: float = 1e-4) -> Any:
        """float32 if its rounding, amplified by `noise`, stays clear of `tol`.

        A tighter solve starts there too, and goes on in float64 when it has come this far.
        """
        in_range = self.data.spread > 1e-9 and self.lam.s > 1e-12 and max(self.data.largest, self.lam.l) < 1e14
        allowed = 3 * max(tol, 1e-4)
        return np.float32 if in_range and 6e-8 * noise <= allowed else np.float64

    def has_room(self, device_bytes: float, host_bytes: float = 0) -> bool:
        """Whether every rank can allocate this much and keep a margin."""
        if self.device is self.host:
            device_bytes = host_bytes = device_bytes + host_bytes
        fits = device_bytes < 1e7 or device_bytes < 0.7 * self.device.free_memory()
        return all(self.comm.gather(fits and (host_bytes < 1e7 or host_bytes < 0.7 * self.host.free_memory())))
