"""The pilot: V, the rank and the noise, settled on a sample of rows in one process."""

from typing import Any, NamedTuple

import numpy as np

from ..kernels.devices.cpu import Cpu
from ..kernels.rows import Block, Rows
from ..model.comm import Communicator
from . import components, local
from .model import Model, RowState
from .passes import Passes
from .source import Source, count_observed
from .start import first_model

LOOSE, TIGHT = 0.3, 0.005  # of `Passes.remaining`: before the rank may grow, and at the end
STEADY = 0.2  # of a column's log variance in a pass
PATIENCE, MOST_PASSES = 25, 400  # passes at one rank, and in all
MOST_UNMASKINGS = 30  # components that may be found to be outliers
RETRY_EVERY = 4  # passes


class Ranks(NamedTuple):
    least: int
    most: int


def _settle(fit: Passes, ranks: Ranks, tolerance: float, most: int) -> None:
    for done in range(most):
        progress = fit.step(retry=done % RETRY_EVERY == 1, drop=not ranks.least)[1]
        if done and fit.remaining() < tolerance and progress.drift < STEADY:
            return


def pilot(
    sample: Any, eps: float, host: Cpu, ranks: Ranks, whole: bool, enough: float, rng: np.random.Generator
) -> tuple[Model, RowState]:
    """`whole` says that the sample is all of X, so that no later pass will improve on it.

    Above the rank `enough` it gives up, for a larger sample to be drawn.
    """
    (m, n), source = sample.shape, Source(Rows([Block(0, sample)]), host)
    most = min(max(min(ranks.most, components.most_rank(m, n, count_observed(sample))), ranks.least), m, n)
    fit = Passes(
        source, Communicator(), first_model(source.read(slice(0, m), None), eps, host, most, rng), m, np.arange(m)
    )
    highest, setbacks, unmaskings = -1, 0, 0
    while True:
        _settle(fit, ranks, LOOSE, PATIENCE)
        k = fit.model.rank
        if k > enough:
            return fit.model, fit.state
        if unmaskings < MOST_UNMASKINGS and k > ranks.least and (model := local.unmasked(fit)):
            fit.restart(model, cold=True)
            unmaskings, highest = unmaskings + 1, min(highest, k - 2)
            continue
        setbacks, highest = setbacks + (k <= highest), max(k, highest)
        added, found = components.standing_out(fit.sweep().residual(slice(0, m)), k, rng)
        if not len(added.values):
            added = fit.shared_by_few(rng)
        if k >= most or setbacks > 1 or fit.count > MOST_PASSES:
            added = added.only(slice(0))
        if not len(added.values) and k < ranks.least:
            vectors = components.probing(fit.model, found.vectors, rng).probe.conj()
            added = components.Directions(np.zeros(vectors.shape[1]), vectors)
        if not len(added.values):
            break
        fit.add(added.only(slice(most - k)))
    if whole:
        _settle(fit, ranks, TIGHT, MOST_PASSES // 4)
    return components.probing(fit.model, found.vectors, rng), fit.state
