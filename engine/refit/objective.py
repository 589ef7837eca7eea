"""The one number that `fit` lowers. The rows' own terms come from a sweep; here are those of the shared parameters.

Costs are twice the negative log likelihood, as in the kernels.
"""

import math
from typing import Any

import numpy as np

from . import scales
from .model import CUT, Model

COMPONENT_COST = 0.01  # for each row. A component must then stand 7% above the noise however many rows there are
CUT_BASE, CUT_SLOPE = 6.5, 4.0  # t² = base − slope·log(the share that is cut): 3.4σ at 30%, and 4σ at 10%


def best_cut(share: float) -> float:
    """The t² of least cost where this share of the entries is cut. The more outliers, the likelier one more is."""
    return min(CUT_BASE - CUT_SLOPE * math.log(min(max(share, 1e-9), 0.5)), CUT)


def cut_cost(cut: float) -> float:
    """For each entry: the price of the mass that the outliers' tail takes from the noise."""
    return CUT_SLOPE * math.exp((CUT_BASE - cut) / CUT_SLOPE)


def loadings_cost(model: Model) -> float:
    """The divergence of V's posterior from its normal prior, whose covariance is the best one."""
    posterior_variance = model.loading_variance[model.loading_variance > 0]
    n = len(posterior_variance)
    return float(
        n * np.log((model.energies + posterior_variance.sum()) / n).sum()
        - model.rank * np.log(posterior_variance).sum()
    )


def noise_cost(model: Model, seen: np.ndarray) -> float:
    """Of the columns' noise, under the prior that suits it best. `seen` counts each column's entries."""
    unit = 1.0 if model.columns.typical_error is None else model.columns.typical_error
    return scales.least_cost(2 * np.log(model.noise / unit), seen)


def objective(model: Model, rows_cost: float, seen: np.ndarray, m: float) -> float:
    """In nats. `seen` counts each column's entries in the m rows that have any."""
    whitening = float(seen @ (2 * np.log(model.noise) + cut_cost(model.cut)))
    shared = noise_cost(model, seen) + loadings_cost(model) + COMPONENT_COST * m * model.rank
    return 0.5 * (rows_cost + whitening + shared)


def component_cost(energy: np.ndarray, m: Any, n: Any) -> np.ndarray:
    """What a component of this energy adds to the cost where every entry is kept. It is negative above the edge."""
    return m * np.log1p(energy / m) + n * np.log1p(energy / n) - energy + COMPONENT_COST * m


def energy_of(singular_values: np.ndarray, m: Any, n: Any) -> np.ndarray:
    """Of the component that would be fitted to a singular value of the whitened residual; 0 below the noise edge."""
    excess = singular_values**2 - m - n
    above = singular_values > edge(m, n)
    return above * 0.5 * (excess + np.sqrt(np.maximum(excess**2 - 4 * m * n, 0)))


def edge(m: Any, n: Any) -> Any:
    """The largest singular value of pure noise (Marchenko and Pastur)."""
    return m**0.5 + n**0.5
