"""The second stage's model in a store: its arrays end to end in one vector, and the rest in the attributes."""

from typing import Any

import numpy as np

from ...neighbours.field import Field
from ...neighbours.learning import Model
from ...neighbours.order import Order
from ...neighbours.patch import Units
from ...neighbours.survey import Orders
from .packing import end_to_end, flattened, grouped, taken_apart

ARRAY = "neighbours"
_GROUPS: dict[str, Any] = {"units": Units, "field": Field, "tested": Field}


def packed(model: Model) -> tuple[dict[str, Any], np.ndarray]:
    index, vector = end_to_end({**flattened(model, _GROUPS), "errors": model.errors, "negative": model.negative})
    about = {
        "arrays": index,
        "weight": model.weight,
        "sweeps": model.sweeps,
        "orders": [order._asdict() for order in model.orders],
    }
    return about, vector


def unpacked(about: dict[str, Any], vector: np.ndarray) -> Model:
    values = taken_apart(about["arrays"], vector)
    values |= {name: tuple(array.tolist()) for name, array in values.items() if name.endswith(("lags", "errors"))}
    units, field, tested = grouped(values, _GROUPS).values()
    orders = Orders(*(Order(tuple(each["lags"]), tuple(each["periods"]), each["on_grid"]) for each in about["orders"]))
    return Model(units, field, tested, about["weight"], about["sweeps"], orders, values["errors"], values["negative"])
