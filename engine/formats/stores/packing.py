"""A model as plain dicts, and its many small arrays as one, since each array of a store costs files and time."""

import math
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

CLASS, ARRAY, TUPLE = "class", "array", "tuple"
# Where each class of the predictive model is today. A name after a colon is that under which a class is stored.
MODEL_HOMES = {
    "legacy.monitors": "TangentKinds",
    "predictive.alarms": "Usual",
    "predictive.choice": "Choice",
    "predictive.components": "Subspace",
    "predictive.faults.habits": "Habits",
    "predictive.field.blending": "Blend",
    "predictive.field.learning": "Neighbours",
    "predictive.field.order": "Order",
    "predictive.field.parameters": "Field",
    "predictive.field.survey": "Orders",
    "predictive.field.tile": "Units",
    "predictive.kinds": "Given Kinds",
    "predictive.model": "Model Outliers",
    "predictive.moments": "Factors Moments Widening",
    "predictive.monitor": "Monitor",
    "predictive.recoding.columns": "Recoding",
    "predictive.regimes": "Regimes",
    "predictive.schema": "Grid Schema",
    "refit.law": "Law",
}


def _places(homes: dict[str, str]) -> dict[str, tuple[str, str]]:
    """Each stored name's module and class."""
    entries = ((module, entry.split(":")) for module, names in (MODEL_HOMES | homes).items() for entry in names.split())
    return {names[-1]: (f"splitspcp.{module}", names[0]) for module, names in entries}


@cache
def _class(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def _state(value: Any) -> dict[str, Any]:
    if is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return dict(value._asdict() if isinstance(value, tuple) else vars(value))  # type: ignore[attr-defined]


def as_plain(value: Any, homes: dict[str, str]) -> Any:
    """With a dict in place of each instance of a class of the model, or of one in `homes`. The rest stays as it is."""
    names = {place: name for name, place in _places(homes).items()}

    def plain(value: Any) -> Any:
        if name := names.get((type(value).__module__, type(value).__name__)):
            return {CLASS: name, "fields": plain(_state(value))}
        if type(value) is dict:
            members = {key: plain(member) for key, member in value.items()}
            return {CLASS: "dict", "fields": list(members.items())} if CLASS in value else members
        return type(value)(map(plain, value)) if type(value) in (list, tuple) else value

    return plain(value)


def from_plain(value: Any, homes: dict[str, str]) -> Any:
    """The way back. No other class than those is ever made."""
    places = _places(homes)

    def made(value: Any) -> Any:
        if type(value) is dict and value.get(CLASS) == "dict":
            return {key: made(member) for key, member in value["fields"]}
        if type(value) is dict and CLASS in value:
            kind, state = _class(*places[value[CLASS]]), made(value["fields"])
            if is_dataclass(kind) or issubclass(kind, tuple):
                return kind(**state)
            instance = kind.__new__(kind)
            vars(instance).update(state)
            return instance
        if type(value) is dict:
            return {key: made(member) for key, member in value.items()}
        return type(value)(map(made, value)) if type(value) in (list, tuple) else value

    return made(value)


def packed(model: Any) -> tuple[Any, np.ndarray]:
    """A tree that JSON can hold, and the vector of floats that has its arrays end to end.

    A float goes there too, since JSON has no NaN."""
    arrays, size = [np.zeros(0)], 0

    def tree(value: Any) -> Any:
        nonlocal size
        if isinstance(value, np.ndarray | np.generic | float):
            array = np.asarray(value)
            arrays.append(array.ravel())
            size += array.size
            return {ARRAY: [array.dtype.name, list(array.shape), size - array.size]}
        if isinstance(value, dict):
            return {key: tree(member) for key, member in value.items()}
        if isinstance(value, tuple):
            return {TUPLE: list(map(tree, value))}
        return list(map(tree, value)) if isinstance(value, list) else value

    return tree(as_plain(model, {})), np.concatenate(arrays, dtype=float)


def array_in(vector: np.ndarray, dtype: str, shape: list[int], first: int) -> Any:
    """A scalar comes as a Python number."""
    array = vector[first : first + math.prod(shape)].astype(dtype).reshape(shape)
    return array if shape else array.item()


def unpacked(about: Any, vector: np.ndarray) -> Any:
    """The way back. A part that a later version added gets its default. A lack of any other raises KeyError or
    TypeError."""

    def value(tree: Any) -> Any:
        if not isinstance(tree, dict):
            return list(map(value, tree)) if isinstance(tree, list) else tree
        if ARRAY in tree or TUPLE in tree:
            return array_in(vector, *tree[ARRAY]) if ARRAY in tree else tuple(map(value, tree[TUPLE]))
        names = getattr(kind := _class(*_places({})[tree[CLASS]]), "_fields", None) or [f.name for f in fields(kind)]
        return kind(**{name: value(tree["fields"][name]) for name in names if name in tree["fields"]})

    return value(about)
