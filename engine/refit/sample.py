"""Where a fit is found: on a sample of rows, in one process."""

from dataclasses import replace

import numpy as np

from ..kernels.entries import squared
from ..kernels.fitting.problem import NARROW_CUT
from . import components, directions
from .descent import Descent
from .model import CUT, Columns, Model, ScalePrior, rebased
from .objective import best_cut
from .rows import kept_residual
from .search import Ranks
from .sweep import State
from .update import m_step

# Tolerances, in nats for each parameter, whose own error costs 0.5: on a detour, while searching, and at the end.
ROUGH, LOOSE, TIGHT = 0.3, 0.05, 0.002
HOLLOW = 0.55  # median |z| over its root mean square, which is 0.67 for normal noise
MANY_CUT = 0.035  # of the entries


def first_model(columns: Columns, m: int) -> Model:
    """Each column is its median, and all the rest is noise."""
    n, noise = len(columns.centre), np.maximum(columns.spread, columns.least_noise)
    V = (~columns.copies * columns.centre / noise)[:, None]
    size = float(np.linalg.norm(V))
    k = int(size * size * m > n)
    nothing = np.zeros(0)
    model = Model(
        columns=columns,
        noise=noise,
        V=V,
        mean=nothing,
        variance=nothing,
        whitener=nothing,
        column_doubt=np.ones(n),
        share=np.ones(n),
        column_cost=0.0,
        row_prior=ScalePrior(0.0, 8.0),
        row_size=max(size * size / n, 1.0),
        turn=np.eye(k),
        probe=np.zeros((n, 0)),
        cut=CUT,
    )
    gram = np.eye(k) * (m * (1 + size * size)) ** 0.5
    return rebased(model, V[:, :k] / max(size, 1e-300), np.full(k, size, V.dtype), np.eye(k), gram)


def _hides_outliers(descent: Descent, state: State) -> bool:
    """Outliers within the cut show as a few large residuals among small ones, or as rows of unlike noise where many
    entries are cut already."""
    sums, ordinary = state.by_column, state.model.columns.ordinary
    if ordinary is not None and np.isfinite(ordinary[0]).mean() > 0.5:  # tied columns look like that by nature
        return False
    if sums.kept.sum() < (1 - MANY_CUT) * sums.seen.sum() and state.model.row_prior.freedom < 1 / MANY_CUT:
        return True
    z = kept_residual(descent.source, state, slice(0, descent.source.m)).y
    sizes = np.abs(z[z != 0])
    return len(sizes) > 0 and np.median(sizes) < HOLLOW * np.sqrt(np.mean(sizes**2))


def _narrowed(descent: Descent, best: State) -> State:
    """Many outliers hold the noise up, and so stay within the cut. A narrow one frees it."""

    def route(detour: Descent) -> State:
        state = detour.minimise(detour.first("", replace(m_step(best).model, cut=NARROW_CUT)), ROUGH)
        cut = best_cut(1 - state.by_column.kept.sum() / state.by_column.seen.sum())
        return detour.first("", replace(m_step(state).model, cut=cut), state)

    return descent.detour(best, "narrow", Ranks(0, 0), route)


def _with_fewer(descent: Descent, best: State, simpler: Model) -> State:
    def route(detour: Descent) -> State:
        state = detour.first("", simpler, best)
        return detour.first("", m_step(state).model, state)

    return descent.detour(best, "drop", descent.search.ranks, route)


def _simplified(descent: Descent, best: State) -> State:
    """Without the components that are only one column's noise, or a block of outliers.

    The simpler model has two sweeps' start, and so wins a close race. That is wanted: a component that one column
    carries takes in that column's outliers when new rows are scored.
    """
    most = best.model.rank
    while most and squared(best.model.V).sum(axis=1).max() > 0.5 and not descent.stopped():
        simpler = components.without_lone_columns(best, m_step(best).model, most)
        if simpler is None:
            break
        best, before = _with_fewer(descent, best, simpler), best
        most = most if best is not before else int(before.model.rank - simpler.rank > 1)
    simpler = None if descent.stopped() else components.without_block(best)
    return best if simpler is None else _with_fewer(descent, best, simpler)


def _within(descent: Descent, state: State, ranks: Ranks) -> State:
    """With the rank that the user asks for, whatever it costs."""
    while not ranks.least <= state.model.rank <= ranks.most:
        model = m_step(state).model
        if model.rank > ranks.most:
            model = components.reduced(model, ranks.most)
        else:
            found = directions.in_residual(descent.source, state, descent.search.rng)
            model = components.grown(model, found.leading(ranks.least - model.rank))
        state = descent.first("force", model, state)
    return state


def searched(descent: Descent, model: Model, ranks: Ranks) -> tuple[State, bool]:
    """The rank and the outliers, roughly, and whether the rank is held down. The search has room for one more
    component, since the medians that it starts from may prove to be none."""
    state = descent.minimise(descent.first("start", model), LOOSE)
    if not descent.stopped() and _hides_outliers(descent, state):
        state = _narrowed(descent, state)
    state = _simplified(descent, state)
    return _within(descent, state, ranks), state.model.rank > ranks.most
