"""`load`."""

import os

from ..formats.store import Store
from .result import Result


def load(path: str | os.PathLike[str]) -> Result:
    """Open a saved result. It needs no X. The factors are read now, and S when it is asked for."""
    store = Store(path)
    U, s, Vt = map(store.whole, ("U", "s", "Vt"))
    return Result(U, s, Vt, dict(store.attributes["result"]), store.lazy("S").__getitem__)
