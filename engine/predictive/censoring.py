"""Cells that are known only to lie beyond a limit, and gaps that stand for low values."""

import numpy as np

MOST_COLUMNS = 200  # up to which a censored column gets a regression of its own
ROWS_A_PREDICTOR, STEPS = 4, 200  # of measured cells in that regression, and of its EM
DETECTED = 0.02  # of the values lie below the limit of detection, which is never sharp
GLANCED = 3000  # rows, which show whether gaps go with low values
COMMON = 2.5  # standard errors by which the low columns must have the more gaps, for one limit to hold for all
LOW_RANK, LEAST_GAPS, SIGNIFICANT = 0.35, 20, 4.0  # gaps go with low values if their mean rank is below this


def beyond(mean: np.ndarray, spread: np.ndarray, limit: np.ndarray, side: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a normal law, given that it lies below (side −1) or above (1) a limit."""
    from scipy.special import erfcx

    spread = np.maximum(spread, 1e-12 * np.abs(limit) + 1e-300)
    distance = np.clip(side * (limit - mean) / spread, -25, 1e6)
    mills = np.sqrt(2 / np.pi) / erfcx(distance / 2**0.5)
    moved = np.where(distance > 0, limit + side * spread * (mills - distance), mean + side * spread * mills)
    return moved, spread**2 * np.clip(1 - mills * (mills - distance), 0, 1)


def tobit(y: np.ndarray, limit: np.ndarray, side: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, float]:
    """Each row's prediction of y from the other columns, and the spread about it, by EM. `limit` is NaN where y is
    measured or missing. A regression on the measured cells alone would be biased, as they are the high ones."""
    censored, measured = ~np.isnan(limit), ~np.isnan(y)
    Z = (others - others.mean(axis=0)) / np.maximum(others.std(axis=0), 1e-300)
    scores, values, _ = np.linalg.svd(Z, full_matrices=False)
    count = min(np.count_nonzero(values > 1e-8 * values.max(initial=0)), int(measured.sum()) // ROWS_A_PREDICTOR)
    A, used = np.column_stack([np.ones(len(y)), scores[:, :count]]), censored | measured
    solver, target = np.linalg.pinv(A[used]), np.where(censored, limit, y)
    mean, spread = A @ (solver @ target[used]), float(target[used].std())
    for _ in range(STEPS):
        target[censored], variance = beyond(mean[censored], np.array(spread), limit[censored], side[censored])
        mean = A @ (solver @ target[used])
        spread = float(np.sqrt((((target - mean)[used] ** 2).sum() + variance.sum()) / max(used.sum() - count - 1, 1)))
    return mean, spread


def completed_beyond_limits(
    F: np.ndarray, variance: np.ndarray, sides: np.ndarray, guessed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F and the variance of its entries, with each censored one moved from its limit to where the other columns put it.

    `sides` is as in `Kinds.sides`, and the entries that are `guessed` have no say. EM alone would creep there."""
    out, variance = F.copy(), variance.copy()
    measured = (sides == 0) & ~guessed
    columns = np.flatnonzero(sides.any(axis=0) & measured.any(axis=0))
    for j in columns.tolist() if F.shape[1] <= MOST_COLUMNS else ():
        censored = sides[:, j] != 0
        y, limit = np.where(measured[:, j], F[:, j], np.nan), np.where(censored, F[:, j], np.nan)
        mean, spread = tobit(y, limit, sides[:, j], np.delete(out, j, axis=1))
        out[censored, j], variance[censored, j] = beyond(
            mean[censored], np.array(spread), limit[censored], sides[censored, j]
        )
        out[guessed[:, j], j], variance[guessed[:, j], j] = mean[guessed[:, j]], spread**2
    return out, variance


def _share_a_limit(X: np.ndarray) -> bool:
    """Whether the columns are on one scale: if they outnumber the rows, or if the low ones have the more gaps."""
    gaps, levels = np.isnan(X).mean(axis=0), np.ma.median(np.ma.masked_invalid(X), axis=0).filled(-np.inf)
    if X.shape[1] > len(X) or not gaps.std():
        return X.shape[1] > len(X)
    return bool(np.corrcoef(gaps, np.argsort(np.argsort(levels)))[0, 1] * len(gaps) ** 0.5 < -COMMON)


def detection_limits(X: np.ndarray) -> np.ndarray:
    """Of each column, from its lowest values, or from the whole table's."""
    if _share_a_limit(X):
        return np.full(X.shape[1], np.nanquantile(X, DETECTED))
    return np.array([np.quantile(x[~np.isnan(x)], DETECTED) if np.isfinite(x).any() else np.nan for x in X.T])


def gaps_are_low(X: np.ndarray, expected: np.ndarray, gaps: np.ndarray) -> bool:
    """Whether what is expected in the gaps ranks low among what is expected everywhere."""
    X, expected, gaps = (each[:: 1 + len(gaps) // GLANCED] for each in (X, expected, gaps))
    if gaps.sum() < LEAST_GAPS:
        return False
    values = expected.reshape(-1, 1) if _share_a_limit(X) else expected[:, gaps.any(axis=0)]
    at = gaps.reshape(-1, 1) if values.shape[1] == 1 and len(values) > len(X) else gaps[:, gaps.any(axis=0)]
    noise = np.random.default_rng(0).random(values.shape)  # ties fall either way
    ranks = (np.argsort(np.lexsort((noise, values), axis=0), axis=0)[at] + 0.5) / len(values)
    independent = max(np.count_nonzero(gaps.any(axis=1)), np.count_nonzero(gaps.any(axis=0)))
    return bool(ranks.mean() < min(LOW_RANK, 0.5 - SIGNIFICANT / (12 * independent) ** 0.5))
