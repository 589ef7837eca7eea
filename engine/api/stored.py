"""`load`."""

import os
import time
from typing import Any

from ..data.places import place_of
from ..formats.output import folder_identity, is_being_replaced
from ..formats.stores import fits, monitors
from ..formats.stores.attributes import APPLIED, FIT, MODEL, interpreting
from ..formats.stores.store import Store
from ..formats.stores.stored_form import read_form
from ..kernels.rows import Block, Rows, View
from ..runtimes.samples import Local
from .applied import Applied, Lens
from .fitted import Fit, ModelOnly
from .result import Result

ATTEMPTS, PAUSE = 10, 0.05  # to read a store that is being replaced, and the seconds between two


def _applied(store: Store) -> Applied:
    facts = dict(store.attributes["applied"])
    form, (first, last) = read_form(store, tuple(facts.pop("shape"))), facts.pop("states")
    lens = Lens(monitors.load(store), store.whole("take"), store.whole("gain"))
    applied = Applied(lens, Local(Rows([Block(0, View(store.lazy("X")))])), form, first, stored=True)
    applied._facts, applied._scored = facts, (store.whole("abnormality"), last)
    return applied


def _answer(store: Store) -> Result | Fit | Applied:
    if store.kind in (MODEL, APPLIED):
        return ModelOnly(monitors.load(store)) if store.kind == MODEL else _applied(store)
    facts = dict(store.attributes["fit" if store.kind == FIT else "result"])
    form = read_form(store, tuple(facts["shape"]))
    if store.kind == FIT:
        return Fit(*fits.load(store), form)
    U, s, Vt = map(store.whole, ("U", "s", "Vt"))
    S = store.scattered("S", len(Vt.T)) if facts.get("scattered") else store.lazy("S")
    return Result(U, s, Vt, facts, S.__getitem__, form)


def load_with_store(path: Any) -> tuple[Result | Fit | Applied, Store]:
    """If another process replaces the store meanwhile, the new one is read, so that no answer is a mix of two."""
    place = place_of(path)
    for attempt in reversed(range(ATTEMPTS)):
        before = folder_identity(place)
        try:
            store = Store(place)
            with interpreting(store.path):
                answer = _answer(store)
            if store.is_at(store.path):
                return answer, store
        except (OSError, ValueError):
            if not attempt or not (is_being_replaced(place) or folder_identity(place) != before):
                raise
            time.sleep(PAUSE)
    raise OSError(f"{place} was replaced each of the {ATTEMPTS} times that it was read")


def load(path: str | os.PathLike[str]) -> Result | Fit | Applied:
    """Open whatever `save` wrote. It needs no X. The factors are read now, and the rest when it is asked for."""
    return load_with_store(path)[0]
