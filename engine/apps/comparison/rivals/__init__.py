"""Rivals, written from their published mathematics, for comparison only. Internal.

The paper's are generators that yield L after every iteration, in one process, with plain NumPy. The later ones run on
the shard and the communicator, are told the rank and the share of outliers, and yield (U, V).
"""

from collections.abc import Callable, Iterator

import numpy as np

from ....kernels.protocols import Array
from ....model.problem import Problem
from .accaltproj import accaltproj
from .common import Given
from .fpcp import fpcp
from .fwt import fwt
from .godec import godec
from .ialm import ialm
from .lmafit import lmafit
from .maxqn import maxqn
from .scaledgd import scaledgd

SHARDED_RIVALS: dict[str, Callable[[Problem, int, float], Iterator[tuple[Array, np.ndarray]]]] = {
    "scaledgd": scaledgd,
    "accaltproj": accaltproj,
}
RIVALS: dict[str, Callable[[Given], Iterator[np.ndarray]]] = {
    "ialm": ialm,
    "godec": godec,
    "fpcp": fpcp,
    "lmafit": lmafit,
    "maxqn": maxqn,
    "fw-t": fwt,
}
