"""`load`."""

import os

from ..formats.stores import fits
from ..formats.stores.store import FIT, Store
from ..formats.stores.stored_form import read_form
from .fitted import Fit
from .result import Result


def load(path: str | os.PathLike[str]) -> Result | Fit:
    """Open a saved result or fit. It needs no X. The factors are read now, and the rest when it is asked for."""
    store = Store(path)
    facts = dict(store.attributes["fit" if store.kind == FIT else "result"])
    form = read_form(store, tuple(facts["shape"]))
    if store.kind == FIT:
        return Fit(*fits.load(store), form)
    U, s, Vt = map(store.whole, ("U", "s", "Vt"))
    S = store.scattered("S", len(Vt.T)) if facts.get("scattered") else store.lazy("S")
    return Result(U, s, Vt, facts, S.__getitem__, form)
