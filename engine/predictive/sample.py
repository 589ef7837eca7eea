"""Some rows of X with what the linear fit says of them, from which every model starts."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.rows import unbroken
from ..refit.linear import LinearModel
from ..refit.places import EMPTY, NOISE, ORDINARY, SHARES, SIZES, STATE, TAILS, UNUSUAL
from .curves import Departures
from .density import LARGEST, PRIOR_ENTRIES, Factored
from .entries import EntryLaws
from .model import Model, Outliers
from .regimes import MOST_FEATURES

STRONGEST = 1e6  # σ, of a component. Its square must leave digits for the others
RIDGE = 0.01  # of one row's weight: keeps a column with fewer entries than components solvable


class Patch(NamedTuple):
    """As `LinearModel` takes them."""

    x: np.ndarray
    U: np.ndarray
    parameters: np.ndarray

    def take(self, rows: np.ndarray) -> "Patch":
        at = unbroken(rows)
        return Patch(*(array[at] for array in self))


def laws_of(model: Model, linear: LinearModel, patch: Patch) -> EntryLaws:
    """Of a fit's own rows. The search for outliers starts from the linear fit's."""
    return EntryLaws(model, model.narrowed(patch.x), model.narrowed(linear.outlying(*patch)), model.fill)


class Sample:
    """Its arrays are rows × the live columns, in X's units. No row is empty."""

    def __init__(self, linear: LinearModel, patch: Patch) -> None:
        self.linear, self.patch = linear, patch
        self.live = np.flatnonzero(linear.parameters[:, STATE] != EMPTY)

    def thinned(self, rows: int) -> "Sample":
        """With at most so many rows, evenly spread."""
        step = -(-len(self.patch.x) // rows)
        return self if step == 1 else Sample(self.linear, Patch(*(array[::step] for array in self.patch)))

    @cached_property
    def x(self) -> np.ndarray:
        x = self.patch.x.real[:, self.live].astype(float)
        return np.where(np.abs(x) > np.float64(self.linear.fill), np.nan, x)

    @cached_property
    def low_rank(self) -> np.ndarray:
        return self.linear.low_rank(*self.patch)[:, self.live].astype(float)

    @cached_property
    def _outlying(self) -> np.ndarray:
        return self.linear.outlying(*self.patch)[:, self.live]

    @cached_property
    def _unusual(self) -> np.ndarray:
        unusual = self.patch.parameters[:, STATE] == UNUSUAL
        return unusual & ~unusual.all()

    @cached_property
    def _recurring(self) -> tuple[np.ndarray, np.ndarray]:
        """The outlying entries and the unusual rows that are the ends of a curve. Only regimes could follow one."""
        if not 1 < len(self.live) <= MOST_FEATURES:
            return np.zeros(self.x.shape, bool), np.zeros(len(self.x), bool)
        departures = Departures(self.x, self.low_rank, self._outlying & ~np.isnan(self.x))
        return departures.recurring_entries(), departures.recurring_rows(self._unusual)

    @cached_property
    def flagged(self) -> np.ndarray:
        """The linear fit's outliers, but for those."""
        return self._outlying & ~self._recurring[0]

    @property
    def screened(self) -> np.ndarray:
        """Those flags, where outliers are many. A model that took any of them back would widen, and then take more."""
        return self.flagged & bool(self.linear.widths)

    @cached_property
    def usual_rows(self) -> np.ndarray:
        return ~self._unusual | self._recurring[1]

    @cached_property
    def curved(self) -> np.ndarray:
        """The entries that have been taken back."""
        entries, rows = self._recurring
        return entries | (rows[:, None] & ~self.flagged)

    @cached_property
    def noise(self) -> np.ndarray:
        """Of each column, in a typical row."""
        return float(np.median(self.patch.parameters[:, NOISE])) * self.linear.parameters[self.live, NOISE].astype(
            float
        )

    @cached_property
    def outliers(self) -> Outliers:
        """The linear fit's law of them, for a typical row."""
        linear, n = self.linear, len(self.live)
        columns, typical = linear.parameters[self.live].astype(float), np.median(self.patch.parameters, axis=0)
        if linear.transposed:
            tails, ordinary = np.tile(typical[TAILS], (n, 1)), np.full((n, 2), np.nan)
        else:
            tails, ordinary = columns[:, TAILS], columns[:, ORDINARY]
        many = np.zeros((0, 2, n))
        if linear.widths:
            shares, sizes = ((typical[place] * columns[:, place]).T for place in (SHARES, SIZES))
            faults = (self.flagged.sum(axis=0) + 1) / (self._outlying.sum(axis=0) + 1)
            many = np.stack([shares * faults, sizes, np.outer(linear.widths, np.ones(n))])
        return Outliers(linear.law, tails.T.astype(float), ordinary.T, many, row_prior=self._row_prior)

    @property
    def _row_prior(self) -> float:
        """The ν of the rows' variances. With f degrees of freedom in a row, their logarithms vary by 2f/ν(ν + f)."""
        freedom = max(len(self.live) - self.patch.U.shape[1], 1)
        variance = max(float(np.var(2 * np.log(self.patch.parameters[:, NOISE].astype(float)))), 1e-6)
        return max(((freedom**2 + 8 * freedom / variance) ** 0.5 - freedom) / 2, PRIOR_ENTRIES)


def low_rank_without(linear: LinearModel, patch: Patch, hidden: np.ndarray) -> np.ndarray:
    """What L would be had the fit not seen the hidden entries. Their rows are scored again without them, and so are
    their columns' loadings. All arrays are like `patch.x`."""
    x, U, parameters = patch.x.real, patch.U, patch.parameters
    low = linear.left_out(*patch)[0]
    if linear.known_errors or not U.shape[1]:
        return low
    rows, columns = parameters[:, STATE] != EMPTY, np.flatnonzero(linear.parameters[:, STATE] != EMPTY)
    at = np.ix_(rows, columns)
    row_noise = parameters[rows, NOISE].astype(float)
    typical = float(np.median(row_noise))
    sizes = row_noise[:, None] / typical
    left, values, turn = np.linalg.svd(U[rows] / sizes, full_matrices=False)
    noise = typical * linear.parameters[columns, NOISE].astype(float)
    W = ((values[:, None] * turn) @ linear.right[:, columns] / noise).T / len(left) ** 0.5
    centre = np.zeros(len(W))
    if np.abs(W).max() > STRONGEST:  # an offset, whose square would swamp the other components
        centre = (U[rows].mean(axis=0) @ linear.right[:, columns]) / noise
        deviations = (U[rows] - U[rows].mean(axis=0)) / sizes
        W = (np.linalg.qr(deviations, mode="r") @ linear.right[:, columns] / noise).T / len(left) ** 0.5
        axes, strengths, _ = np.linalg.svd(W, full_matrices=False)
        W = axes * np.minimum(strengths, STRONGEST)
    with np.errstate(over="ignore"):
        Z = np.clip(x[at] / noise, -LARGEST, LARGEST)
    blind = (hidden | np.isnan(x))[at]
    used = ~blind & ~linear.outlying(*patch)[at]
    mean = Factored(centre, np.ones(len(W)), W).conditioned(Z, ~used).mean
    residual = (Z - linear.low_rank(*patch)[at] / noise) / sizes
    ridge = RIDGE / len(left) * np.eye(left.shape[1])
    for j in np.flatnonzero(hidden[at].any(axis=0)).tolist():
        own, others = left[blind[:, j]] * sizes[blind[:, j]], left[used[:, j]]
        mean[blind[:, j], j] += own @ np.linalg.solve(others.T @ others + ridge, others.T @ residual[used[:, j], j])
    low[at] = np.where(blind, mean * noise, low[at])
    return low
