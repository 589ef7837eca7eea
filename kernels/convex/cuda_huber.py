"""Launches the kernels of huber.cu. CuPy checks neither types nor strides, so this does."""

from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..protocols import Array, Tile, Weights, admm_scalars

BLOCK = 256
C_TYPES = {
    "uint8": "unsigned char",
    "int16": "short",
    "uint16": "unsigned short",
    "float32": "float",
    "float64": "double",
}


def source(data: str, real: str, masked: bool) -> str:
    """The CUDA source of one specialisation."""
    names = {"DATA": C_TYPES[data], "REAL": C_TYPES[real], "MASKED": int(masked), "BLOCK": BLOCK}
    head = "".join(f"#define {name} {value}\n" for name, value in names.items())
    return head + Path(__file__).with_name("huber.cu").read_text()


@cache
def _module(cupy: Any, data: str, real: str, masked: bool) -> Any:
    return cupy.RawModule(code=source(data, real, masked))


class CudaHuber:
    whole = False

    def __init__(self, cupy: Any, processors: int) -> None:
        self.cupy, self.most_blocks = cupy, 8 * processors

    def _launch(self, name: str, tile: Tile, arrays: list[Array], scalars: list[float], count: int) -> Any:
        cupy, real, masked = self.cupy, arrays[0].dtype, tile.mask is not None
        mask: Array = cupy.empty(1, dtype=bool) if tile.mask is None else tile.mask
        if not all(a.flags.c_contiguous for a in (tile.x, mask, *arrays)) or any(
            a.dtype != real or a.shape != tile.x.shape for a in arrays
        ):
            raise ValueError(f"the {name} kernel needs contiguous arrays of one shape and type")
        blocks = max(1, min(self.most_blocks, tile.x.size // (4 * BLOCK)))
        sums = [cupy.empty((blocks, count), dtype=np.float64)] if count else []
        kernel = _module(cupy, tile.x.dtype.name, real.name, masked).get_function(name)
        kernel((blocks,), (BLOCK,), (tile.x, mask, np.int64(tile.x.size), *arrays, *map(real.type, scalars), *sums))
        return sums[0].sum(axis=0) if count else None

    def residual(self, tile: Tile, L: Array, lam: float, reach: float) -> Array:
        return self._launch("residual", tile, [L], [lam, reach], 3)

    def multiplier(self, tile: Tile, A: Array, out: Array, lam: float, gain: float, a: float, b: float) -> None:
        self._launch("multiplier", tile, [A, out], [lam, gain, a, b], 0)

    def admm(self, tile: Tile, A: Array, L: Array, w: Weights, new: Weights, relax: float, reach: float) -> Array:
        return self._launch("admm", tile, [A, L], admm_scalars(w, new, relax, reach), 6)

    def audit(self, tile: Tile, L: Array, Z: Array, lam: float, reach: float) -> Array:
        return self._launch("audit", tile, [L, Z], [lam, reach], 6)
