"""What each entry of a table's matrix should be, in its own units, and how likely it is to be an outlier."""

from typing import Any, NamedTuple

import numpy as np

from ...api.answers.base import contents_of
from ...api.answers.fit import Fit
from ...api.answers.fit_contents import FitContents
from ...api.result import OUTLYING
from ...data.forms import LabelledForm
from ...model.summary import column_medians
from ...predictive.departures import departures
from ...predictive.detection import detected
from ...predictive.kinds import ANGLE, CENSORED, METER, Given, Kinds
from ...refit.columns import centres_and_spreads
from ..running import Engine
from .modelled import Modelled

LISTED = 0.08  # the least probability of a listed cell: a missed fault costs more than a needless look
SLIGHT = 0.02  # of its column's scale: a smaller departure is not listed, however exactly the others predict the cell
WHOLE_ROW, ROW_CELLS = 0.5, 4  # a row is outlying with this share of its cells listed, and at least so many


class Verdict(NamedTuple):
    low_rank: np.ndarray
    expected: np.ndarray  # what the other cells predict
    low: np.ndarray
    high: np.ndarray
    probability: np.ndarray
    listed: np.ndarray
    sparse: np.ndarray
    size: np.ndarray  # of the change to `expected`, as `departures` gives it
    whole_rows: np.ndarray
    kinds: Kinds
    answer: Any  # the Fit or the Result
    fitted: np.ndarray | None = None  # which columns a Fit has
    predicted: np.ndarray | None = None  # the rows for which that has something to go by: entries, or neighbours


def varies(X: np.ndarray) -> np.ndarray:
    return np.fmax.reduce(X) > np.fmin.reduce(X)


def by_convex(X: np.ndarray, kinds: Kinds, engine: Engine) -> Verdict:
    """On columns that are centred and scaled. It gives no probabilities and no ranges."""
    (centre, scale), live = centres_and_spreads(X), varies(X)
    r = engine.decompose((X[:, live] - centre[live]) / scale[live])
    low, scores, unknown = np.tile(column_medians(X), (len(X), 1)), np.zeros_like(X), np.full(X.shape, np.nan)
    low[:, live] += r.low_rank() * scale[live]
    scores[:, live] = r.sparse()
    listed = np.abs(scores) > max(OUTLYING * r.lam_s, 1e-3)
    return Verdict(
        low, low, unknown, unknown, unknown, listed, scores * scale, np.abs(scores), np.zeros(len(X), bool), kinds, r
    )


def _at_their_limits(X: np.ndarray, below: np.ndarray, above: np.ndarray, given: Given) -> tuple[np.ndarray, Given]:
    """X with each censored cell at its column's limit, and the kinds that say so. Of several limits in one column the
    model knows only the loosest."""
    low, high = np.fmax.reduce(below), np.fmin.reduce(above)
    censored = ~np.isnan(np.fmin(low, high))
    X = np.where(np.isnan(below), np.where(np.isnan(above), X, high), low) if censored.any() else X
    kind = np.where(censored, CENSORED, given.kind)
    return X, given._replace(
        kind=kind, low=np.where(censored, low, given.low), high=np.where(censored, high, given.high)
    )


def fitted_in_time(
    X: np.ndarray, fitted: np.ndarray, dates: Any, names: list[str], given: Given, engine: Engine
) -> FitContents:
    """Of the `fitted` columns, whose rows have these dates."""
    linear, columns = contents_of(engine.fit(X[:, fitted])), np.flatnonzero(fitted)
    with_kinds = linear.fitted._replace(given=given.take(columns), judged_by_model=True)
    contents = FitContents(with_kinds, linear.X, LabelledForm(linear.shape, rows=dates))
    contents.names = [names[j % len(names)] for j in columns]
    return contents


def by_fit(X: np.ndarray, dates: Any, names: list[str], kinds: Kinds, given: Given, engine: Engine) -> Verdict:
    """`kinds` serve for the columns that are constant or empty, which are not fitted."""
    fitted = varies(X)
    contents = fitted_in_time(X, fitted, dates, names, given, engine)
    fit, model = Fit(contents), contents.recoding or contents.choice.model
    kinds = kinds.with_columns(np.flatnonzero(fitted), contents.kinds)
    bands, chance = np.tile(column_medians(X), (4, len(X), 1)), np.zeros(X.shape)  # L, below, above and expected
    found = contents.band(slice(0, len(X)))
    for band, values in zip(bands, (found[2] if model else fit.low_rank(), *found), strict=True):
        band[:, fitted] = np.where(np.isnan(values), band[:, fitted], values)
    chance[:, fitted] = fit.outlier_probability()
    predicted = ~np.isnan(found[2]).all(axis=1)
    del found, values
    low_rank, low, high, expected = bands[0], bands[1], bands[2], kinds.possible(bands[3])
    # The outliers of an angle and of a meter are gross by their definition, whatever the column's spread.
    size = np.where(np.isin(kinds.kind, (ANGLE, METER)), 1.0, departures(kinds, X, expected))
    listed = (chance > LISTED) & (size > SLIGHT) & (expected != X) & ~((low <= X) & (high >= X))
    counts, seen = listed.sum(axis=1), np.isfinite(X).sum(axis=1)
    whole = fit.unusual_rows | (counts >= np.maximum(WHOLE_ROW * seen, ROW_CELLS))
    sparse, low_rank[listed] = np.where(listed, X - expected, 0), expected[listed]
    return Verdict(low_rank, expected, low, high, chance, listed, sparse, size, whole, kinds, fit, fitted, predicted)


def judge(model: Modelled, undetected: np.ndarray | None, given: Given, engine: Engine) -> Verdict:
    """`undetected` is like `model.X`, with a limit for each gap that counts as lying below it."""
    below, above = model.shape.spread(model.below), model.shape.spread(model.above)
    below = below if undetected is None else np.fmin(below, undetected)
    X, given = _at_their_limits(model.X, below, above, given)
    if not varies(model.X if engine.convex else X).any():
        raise ValueError("every numeric column is constant, so there is nothing to separate")
    some = slice(None, None, 1 if engine.convex else 1 + len(X) // 1000)
    kinds = detected(X[some], np.zeros(X[some].shape, bool), given).untransformed()
    verdict = (
        by_convex(model.X, kinds, engine)
        if engine.convex
        else by_fit(X, model.shape.dates, model.series, kinds, given, engine)
    )
    if undetected is not None:  # such a gap lies below its limit however odd that is, since the user says so
        verdict = verdict._replace(listed=verdict.listed & np.isnan(undetected))
    if np.isnan(below).all() and np.isnan(above).all():
        return verdict
    low_rank, expected, low, high = (
        np.where(verdict.listed, part, np.where(np.isnan(part), part, np.fmax(np.fmin(part, below), above)))
        for part in verdict[:4]
    )
    of_limits = np.where(verdict.listed, np.fmin(below, above) - expected, 0)
    sparse = np.where(np.isnan(model.X), of_limits, verdict.sparse)
    return verdict._replace(low_rank=low_rank, expected=expected, low=low, high=high, sparse=sparse)
