"""Rules that every good row obeys, such as a total or low ≤ close ≤ high, and changes that keep to them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

MOST_COLUMNS, MOST_ROWS = 120, 5000  # that are searched. Among more columns, many are in order by chance
LEAST_ROWS, LEAST_IN_ORDER = 5, 20  # that must obey a sum, and an inequality
EXCEPTIONS = 0.02  # of the rows may break a rule, being faults that were not listed
NEAR_WHOLE = 0.03  # a coefficient is taken for the whole number that is so close
ROUNDS = 4  # in which a row is moved towards all its rules
# An order is a rule if it binds: the least 5% of the differences are under this share of their median. Differences that
# crowd against zero give 0.1 or less, and those of columns that merely lie apart 0.3 or more.
CLOSEST, CROWDED = 0.05, 0.2


class Sum(NamedTuple):
    """weights·row = constant, to within what rounding allows."""

    weights: np.ndarray
    constant: float
    tolerance: float

    def off(self, X: np.ndarray) -> np.ndarray:
        """NaN where one of its cells is missing."""
        used = np.flatnonzero(self.weights)
        return X[..., used] @ self.weights[used] - self.constant


class Relations(NamedTuple):
    sums: list[Sum]
    orders: list[tuple[int, int]]  # the first column is at most the second

    def in_words(self, names: list[str]) -> list[str]:
        found = []
        for weights, constant, _ in self.sums:
            sides = [
                [f"{abs(w):g} × " * bool(abs(w) != 1) + names[j] for j, w in enumerate(weights) if w * sign > 0]
                for sign in (1, -1)
            ]
            found.append(
                f"{' + '.join(sides[0])} = {' + '.join(sides[1] + [f'{constant:g}'] * bool(constant or not sides[1]))}"
            )
        return found + [f"{names[a]} ≤ {names[b]}" for a, b in self.orders]


def _candidates(X: np.ndarray) -> list[np.ndarray]:
    """Whole weights: of each column as the sum of all the others, and of the relations that a pivoted QR shows."""
    from scipy.linalg import qr

    n, found = X.shape[1], [np.ones(X.shape[1]), *(2 * np.eye(X.shape[1]) - 1)]
    X = X[~np.isnan(X).any(axis=1)]
    if len(X) < n + LEAST_ROWS:
        return found
    spread = np.maximum(X.std(axis=0), 1e-300)
    for _ in range(2):  # a row that breaks a rule has all the leverage in its direction
        leverage = (np.linalg.svd((X - X.mean(axis=0)) / spread, full_matrices=False)[0] ** 2).sum(axis=1)
        X = X[np.argsort(leverage)[: max(n + LEAST_ROWS, round((1 - EXCEPTIONS) * len(X)) - 1)]]
    R, order = qr((X - X.mean(axis=0)) / spread, mode="r", pivoting=True)
    rank = int(np.count_nonzero(np.abs(np.diagonal(R)) > NEAR_WHOLE * len(X) ** 0.5))
    for last in range(rank, n):
        weights = np.zeros(n)
        weights[order[:rank]], weights[order[last]] = -np.linalg.lstsq(R[:rank, :rank], R[:rank, last])[0], 1
        weights *= spread[order[last]] / spread
        found += [np.rint(weights)] * bool(np.abs(weights - np.rint(weights)).max() < NEAR_WHOLE)
    return found


def _sums(X: np.ndarray, steps: np.ndarray) -> list[Sum]:
    found: list[Sum] = []
    for weights in _candidates(X):
        weights = -weights if 0 < np.sum(weights < 0) < np.sum(weights > 0) else weights
        used, values = weights != 0, Sum(weights, 0.0, 0.0).off(X)
        values = values[~np.isnan(values)]
        if (
            len(values) < LEAST_ROWS
            or used.sum() < 2
            or any(abs(weights @ own.weights) == weights @ weights == own.weights @ own.weights for own in found)
        ):
            continue
        rounding, spreads = float(np.abs(weights) @ steps) / 2, np.nanstd(X[:, used], axis=0)
        constant, slack = float(f"{np.median(values):.10g}"), 1e-9 * float(np.nanmax(np.abs(X[:, used])))
        constant *= abs(constant) > rounding + slack
        off = float(np.quantile(np.abs(values - constant), 1 - EXCEPTIONS, method="higher"))
        # Columns that hardly vary beyond their rounding would obey any rule.
        if off <= min(rounding, NEAR_WHOLE * np.sort(spreads)[-2]) + slack and np.sort(spreads)[-2] > 0:
            found.append(Sum(weights, constant, off + slack))
    return found


def _binds(differences: np.ndarray) -> bool:
    closest, median = np.nanquantile(differences, [CLOSEST, 0.5])
    return bool(closest <= CROWDED * median)


def _orders(X: np.ndarray) -> list[tuple[int, int]]:
    """Only among columns whose ranges overlap. Many are in order by chance, but those keep their distance."""
    seen, low, high = (~np.isnan(X)).astype(float), np.fmin.reduce(X), np.fmax.reduce(X)
    broken = np.array([(column[:, None] > X).sum(axis=0) for column in X.T])
    in_order = (broken == 0) & (broken.T > 0) & (seen.T @ seen >= LEAST_IN_ORDER) & (high[:, None] > low)
    return [(a, b) for a, b in np.argwhere(in_order).tolist() if _binds(X[:, b] - X[:, a])]


def relations_of(good: np.ndarray, steps: np.ndarray) -> Relations:
    """`good` is NaN where a cell is missing or listed. `steps` are each column's rounding."""
    usable = np.flatnonzero(np.fmax.reduce(good) > np.fmin.reduce(good))
    if not 1 < len(usable) <= MOST_COLUMNS:
        return Relations([], [])
    X, widen = good[:: 1 + len(good) // MOST_ROWS, usable], np.eye(good.shape[1])[usable]
    sums = [own._replace(weights=own.weights @ widen) for own in _sums(X, steps[usable])]
    pairs = [(int(usable[a]), int(usable[b])) for a, b in _orders(X)]
    return Relations(sums, [(a, b) for a, b in pairs if not (good[:, a] > good[:, b]).any()])


def _broken(relations: Relations, X: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """The cells of the rules that each row breaks. An order with a `fixed` cell is not asked for."""
    found = np.zeros(X.shape, bool)
    for rule in relations.sums:
        found |= (np.abs(rule.off(X)) > rule.tolerance)[:, None] & (rule.weights != 0)
    for a, b in relations.orders:
        found[:, [a, b]] |= ((X[:, a] > X[:, b]) & ~fixed[:, a] & ~fixed[:, b])[:, None]
    return found


def vouched_for(relations: Relations, X: np.ndarray, proposed: np.ndarray) -> np.ndarray:
    """Cells that must stay: those in a sum that their row obeys, and those whose change would break its order."""
    found = np.zeros(X.shape, bool)
    for rule in relations.sums:
        found |= (np.abs(rule.off(X)) <= rule.tolerance)[:, None] & (rule.weights != 0)
    none = np.zeros(X.shape, bool)
    orders = Relations([], relations.orders)
    return found | (_broken(orders, proposed, none) & ~_broken(orders, X, none))


def obeying(
    relations: Relations,
    X: np.ndarray,
    free: np.ndarray,
    variance: np.ndarray,
    suspect: np.ndarray,
    possible: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """X with its `free` cells moved to obey, each by its `variance`; and those of them that still do not.

    `suspect` cells are listed, and bound no other. `possible` rounds and clips the cells that it is told to.
    """
    rows = np.flatnonzero(free.any(axis=1))
    out, failed = X.copy(), np.zeros(X.shape, bool)
    Y, free, variance, suspect = (
        X[rows],
        free[rows],
        np.where(free, np.nan_to_num(variance) + 1e-300, 0)[rows],
        (suspect & ~free)[rows],
    )
    for _ in range(ROUNDS if relations.sums or relations.orders else 0):
        for rule in relations.sums:
            shares, one = variance * rule.weights, np.zeros(Y.shape)
            one[np.arange(len(Y)), np.abs(shares).argmax(axis=1)] = 1
            for spread in (shares, shares * one):  # the least certain cell takes what rounding has left
                off, total = np.nan_to_num(rule.off(Y)), spread @ rule.weights
                moving = (np.abs(off) > rule.tolerance)[:, None] & (spread != 0)
                Y = possible(Y - moving * off[:, None] * (spread / np.where(total, total, 1)[:, None]), moving)
        for a, b in relations.orders:
            wrong = (Y[:, a] > Y[:, b]) & ~suspect[:, a] & ~suspect[:, b]
            lower = wrong & free[:, a] & (variance[:, a] >= variance[:, b])
            Y[lower, a], Y[wrong & ~lower & free[:, b], b] = Y[lower, b], Y[wrong & ~lower & free[:, b], a]
    out[rows], failed[rows] = Y, _broken(relations, Y, suspect) & free
    return out, failed
