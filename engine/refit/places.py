"""Where each number stands among the parameters of a row or a column. Saved fits rely on these."""

PLAIN, UNUSUAL, EMPTY = 0, 1, 2  # the state of a row or a column
NOISE, STATE, SPREAD = 0, 1, 2
SHARES, SIZES = slice(3, 5), slice(5, 7)  # only with a contamination: factors of each side's
TYPICAL_ERROR, ORDINARY, TAILS = -7, slice(-6, -4), slice(-4, None)  # of the solved columns alone


def first_covariance(contaminated: bool) -> int:
    """Where the factors of L's variance begin."""
    return SIZES.stop if contaminated else SPREAD + 1
