"""What the objects in the pickles of releases 0.1 and 0.2 become. `aliases.py` leads their names here."""

from typing import Any

import numpy as np

from ..predictive.density import Factored
from ..predictive.monitor import Monitor
from ..refit.linear import LinearModel
from .monitors import SCHEMA, monitor_of


class Judge:
    def __setstate__(self, state: dict[str, Any]) -> None:
        state["parameters"] = state.pop("traits")
        vars(self).update(state)
        self.__class__ = LinearModel  # type: ignore[assignment]


class Record:
    """Stands for an instance, and keeps its fields."""


class Fields:
    """Stands for a named tuple, and becomes a plain one."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


def _monitor(watch: tuple[Any, ...]) -> Monitor:
    old, fields, samples = watch
    schema = dict(zip(SCHEMA, fields, strict=False))
    schema["kinds"] = [{**vars(kind), "warp": kind.warp and vars(kind.warp)} for kind in schema["kinds"] or ()]
    return monitor_of(vars(old), schema, samples)


def _imputer_fills(state: dict[str, Any], x: np.ndarray) -> np.ndarray:
    """L of these rows, moved towards what the weaker directions predict by the weight that was stored."""
    fills, old = state["_scorer"].scores(x) @ state["components_"], state.get("_gaussian")
    if old and state["_weight"]:
        gaussian, Z = Factored(old.centre, old.noise, old.W), x[:, old.columns]
        mean = gaussian.judged(Z, gaussian.conditioned(Z, np.isnan(Z)), np.isnan(Z)).mean
        fills[:, old.columns] += state["_weight"] * (mean - fills[:, old.columns])
    return np.maximum(fills, state.get("_floor", -np.inf))


class ImputerOfOld:
    def __init__(self, state: dict[str, Any]) -> None:
        self.state = state

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(x), _imputer_fills(self.state, x), x)


def migrated(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """The state of an old answer or estimator, as `api.pickling.current` returns it."""
    if kind == "Fit":
        fitted = state["_fitted"]._replace(given=None, judged_by_model=False)  # where `given` is, the old field was
        return {"fitted": fitted, "X": state["_X"], "form": state["_form"], "learnt": None}
    if kind == "Model":
        return {"monitor": _monitor(state["_watch"])}
    if kind == "Applied":
        watch, take, gain = state["_lens"]
        same = {name: state[f"_{name}"] for name in ("samples", "form", "state", "stored", "facts")}
        return {**same, "monitor": _monitor(watch), "take": take, "gain": gain, "scored": state.get("_scored")}
    if kind == "Result":
        return {name: state[name] for name in ("U", "s", "Vt")} | {
            n: state[f"_{n}"] for n in ("facts", "sparse", "form")
        }
    state = dict(state)
    if "_watch" in state:
        watch = state.pop("_watch")
        state["_monitor"] = watch and _monitor(watch)
    if isinstance(state.get("_projection"), tuple):  # it scored by its monitor, as all do now
        state["_projection"] = None
    if "_scorer" in state:
        names = "_scorer", "_gaussian", "_weight", "_floor"
        state["_of_old"] = ImputerOfOld(
            {"components_": state["components_"], **{n: state.pop(n) for n in names if n in state}}
        )
    return state
