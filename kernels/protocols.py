"""What a shard needs of a device and of a loss."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from enum import Enum, auto
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]  # on the shard's device. A GPU's is CuPy's, which follows NumPy's interface
Sums: TypeAlias = tuple[Array, ...]  # per-tile results, added up in float64


class Slot(Enum):
    """A thread's scratch buffers. What one holds lasts until the thread asks for it again."""

    TILE = auto()  # of L, Z or M
    IMAGE = auto()  # that tile times a small matrix
    LOW_RANK = auto()  # a tile of L beside it
    DUAL = auto()  # the certificate's Z
    ADDED = auto()
    PROJECTED = auto()
    PART = auto()  # a run's sums, in the working type
    WHOLES = auto()  # every run's, in float64
    LEFT = auto()  # padded operands
    RIGHT = auto()


class LossSums(NamedTuple):
    zz: float  # ‖Z‖²
    tamed: float  # φ, with each residual cut to ±reach
    far: float  # the rest of φ


class AdmmSums(NamedTuple):
    zz: float
    tamed: float
    far: float
    split: float  # ‖L + E − X‖²
    yy: float  # ‖Y‖²
    moved: float  # ‖ΔY‖²


class Tile(NamedTuple):
    """Consecutive rows of X as stored. An entry is missing if it is NaN or `mask` is False."""

    x: Array
    mask: Array | None
    rows: slice  # within the shard


class Weights(NamedTuple):
    """The ADMM multiplier of a state A is Y = clip(ρ/(1+ρ)·(X − A), ±lam), for the l1 penalty."""

    lam: float
    rho: float

    @property
    def gain(self) -> float:
        return self.rho / (1 + self.rho)


def admm_scalars(w: Weights, new: Weights, relax: float, reach: float) -> list[float]:
    """The ADMM kernel's scalars. The shift keeps E, and Y/lam, as they are when the weights change."""
    shift = 1 / w.rho - new.lam / w.lam / new.rho
    return [w.lam, w.gain, 1 / w.rho, new.lam, new.gain, 1 / new.rho, shift, relax, reach]


class Loss(Protocol):
    """The entrywise work on a tile: φ, its gradient −Z, and what ADMM and the certificate need.

    With R = X − L, a "tamed" value has R clipped to ±reach, so that no outlier can inflate it.
    """

    whole: bool  # couples rows, so the shard must be a single tile

    def residual(self, tile: Tile, L: Array, lam: float, reach: float) -> Array:
        """Overwrite L with Z. Return the `LossSums`, packed."""

    def multiplier(self, tile: Tile, A: Array, out: Array, lam: float, gain: float, a: float, b: float) -> None:
        """out = a·A + b·Y, where Y = gain·(T − prox of r/gain at T) and T = X − A."""

    def admm(self, tile: Tile, A: Array, L: Array, w: Weights, new: Weights, relax: float, reach: float) -> Array:
        """Advance A towards L, restate it for the `new` weights, and overwrite L with A + 2Y/ρ.

        Return the `AdmmSums`, packed.
        """

    def audit(self, tile: Tile, L: Array, Z: Array, lam: float, reach: float) -> Array:
        """Make Z feasible for the penalty r, in place.

        Return [‖Z‖², tamed φ, φ − tamed φ, ⟨Z, tamed R⟩, ⟨Z, R − tamed R⟩, r*(Z)].
        """


class Tiles(Protocol):
    """Rows of X, placed where a device can read them."""

    def read(self, rows: slice) -> Tile: ...


class Device(Protocol):
    name: str
    seconds: float  # spent in sweeps
    true_float32: bool  # whether a float32 product is sure to round as float32 does
    xp: Any  # the array library
    huber: Loss  # the fused l1 kernels

    def active(self) -> AbstractContextManager[Any]:
        """The context in which all work on this device runs."""

    def all_cores(self) -> AbstractContextManager[Any]:
        """Lets the host's BLAS use every allowed core, for one large factorisation."""

    def free_memory(self) -> int: ...

    def reserve(self, state: float, rows: Any, whole: bool) -> float:
        """Keeps so many bytes for a solver's state when it places these rows. Returns the least that the job needs
        here: that, the arrays of a pass, and the rows themselves if they must be held `whole`."""

    def hold(self, rows: Any, whole: bool) -> Tiles: ...

    def shard(self, rows: Any, loss: Loss | None = None) -> Any:
        """The `Shard` that suits this device and these rows."""

    def visit(self, rows: Any) -> Tiles:
        """Like `hold`, for rows that are read only a few times and are not worth a copy."""

    def entries(self, tile: Tile) -> Any:
        """The tile as an `entries.Dense`."""

    def row_update(self, model: Any) -> Any:
        """The `RowUpdate` of `fit` that suits this device, for a `RowModel`."""

    def upload(self, array: Any, dtype: Any = None) -> Array: ...

    def download(self, array: Array) -> np.ndarray: ...

    def matmul(self, A: Array, B: Array, out: Array | None = None, symmetric: bool = False) -> Array: ...

    def sampled(self, A: Array, B: Array, starts: Array, columns: Array) -> Array:
        """The entries of ABᵀ that a CSR array with this pattern stores."""

    def history(self, x: Array, memory: int) -> Any:
        """L-BFGS's `History` of x."""

    def scratch(self, slot: Slot, shape: tuple[int, int], dtype: Any) -> Array:
        """A buffer that the calling thread may use until it asks for the same slot again."""

    def spans(self, m: int, n: int, width: int = 0, entries: int = ...) -> Sequence[slice]:
        """Tiles for m rows of n entries that meet a matrix of `width` columns. Never empty."""

    def sweep(self, work: Callable[[slice], Sums], spans: Sequence[slice]) -> Sums:
        """Run `work` on every span and add up what it returns, in an order that never varies."""


class Host(Device, Protocol):
    """A CPU, whose threads the compiled passes use directly."""

    threads: int

    def deal(self, job: Callable[[int], None], count: int) -> None:
        """job(0) to job(count − 1), on whichever thread is free."""
