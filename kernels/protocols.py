"""What a shard needs of a device and of a loss."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

if TYPE_CHECKING:
    from .history import History

Array = Any  # a NumPy or CuPy array, on the shard's device
Sums = tuple[Array, ...]  # per-tile results, added up in float64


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


class Loss(Protocol):
    """The entrywise work on a tile: φ, its gradient −Z, and what ADMM and the certificate need.

    With R = X − L, a "tamed" value has R clipped to ±reach, so that no outlier can inflate it.
    """

    whole: bool  # couples rows, so the shard must be a single tile

    def residual(self, tile: Tile, L: Array, lam: float, reach: float) -> Array:
        """Overwrite L with Z. Return [‖Z‖², tamed φ, φ − tamed φ]."""

    def multiplier(self, tile: Tile, A: Array, out: Array, lam: float, gain: float, a: float, b: float) -> None:
        """out = a·A + b·Y, where Y = gain·(T − prox of r/gain at T) and T = X − A."""

    def admm(self, tile: Tile, A: Array, L: Array, w: Weights, new: Weights, relax: float, reach: float) -> Array:
        """Advance A towards L, restate it for the `new` weights, and overwrite L with A + 2Y/ρ.

        Return the sums of `residual`, then ‖L + E − X‖², ‖Y‖² and ‖ΔY‖².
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
    xp: Any  # the array library
    huber: Loss  # the fused l1 kernels

    def active(self) -> AbstractContextManager[Any]:
        """The context in which all work on this device runs."""

    def all_cores(self) -> AbstractContextManager[Any]:
        """Lets the host's BLAS use every allowed core, for one large factorisation."""

    def free_memory(self) -> int: ...

    def hold(self, rows: Any, whole: bool) -> Tiles: ...

    def upload(self, array: Any, dtype: Any = None) -> Array: ...

    def download(self, array: Array) -> np.ndarray: ...

    def matmul(self, A: Array, B: Array, out: Array = None, symmetric: bool = False) -> Array: ...

    def history(self, x: Array, memory: int) -> "History": ...

    def scratch(self, slot: int, shape: tuple[int, int], dtype: Any) -> Array:
        """A buffer that the calling thread may use until it asks for the same slot again."""

    def spans(self, m: int, n: int, width: int = 0, entries: int = ...) -> Sequence[slice]:
        """Tiles for m rows of n entries that meet a matrix of `width` columns. Never empty."""

    def sweep(self, work: Callable[[slice], Sums], spans: Sequence[slice]) -> Sums:
        """Run `work` on every span and add up what it returns, in an order that never varies."""
