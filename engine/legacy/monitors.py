"""The monitors of model and applied stores of versions 1 and 2, and of the pickles of release 0.2, as today's."""

import math
from typing import Any

import numpy as np

from ..predictive import kinds as kinds_of_today
from ..predictive.alarms import Usual
from ..predictive.components import Subspace
from ..predictive.kinds import Kinds
from ..predictive.model import Model, Outliers
from ..predictive.moments import Factors, Moments, Widening
from ..predictive.monitor import Monitor
from ..predictive.parts import Parts
from ..predictive.schema import Grid, Schema
from ..refit.law import Law

GROUPS = {
    "law": Law._fields,
    "moments": Moments._fields,
    "factors": Factors._fields,
    "subspace": ("mean", "noise", "W", "basis", "s"),
    "usual": ("quantiles", "samples"),
}
SCHEMA = ("names", "grids", "axis", "time", "kinds", "sparse", "ordered", "codes", "words")


class TangentKinds(Kinds):
    """As `spcp table` 0.2 had them: a logarithm goes on along its tangent past the origin too."""

    def forward(self, x: np.ndarray) -> np.ndarray:
        unit = np.where(self.skewed, self.unit, 1)
        past = self.skewed & ((x - self.origin) / unit < 0)
        return np.where(past, ((x - self.origin) / unit - 1) * np.sign(unit), super().forward(x))

    def stretch(self, x: np.ndarray) -> np.ndarray:
        unit = np.where(self.skewed, self.unit, 1)
        return np.where(self.skewed, np.maximum((x - self.origin) / unit, 1) * np.abs(unit), 1)


def _kinds(columns: list[dict[str, Any]] | None, negative: np.ndarray, live: np.ndarray) -> Kinds:
    """`columns` are the kinds that `spcp table` had found. Its zero state was a gap to the model, so it is a code."""
    kinds = (TangentKinds if columns else Kinds).real(len(live))
    kinds.low[~negative] = 0
    for j, old in enumerate(columns[i] for i in live.tolist()) if columns else ():
        kinds.kind[j] = kinds_of_today.NAMES.index(old["name"].split(",")[0])
        kinds.low[j], kinds.high[j] = old["pair"] or (old["low"], old["high"])
        kinds.whole[j], kinds.stated[:, j] = old["whole"], True
        kinds.least[j] = (kinds.high[j] - kinds.low[j]) / 2 if old["pair"] else 0
        if old["warp"]:
            kinds.origin[j], kinds.unit[j] = old["warp"]["origin"], old["warp"]["unit"]
        if old["floor"] is not None:
            kinds.codes = kinds.codes if len(kinds.codes) else np.full((1, len(live)), np.nan)
            kinds.codes[0, j] = old["floor"]
    return kinds


def monitor_of(old: dict[str, Any], schema: dict[str, Any], samples: int) -> Monitor:
    """`old` has the fields of the old monitor, with a tuple for each of its GROUPS."""
    centre, spread, n = old["centre"], old["spread"], len(old["live"])
    model = Model(
        features=old["features"],
        live=old["live"],
        kinds=_kinds(schema["kinds"], old["negative"], old["live"]),
        centre=centre,
        spread=spread,
        fill=old["fill"],
        moments=Moments(*old["moments"]),
        factors=Factors(*old["factors"]),
        widening=Widening.none(len(old["widening"]))._replace(own=old["widening"]),
        outliers=Outliers(Law(*old["law"]), old["tails"], np.full((2, n), np.nan), np.zeros((0, 2, n))),
    )
    mean, noise, W, basis, s = old["subspace"]
    subspace = Subspace(centre + spread * mean, spread * noise, W, basis, s, old["weakest"])
    about = {name: schema[name] for name in ("names", "axis", "time", "sparse", "ordered")}
    about |= {name: schema.get(name) for name in ("codes", "words")}  # version 1 has neither
    grids = schema["grids"] and [Grid(*grid) for grid in schema["grids"]]
    usual = Usual(*old["usual"])
    return Monitor(model, subspace, old["memory"], usual, Schema(grids=grids, **about), samples, bool(schema["kinds"]))


def from_store(about: dict[str, Any], vector: np.ndarray) -> Monitor:
    """`about` is the attribute `monitor`, whose index names the arrays that lie end to end in the vector."""
    values: dict[str, Any] = {}
    for name, dtype, shape in about["arrays"]:
        own, vector = np.split(vector, [math.prod(shape)])
        values[name] = own.astype(dtype).reshape(shape) if shape else own.astype(dtype).item()
    values |= {group: tuple(values[f"{group}.{name}"] for name in names) for group, names in GROUPS.items()}
    return monitor_of(values, about["schema"], about["samples"])


class TransformedParts(Parts):
    """For a model from `spcp table` 0.2, whose L is low-rank in the transformed columns."""

    @property
    def low_rank(self) -> np.ndarray:
        kinds = self.model.kinds
        low = kinds.backward(self.monitor.subspace.projected(self.completed))
        return self._predicted(kinds.possible(np.clip(low, kinds.low, kinds.high)))

    @property
    def outlier_probability(self) -> np.ndarray:
        return self.model.widened(self.entries.outlier_probability * ~np.isnan(self.entries.Z), 0)

    @property
    def gaps(self) -> np.ndarray:
        return np.isnan(self.x)

    @property
    def noise(self) -> np.ndarray:
        return super().noise * self.model.widened(self.model.kinds.stretch(self.model.narrowed(self.low_rank)))


def parts_of(monitor: Monitor, x: np.ndarray, level: float) -> Parts:
    """By the formulas of the release that made the monitor."""
    return (TransformedParts if monitor.transformed_subspace else Parts)(monitor, x, level)
