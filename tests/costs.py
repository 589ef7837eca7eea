"""The cost model of `fit` on p ranks, for a float32 matrix of n columns and rank k. docs/performance.md explains it."""

import math

PROBES, CENSUS = 8, 1265  # directions in which a pass looks for more, and the numbers in the rows' histogram
NOISIEST = 200  # rows whose residuals go to rank 0 once, at most
FAR_BYTES, SHOULDER_SHARE = 25, 0.0124  # for each entry of the sample beyond 2.5σ, and the noise's share of those


def levels(p):
    return math.ceil(math.log2(p))


def pass_rounds(p):
    """The sums up and down the tree, the model down, and the wish to stop up and down."""
    return 5 * levels(p)


def rounds(p, passes):
    return 67 * levels(p) + passes * pass_rounds(p)


def link_bytes(n, k, exact):
    """In a pass, over one link of the tree. `exact` says that each row has its own Hessian, as with many gaps."""
    q, packed = max(PROBES, k // 4), k * (k + 1) // 2 * exact
    sums = n * (4 + k + q + 2 * packed) + 2 * k * k + CENSUS
    model = n * (3 + k + q) + 3 * k * k + 100
    return 8 * (2 * sums + model)


def pass_bytes(p, n, k, exact=False):
    return (p - 1) * link_bytes(n, k, exact)


def all_bytes(p, n, k, passes, sample_rows, outliers, exact=False, noisiest=NOISIEST):
    """What goes to rank 0 alone crosses half of the tree's levels, on average."""
    gathered = sample_rows * n * (4 + FAR_BYTES * (outliers + SHOULDER_SHARE)) + 8 * noisiest * n
    shared = 8 * (n * (3 * k + PROBES + 25 + k * (k + 1) // 2 * exact) + 2 * CENSUS)
    return passes * pass_bytes(p, n, k, exact) + (p - 1) * shared + gathered * levels(p) / 2


def misfits(p, n, k, measured, exact=False):
    """The model over what `fit_traffic` measured on a planted matrix, which has 5% of outliers."""
    passes = measured["passes"]
    # How many rows are noisy enough to be sent depends on the data.
    fewest, most = (all_bytes(p, n, k, passes, measured["sample_rows"], 0.05, exact, rows) for rows in (0, NOISIEST))
    predicted = {
        "rounds": rounds(p, passes),
        "bytes": min(max(measured["bytes"], fewest), most),
        "pass_rounds": pass_rounds(p),
        "pass_bytes": pass_bytes(p, n, k, exact),
    }
    return {name: value / measured[name] for name, value in predicted.items()}
