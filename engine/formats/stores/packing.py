"""Many small arrays as one, since each array of a store costs files and time."""

import math
from typing import Any

import numpy as np


def end_to_end(values: dict[str, Any]) -> tuple[list[Any], np.ndarray]:
    """Each one's name, type and shape, and all of them as one vector of floats."""
    arrays = {name: np.asarray(value) for name, value in values.items()}
    index = [[name, array.dtype.name, array.shape] for name, array in arrays.items()]
    return index, np.concatenate([array.ravel() for array in arrays.values()], dtype=float)


def taken_apart(index: list[Any], vector: np.ndarray) -> dict[str, Any]:
    """A scalar comes back as a Python number."""
    values: dict[str, Any] = {}
    for name, dtype, shape in index:
        own, vector = np.split(vector, [math.prod(shape)])
        array = own.astype(dtype).reshape(shape)
        values[name] = array if shape else array.item()
    return values


def flattened(owner: Any, groups: dict[str, Any]) -> dict[str, Any]:
    """The fields of those attributes of `owner` that are named tuples, as "group.field"."""
    return {f"{group}.{name}": value for group in groups for name, value in getattr(owner, group)._asdict().items()}


def grouped(values: dict[str, Any], groups: dict[str, Any]) -> dict[str, Any]:
    """The way back. `groups` has each one's class."""
    return {group: kind(*(values[f"{group}.{name}"] for name in kind._fields)) for group, kind in groups.items()}
