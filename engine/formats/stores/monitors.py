"""A fit without its data in a store, alone or with new samples that it has judged."""

from typing import Any

from ...predictive.monitor import Monitor
from . import packing
from .store import Store

ARRAY = "monitor"


def packed(monitor: Monitor) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its attributes and its arrays."""
    tree, vector = packing.packed(monitor)
    return {ARRAY: tree}, {ARRAY: vector}


def load(saved: Store) -> Monitor:
    about, vector = saved.attributes[ARRAY], saved.whole(ARRAY)
    if saved.attributes["format_version"] < 3:
        from ...legacy.monitors import from_store

        return from_store(about, vector)
    monitor: Monitor = packing.unpacked(about, vector)
    return monitor
