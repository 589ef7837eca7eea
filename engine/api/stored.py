"""`load`."""

import os

from ..formats.stores import fits, monitors
from ..formats.stores.store import APPLIED, FIT, MODEL, Store
from ..formats.stores.stored_form import read_form
from ..kernels.rows import Block, Rows, View
from ..runtimes.samples import Local
from .applied import Applied, Lens
from .fitted import Fit, ModelOnly
from .result import Result


def _applied(store: Store) -> Applied:
    facts = dict(store.attributes["applied"])
    form, (first, last) = read_form(store, tuple(facts.pop("shape"))), facts.pop("states")
    lens = Lens(monitors.load(store), store.whole("take"), store.whole("gain"))
    applied = Applied(lens, Local(Rows([Block(0, View(store.lazy("X")))])), form, first, stored=True)
    applied._facts, applied._scored = facts, (store.whole("abnormality"), last)
    return applied


def load(path: str | os.PathLike[str]) -> Result | Fit | Applied:
    """Open whatever `save` wrote. It needs no X. The factors are read now, and the rest when it is asked for."""
    store = Store(path)
    if store.kind in (MODEL, APPLIED):
        return ModelOnly(monitors.load(store)) if store.kind == MODEL else _applied(store)
    facts = dict(store.attributes["fit" if store.kind == FIT else "result"])
    form = read_form(store, tuple(facts["shape"]))
    if store.kind == FIT:
        return Fit(*fits.load(store), form)
    U, s, Vt = map(store.whole, ("U", "s", "Vt"))
    S = store.scattered("S", len(Vt.T)) if facts.get("scattered") else store.lazy("S")
    return Result(U, s, Vt, facts, S.__getitem__, form)
