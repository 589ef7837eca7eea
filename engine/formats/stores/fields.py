"""The second stage's model in a store: its arrays end to end in one vector, and the rest in the attributes."""

import math
from typing import Any

import numpy as np

from ...neighbours.field import Field
from ...neighbours.learning import Model
from ...neighbours.order import Order
from ...neighbours.patch import Units
from ...neighbours.survey import Orders

ARRAY = "neighbours"
_GROUPS: dict[str, Any] = {"units": Units, "field": Field, "tested": Field}


def packed(model: Model) -> tuple[dict[str, Any], np.ndarray]:
    arrays = {f"{group}.{name}": value for group in _GROUPS for name, value in getattr(model, group)._asdict().items()}
    arrays = {
        name: np.asarray(value)
        for name, value in {**arrays, "errors": model.errors, "negative": model.negative}.items()
    }
    about = {
        "arrays": [[name, array.dtype.name, array.shape] for name, array in arrays.items()],
        "weight": model.weight,
        "sweeps": model.sweeps,
        "orders": [order._asdict() for order in model.orders],
    }
    return about, np.concatenate([array.ravel() for array in arrays.values()], dtype=float)


def unpacked(about: dict[str, Any], vector: np.ndarray) -> Model:
    values: dict[str, Any] = {}
    for name, dtype, shape in about["arrays"]:
        own, vector = np.split(vector, [math.prod(shape)])
        array = own.astype(dtype).reshape(shape)
        values[name] = tuple(array.tolist()) if name.endswith(("lags", "errors")) else array if shape else array.item()
    units, field, tested = (
        kind(*(values[f"{group}.{name}"] for name in kind._fields)) for group, kind in _GROUPS.items()
    )
    orders = Orders(*(Order(tuple(each["lags"]), tuple(each["periods"]), each["on_grid"]) for each in about["orders"]))
    return Model(units, field, tested, about["weight"], about["sweeps"], orders, values["errors"], values["negative"])
