"""`load`."""

import numbers
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..data.places import place_of
from ..formats.output import folder_identity, is_being_replaced
from ..formats.stores import monitors
from ..formats.stores.attributes import APPLIED, FIT, MODEL, interpreting
from ..formats.stores.shards import Chunked, InPlace, OwnRows, Whole
from ..formats.stores.store import Store
from ..formats.stores.stored_form import StoredForm, read_form
from ..kernels.rows import Block, Rows, View
from ..runtimes.fitting import summarised
from ..runtimes.job import whole
from ..runtimes.layout import share
from ..runtimes.local import communicator
from ..runtimes.shards import Local
from .answers import fit_store
from .answers.applied import Applied, AppliedContents
from .answers.base import contents_of
from .answers.fit import Fit
from .answers.fit_contents import FitContents
from .answers.model import Model
from .result import Result, contents_of_result

ATTEMPTS, PAUSE = 10, 0.05  # to read a store that is being replaced, and the seconds between two


def _applied(store: Store) -> Applied:
    facts = dict(store.attributes["applied"])
    form, (first, last) = read_form(store, tuple(facts.pop("shape"))), facts.pop("states")
    samples, scored = Local(Rows([Block(0, View(store.lazy("X")))])), (store.whole("abnormality"), last)
    alignment = monitors.load(store), store.whole("take"), store.whole("gain")
    return Applied(AppliedContents(*alignment, samples, form, first, True, facts, scored))


Loaded = Result | Fit | Model | Applied
Sharding = Callable[[Store, tuple[int, int]], Whole]  # how to read a store whose matrix has this shape


def _sliced(S: Any, span: slice) -> Any:
    return np.asarray(S[span]) if isinstance(S, View) else S[span]


def _answer(store: Store, sharding: Sharding | None, comm: Any) -> Loaded:
    if store.kind == MODEL:
        return Model(monitors.load(store))
    if store.kind == APPLIED:
        if sharding:
            raise ValueError(f"{store.path} holds new samples, which only load whole; leave out chunks and comm")
        return _applied(store)
    facts = dict(store.attributes["fit" if store.kind == FIT else "result"])
    shape = tuple(facts["shape"])
    form, reader = read_form(store, shape), sharding(store, shape) if sharding else Whole(store)
    if store.kind == FIT:
        fitted, X, learnt = fit_store.load(reader)
        return Fit(FitContents(fitted, X, form, comm, learnt=learnt))
    s, Vt = map(store.whole, ("s", "Vt"))
    if facts["measurements"]:  # S is a vector
        if sharding:
            raise ValueError(f"{store.path} comes from linear measurements, and only loads whole")
        S = store.lazy("S")
    else:
        S = reader.scattered("S", len(Vt.T)) if facts.get("scattered") else reader.matrix("S")
    return Result(reader.factor("U"), s, Vt, facts, partial(_sliced, S), form, comm)


def load_with_store(path: Any, sharding: Sharding | None = None, comm: Any = None) -> tuple[Loaded, Store]:
    """If another process replaces the store meanwhile, the new one is read, so that no answer is a mix of two."""
    place = place_of(path)
    for attempt in reversed(range(ATTEMPTS)):
        before = folder_identity(place)
        try:
            store = Store(place)
            with interpreting(store.path):
                answer = _answer(store, sharding, comm)
            if store.is_at(store.path):
                return answer, store
        except (OSError, ValueError):
            if not attempt or not (is_being_replaced(place) or folder_identity(place) != before):
                raise
            time.sleep(PAUSE)
    raise OSError(f"{place} was replaced each of the {ATTEMPTS} times that it was read")


def load_in_place(path: Any) -> tuple[Loaded, Store]:
    """For a process that reads only some rows. The factors of a tall fit or result stay in the store."""

    def sharding(store: Store, shape: tuple[int, int]) -> Whole:
        return InPlace(store) if shape[0] >= shape[1] else Whole(store)

    found = Store(place_of(path))
    whole = found.kind == APPLIED or found.attributes.get("result", {}).get("measurements")
    return load_with_store(path, None if whole else sharding)


def _chunked(chunks: Any, store: Store, shape: tuple[int, int]) -> Chunked:
    from dask.array.core import normalize_chunks

    heights = (
        chunks[0] if isinstance(chunks, tuple | list) else chunks.get(0, "auto") if isinstance(chunks, dict) else chunks
    )
    if isinstance(heights, numbers.Number) and heights != -1:
        heights = whole("chunks", heights)
    return Chunked(store, normalize_chunks((heights, -1), shape, dtype=float)[0])


def _own_rows(path: Any, comm: Any) -> Loaded:
    with communicator(comm) as ranks:

        def sharding(store: Store, shape: tuple[int, int]) -> OwnRows:
            return OwnRows(store, share(shape[0], ranks.rank, ranks.size))

        answer, store = ranks.together(lambda: load_with_store(path, sharding, comm))
        if len(set(ranks.gather(store.attributes["id"]))) > 1:
            raise ValueError(f"the ranks have found different answers at {store.path}")
        if isinstance(answer, Fit) and not isinstance(answer, Model):
            fitted, _ = contents_of(answer).fitted, contents_of(answer).recoded  # gathered while all take part
            contents_of(answer).fitted = fitted._replace(
                of_rows=summarised(fitted.U, fitted.parameters, ranks.allreduce)
            )
    return answer


def load(path: str | os.PathLike[str], *, labels: bool = False, chunks: Any = None, comm: Any = None) -> Loaded:
    """Open what ``save`` or a command has written, in this release or any earlier one.

    It needs no X. The factors are read now, and the rest when it is asked for.

    Parameters
    ----------
    path : str or path
        The folder or the URL.
    labels : bool, default False
        Whether the parts come with the data's labels: as a pandas data frame for a table, and as an xarray object for a
        cube or a lazy table. Without, they are bare arrays.
    chunks : int or "auto", optional
        The rows in a block. U and the parts of a fit or a result are then lazy Dask arrays.
    comm : mpi4py.MPI.Comm, optional
        Every rank must then make this call, and gets an even share of the rows, in rank order.

    Returns
    -------
    Fit, Result, Model or Applied
        Whichever was saved.

    Examples
    --------
    >>> import numpy as np, splitspcp
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(500, 3)) @ rng.normal(size=(3, 20)) + 0.1 * rng.normal(size=(500, 20))
    >>> splitspcp.fit(X).save("fitted", force=True)
    >>> splitspcp.load("fitted").rank
    3
    """
    if comm is not None and chunks is not None:
        raise ValueError("give comm (MPI) or chunks (Dask), not both")
    if comm is not None and labels:
        raise ValueError("labels=True describes all rows, so it does not go with comm")
    if comm is not None:
        return _own_rows(path, comm)
    answer = load_with_store(path, None if chunks is None else partial(_chunked, chunks))[0]
    if labels and not isinstance(answer, Model):
        contents: Any = contents_of_result if isinstance(answer, Result) else contents_of
        if isinstance(form := contents(answer).form, StoredForm):
            form.with_labels, form.flat = True, False
    return answer
