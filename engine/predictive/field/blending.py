"""The weight of the field beside what an entry's own row predicts, from the errors of both on hidden entries."""

from itertools import product
from typing import NamedTuple

import numpy as np

from ..choice import clearly_less, loss

RUN_REACH = 3  # steps either way, in which other gaps make a gap part of a run


def depth_in_runs(X: np.ndarray) -> np.ndarray:
    """From 0 for an entry that is there or a gap that stands alone, to 1 for a gap well inside a run."""
    gaps = np.isnan(X)
    total = np.cumsum(np.pad(gaps, ((RUN_REACH + 1, RUN_REACH), (0, 0))), axis=0, dtype=np.int32)
    others = total[2 * RUN_REACH + 1 :] - total[: len(X)] - 1
    return gaps * np.clip((others - 1) / RUN_REACH, 0, 1)


def remoteness(X: np.ndarray) -> np.ndarray:
    """From 0 for an entry that is there or is next to one in its column, to 1 for a gap that is far from any."""
    seen, near = np.pad(~np.isnan(X), ((RUN_REACH, RUN_REACH), (0, 0))), ~np.isnan(X)
    steps = np.zeros(X.shape)
    for step in range(1, RUN_REACH + 1):
        near |= seen[RUN_REACH - step :][: len(X)] | seen[RUN_REACH + step :][: len(X)]
        steps += ~near
    return steps / RUN_REACH


class Blend(NamedTuple):
    """The field's weight where its variance equals that of the row's prediction."""

    weight: float
    in_runs: float  # the same, well inside a run of gaps

    def of_rows(self, ratio: np.ndarray, depth: np.ndarray) -> np.ndarray:
        """The weight of the row's prediction. `ratio` is the field's variance over that one's."""
        odds = (1 / self.weight - 1) ** (1 - depth) * (1 / self.in_runs - 1) ** depth * ratio
        return odds / (1 + odds)


def best_constant(of_field: np.ndarray, of_fit: np.ndarray, ordered: bool) -> Blend:
    """Beside L. Unless a blend does better, the field stands alone where there is an order, and else L."""

    def errors(weight: float) -> np.ndarray:
        return of_fit + weight * (of_field - of_fit)

    best = float(min(np.linspace(0, 1, 21), key=lambda weight: loss(errors(weight))))
    weight = best if clearly_less(errors(best), errors(float(ordered)), 0.0) else float(ordered)
    return Blend(weight, weight)


def best_by_variance(of_field: np.ndarray, of_rows: np.ndarray, ratio: np.ndarray, depth: np.ndarray) -> Blend:
    """Beside a model whose variance differs from regime to regime."""
    weights = (1 / (1 + 3.0 ** np.arange(-4, 5))).tolist()
    blends = (Blend(weight, in_runs) for weight, in_runs in product(weights, weights) if in_runs <= weight)
    return min(blends, key=lambda blend: loss(of_field + blend.of_rows(ratio, depth) * (of_rows - of_field)))
