"""A fit in a store. It keeps X and a few numbers for each row and column, from which all its parts follow."""

import os
from typing import Any, NamedTuple

import numpy as np

from ...data.arrays import as_block, is_dask
from ...data.forms import Form
from ...formats.stores import packing
from ...formats.stores.attributes import FIT
from ...formats.stores.shards import Whole
from ...kernels.rows import Rows
from ...refit.law import Law
from ...refit.linear import LinearModel
from ...refit.places import ORDINARY, SPREAD
from ...runtimes import saving
from ...runtimes.fitting import Fitted
from ...runtimes.layout import host_values
from ...runtimes.local import communicator
from ...runtimes.saving import Annex, ByRows
from ...runtimes.second_stage import Learnt

PREDICTIVE = "predictive"  # the attribute and the array that hold what has been learnt beyond the linear fit


class Entries(NamedTuple):
    """X as a fit refers to it: this rank's rows, or a Dask array with its mask."""

    rows: Rows | None = None
    lazy: Any = None
    mask: Any = None
    sparse: bool = False  # whether only the stored entries are observed
    stored: bool = False  # whether it comes from a store


def _values(x: Any, mask: Any, dtype: Any) -> np.ndarray:
    return host_values(Rows([as_block(x, mask)]), slice(0, x.shape[0])).astype(dtype, copy=False)


def _dense(X: Entries, shape: tuple[int, int], gaps: bool, ranks: Any) -> dict[str, ByRows]:
    own = X.rows.dtype if X.rows else X.lazy.dtype
    dtype = np.result_type(*ranks.gather(own), np.float32 if gaps else np.uint8).newbyteorder("=")
    if X.rows is None:
        lazy = X.lazy.map_blocks(_values, X.mask, dtype, meta=np.empty((0, 0), dtype))
        return {"X": ByRows(shape, dtype, lazy.__getitem__, shape[0], True)}
    rows = X.rows
    return {"X": ByRows(shape, dtype, lambda span: host_values(rows, span), rows.shape[0], True)}


def save(
    path: str | os.PathLike[str],
    force: bool,
    fit: Fitted,
    learnt: Learnt,
    X: Entries,
    form: Form,
    comm: Any,
    client: Any,
    annex: Annex | None,
) -> None:
    (m, n), linear = fit.facts["shape"], fit.linear
    arrays: dict[str, Any] = {"s": fit.s, "Vt": fit.Vt, "column_traits": linear.parameters}
    for name, array in (("U", fit.U), ("row_traits", fit.parameters)):
        arrays[name] = ByRows((m, array.shape[1]), array.dtype, array.__getitem__, array.shape[0])
    if X.sparse:
        arrays |= saving.scattered("X", X.rows.scattered(slice(0, X.rows.shape[0])) if X.rows else X.lazy, comm, client)
    else:
        with communicator(comm) as ranks:
            arrays |= _dense(X, (m, n), fit.facts["observed"] < m * n, ranks)
    model = {**linear.law._asdict(), "fill": linear.fill, "transposed": linear.transposed, "sparse": X.sparse}
    model["known_errors"] = linear.known_errors
    model["widths"] = list(linear.widths)
    model["ordered"] = fit.ordered
    model["judged_by_model"] = fit.judged_by_model
    attributes = {"fit": fit.facts, "model": model}
    attributes[PREDICTIVE], arrays[PREDICTIVE] = packing.packed((fit.given, *learnt))
    saving.save(path, force, FIT, attributes, arrays, form, comm, client, annex)


def _from_version_2(rows: Any, columns: np.ndarray, transposed: bool) -> tuple[Any, np.ndarray]:
    """The parameters of versions 1 and 2 lack the spread and the typical error, which their law does not use."""
    sides = [np.insert(parameters, SPREAD, 1, axis=1) for parameters in (rows, columns)]
    sides[not transposed] = np.insert(sides[not transposed], ORDINARY.start, 1, axis=1)
    return sides[0], sides[1]


def load(reader: Whole) -> tuple[Fitted, Entries, Learnt]:
    saved = reader.store
    facts, model = dict(saved.attributes["fit"]), saved.attributes["model"]
    U, parameters = map(reader.factor, ("U", "row_traits"))
    s, Vt, columns = map(saved.whole, ("s", "Vt", "column_traits"))
    if saved.attributes["format_version"] < 3:
        parameters, columns = _from_version_2(parameters, columns, model["transposed"])
        parameters = parameters.rechunk({1: -1}) if is_dask(parameters) else parameters
    law = Law(**{name: model[name] for name in Law._fields if name in model})
    x = reader.scattered("X", len(columns)) if model["sparse"] else reader.matrix("X")
    known_errors, widths = model.get("known_errors", False), tuple(model.get("widths", ()))
    linear = LinearModel(s[:, None] * Vt, columns, law, model["fill"], model["transposed"], known_errors, widths)
    fitted = Fitted(U, parameters, s, Vt, linear, facts, None, model.get("ordered", True))
    # The field of an earlier version is not read. It is learnt again when it is needed.
    given, *learnt = (None,)
    if saved.attributes["format_version"] >= 5:
        given, *learnt = packing.unpacked(saved.attributes[PREDICTIVE], saved.whole(PREDICTIVE))
    fitted = fitted._replace(given=given, judged_by_model=model.get("judged_by_model", False))
    rows = reader.rows(x)
    return fitted, Entries(rows, None if rows else x, sparse=model["sparse"], stored=True), Learnt(*learnt)
