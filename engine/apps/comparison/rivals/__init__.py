"""The paper's other rivals, written from their published mathematics, for comparison only. Internal.

Each is a generator that yields L after every iteration, in one process, with plain NumPy.
"""

from collections.abc import Callable, Iterator

import numpy as np

from .common import Given
from .fpcp import fpcp
from .fwt import fwt
from .godec import godec
from .ialm import ialm
from .lmafit import lmafit
from .maxqn import maxqn

RIVALS: dict[str, Callable[[Given], Iterator[np.ndarray]]] = {
    "ialm": ialm,
    "godec": godec,
    "fpcp": fpcp,
    "lmafit": lmafit,
    "maxqn": maxqn,
    "fw-t": fwt,
}
