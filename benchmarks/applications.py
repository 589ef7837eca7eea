"""`spcp table` on the water table."""

import tempfile
from pathlib import Path

import numpy as np
from common import has, verdict
from scores import fill_errors, listing_scores


def table() -> None:
    """The water table, five draws: filling a tenth of the known cells (in spreads), and listing 1% spoiled ones."""
    if has("water-treatment.data"):
        with tempfile.TemporaryDirectory() as folder:
            ours, medians = np.mean([fill_errors(Path(folder), seed) for seed in range(5)], axis=0)
            found, others, column = np.transpose([listing_scores(Path(folder), seed) for seed in range(5)])
        print(f"  mean absolute error {ours:.3f}; column medians {medians:.3f}: {1 - ours / medians:.0%} lower")
        verdict("spoiled cells listed, at least", found.min(), 0.8)
        verdict("others listed, at most", others.max(), most=0.02)
        verdict("one column's share of the list, at most", column.max(), most=0.1)
