"""The compiled twin of `predictive.field.autoregression.Filter.normal`. Only large jobs import it."""

from .compiler.jit import kernel
from .compiler.simd import widest_vectors
from .protocols import Array


@kernel
def add_normal(
    Y: Array, weights: Array, sites: Array, pattern: Array, precision: Array, out: Array, row: Array
) -> None:
    """out += RᵀR·Y, a site at a time. `weights` is patterns × (1 + lags) × series, and `row` is room for a row of Y."""
    widest_vectors()
    n = Y.shape[1]
    for i in range(len(Y)):
        own = weights[pattern[i]]
        for j in range(n):
            row[j] = 0.0
        for lag in range(sites.shape[1]):
            w, y = own[lag], Y[sites[i, lag]]
            for j in range(n):
                row[j] += w[j] * y[j]
        factor = precision[i]
        for lag in range(sites.shape[1]):
            w, target = own[lag], out[sites[i, lag]]
            for j in range(n):
                target[j] += factor * w[j] * row[j]
