"""Where a fit is found: on a sample of rows, in one process."""

from dataclasses import replace

import numpy as np

from ..kernels.entries import squared
from ..kernels.fitting.problem import NARROW_CUT
from . import components, directions
from .checks import checked_rows
from .descent import Descent
from .model import Model
from .objective import best_cut
from .rows import kept_residual, restarted
from .search import Ranks
from .starts import Guess
from .sweep import State
from .update import m_step

# Tolerances, in nats for each parameter, whose own error costs 0.5: on a detour, while searching, and at the end.
ROUGH, LOOSE, TIGHT = 0.3, 0.05, 0.002
HOLLOW = 0.55  # median |z| over its root mean square, which is 0.67 for normal noise
MANY_CUT = 0.035  # of the entries


def _hides_outliers(descent: Descent, state: State) -> bool:
    """Outliers within the cut show as a few large residuals among small ones, or as rows of unlike noise where many
    entries are cut already."""
    sums, ordinary = state.by_column, state.model.columns.ordinary
    if ordinary is not None and np.isfinite(ordinary[0]).mean() > 0.5:  # tied columns look like that by nature
        return False
    if sums.kept.sum() < (1 - MANY_CUT) * sums.seen.sum() and state.model.row_prior.freedom < 1 / MANY_CUT:
        return True
    z = kept_residual(descent.source, state, checked_rows(descent.source, state)).y
    sizes = np.abs(z[z != 0])
    return len(sizes) > 0 and np.median(sizes) < HOLLOW * np.sqrt(np.mean(sizes**2))


def _narrowed(descent: Descent, best: State) -> State:
    """Many outliers hold the noise up, and so stay within the cut. A narrow one frees it."""

    def route(detour: Descent) -> State:
        state = detour.minimise(detour.first("", replace(m_step(best).model, cut=NARROW_CUT)), ROUGH)
        cut = best_cut(1 - state.by_column.kept.sum() / state.by_column.seen.sum())
        return detour.first("", replace(m_step(state).model, cut=cut), state.rows)

    return descent.detour(best, "narrow", Ranks(0, 0), route)


def _with_fewer(descent: Descent, best: State, simpler: Model) -> State:
    def route(detour: Descent) -> State:
        state = detour.first("", simpler, best.rows)
        return detour.first("", m_step(state).model, state.rows)

    return descent.detour(best, "drop", descent.search.ranks, route)


def _with_steady_offset(descent: Descent, best: State) -> State:
    if (steady := components.with_steady_offset(m_step(best).model)) is None:
        return best

    def route(detour: Descent) -> State:
        return detour.minimise(restarted(detour.source, detour.first("", steady, best.rows)), LOOSE)

    return descent.detour(best, "drop", descent.search.ranks, route)


def _simplified(descent: Descent, best: State) -> State:
    """Without the components that are only one column's noise, or a block of outliers.

    The simpler model has two sweeps' start, and so wins a close race. That is wanted: a component that one column
    carries takes in that column's outliers when new rows are scored.
    """
    if squared(best.model.V).sum(axis=1).max() > 0.5 and not descent.stopped():
        best = _with_steady_offset(descent, best)
    most = best.model.rank
    while most and squared(best.model.V).sum(axis=1).max() > 0.5 and not descent.stopped():
        simpler = components.without_lone_columns(best, m_step(best).model, most)
        if simpler is None:
            break
        best, before = _with_fewer(descent, best, simpler), best
        most = most if best is not before else int(before.model.rank - simpler.rank > 1)
    simpler = None if descent.stopped() else components.without_block(best)
    return best if simpler is None else _with_fewer(descent, best, simpler)


def within(descent: Descent, state: State, ranks: Ranks) -> State:
    """With the rank that the user asks for, whatever it costs."""
    while not ranks.least <= state.model.rank <= ranks.most:
        model = m_step(state).model
        if model.rank > ranks.most:
            model = components.reduced(model, ranks.most)
        else:
            found = directions.in_residual(descent.source, state, descent.search.rng)
            model = components.grown(model, found.leading(ranks.least - model.rank))
        state = descent.first("force", model, state.rows)
    return state


def searched(descent: Descent, guess: Guess) -> State:
    """The rank and the outliers, roughly."""
    state = descent.minimise(descent.first("start", guess.model, guess.rows), LOOSE)
    if guess.model.contamination is not None and not descent.stopped():
        state = descent.minimise(restarted(descent.source, state), LOOSE)
    elif not descent.stopped() and _hides_outliers(descent, state):
        state = _narrowed(descent, state)
    return _simplified(descent, state)
