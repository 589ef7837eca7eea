"""A fit without its data in a store, alone or with new samples that it has judged."""

import os
from dataclasses import fields
from typing import Any

from ...data.forms import Form
from ...monitor.model import Monitor, Subspace
from ...monitor.moments import Moments
from ...monitor.normal import Factors
from ...monitor.schema import Schema, Watch
from ...monitor.scores import Usual
from ...refit.law import Law
from . import store
from .attributes import MODEL
from .packing import end_to_end, flattened, grouped, taken_apart

ARRAY = "monitor"
_GROUPS: dict[str, Any] = {"law": Law, "moments": Moments, "factors": Factors, "subspace": Subspace, "usual": Usual}
_PLAIN = [field.name for field in fields(Monitor) if field.name not in _GROUPS]


def packed(watch: Watch) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its attributes and its arrays."""
    monitor = watch.monitor
    index, vector = end_to_end({**{name: getattr(monitor, name) for name in _PLAIN}, **flattened(monitor, _GROUPS)})
    return {ARRAY: {"arrays": index, "schema": watch.schema.as_json(), "samples": watch.samples}}, {ARRAY: vector}


def save(path: str | os.PathLike[str], force: bool, watch: Watch, comm: Any, annex: store.Annex | None = None) -> None:
    shape = 0, watch.monitor.features
    store.save(path, force, MODEL, *packed(watch), Form(shape), comm, annex=annex, shape=shape)


def load(saved: store.Store) -> Watch:
    about = saved.attributes[ARRAY]
    values = taken_apart(about["arrays"], saved.whole(ARRAY))
    monitor = Monitor(**{name: values[name] for name in _PLAIN}, **grouped(values, _GROUPS))
    return Watch(monitor, Schema.from_json(about["schema"]), about["samples"])
