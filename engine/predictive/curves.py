"""The ends of a curve, which the linear fit takes for outlying entries or rows.

A fault strikes at random, or for a time. The end of a curve comes back whenever the other columns are in the same
state. So a departure from L is no fault if the rows that are most like its own, at other times, predict it.
"""

from functools import cached_property, partial

import numpy as np

FEWEST = 12  # departures, with fewer of which none can be seen to recur
RAREST_STATE = 0.02  # of the rows. Fewer unusual ones are faults, however alike
PROBES, REFERENCES = 48, 1200  # departures that are tried first, and rows that they are compared with
NEAREST = 3  # of those rows, whose median is the prediction
LINKED = 0.4  # of the unusual ones among them count as near, when a curve is followed back to the usual rows
APART = 0.1  # of the sample: rows that are closer in its order may share one lasting fault
LASTING = 0.5  # of the unusual rows follow another, where they are a state that lasts
PREDICTED = 0.5  # of its size, at most, may be left of a typical departure


def _probes(rows: np.ndarray) -> np.ndarray:
    return rows[:: 1 + len(rows) // PROBES]


class Departures:
    """Of x from L. `flagged` are the linear fit's outlying entries."""

    def __init__(self, x: np.ndarray, low_rank: np.ndarray, flagged: np.ndarray) -> None:
        self.x, self.low_rank, self.flagged = np.where(np.isnan(x), low_rank, x), low_rank, flagged
        self.references = np.arange(0, len(x), 1 + len(x) // REFERENCES)

    @cached_property
    def _spread(self) -> np.ndarray:
        return np.maximum(np.where(self.flagged, self.low_rank, self.x).std(axis=0), 1e-300)

    @cached_property
    def _places(self) -> np.ndarray:
        """By which rows are compared."""
        kept = np.where(self.flagged, self.low_rank, self.x)
        return ((kept - kept.mean(axis=0)) / self._spread).astype(np.float32)

    def _nearest(self, rows: np.ndarray, ignored: list[int], count: int = NEAREST) -> np.ndarray:
        """The rows at other times that are most like each of these, but for the `ignored` columns."""
        own, others = (np.delete(self._places[at], ignored, axis=1) for at in (rows, self.references))
        distances = np.einsum("ij,ij->i", others, others) - 2 * own @ others.T
        distances[np.abs(rows[:, None] - self.references) <= APART * len(self.x)] = np.inf
        return self.references[np.argpartition(distances, count, axis=1)[:, :count]]

    def _unexplained(self, rows: np.ndarray, column: int) -> np.ndarray:
        """These entries less what their nearest rows have there, in spreads."""
        nearest = self._nearest(rows, [column])
        return (self.x[rows, column] - np.median(self.x[nearest, column], axis=1)) / self._spread[column]

    def _size(self, rows: np.ndarray, columns: list[int] | slice) -> np.ndarray:
        """Of each row's departure in these columns, in spreads. It is never zero."""
        departure = (self.x[rows] - self.low_rank[rows])[:, columns] / self._spread[columns]
        return np.maximum(np.linalg.norm(departure, axis=1), 1e-300)

    def _left(self, rows: np.ndarray, columns: list[int]) -> np.ndarray:
        """The share of each row's departure in these columns that other rows do not predict."""
        left = np.linalg.norm([self._unexplained(rows, column) for column in columns], axis=0)
        return left / self._size(rows, columns)

    def recurring_entries(self) -> np.ndarray:
        found = np.zeros(self.x.shape, bool)
        for column in np.flatnonzero(np.count_nonzero(self.flagged, axis=0) >= FEWEST).tolist():
            rows = np.flatnonzero(self.flagged[:, column])
            if np.median(self._left(_probes(rows), [column])) < PREDICTED:
                found[rows, column] = self._left(rows, [column]) < 1
        return found

    def _left_by_whole_rows(self, rows: np.ndarray) -> np.ndarray:
        """As `_left`, where the nearest rows are found by all the columns."""
        left = (self.x[rows] - np.median(self.x[self._nearest(rows, [])], axis=1)) / self._spread
        return np.linalg.norm(left, axis=1) / self._size(rows, slice(None))

    def _connected(self, unusual: np.ndarray) -> np.ndarray:
        """The rows from which a chain of near ones leads to a usual row. A curve runs on from those, but rows that a
        fault has moved alike lie apart."""
        rows, reached = np.flatnonzero(unusual), ~unusual
        nearest = self._nearest(rows, [], max(round(LINKED * unusual[self.references].sum()), NEAREST))
        while (more := reached[nearest].any(axis=1) & ~reached[rows]).any():
            reached[rows[more]] = True
        return reached

    def recurring_rows(self, unusual: np.ndarray) -> np.ndarray:
        """Rows that repeat one another exactly are an outage, and no state."""
        found, rows, columns = np.zeros(len(unusual), bool), np.flatnonzero(unusual), list(range(self.x.shape[1]))
        if len(rows) < max(FEWEST, RAREST_STATE * len(unusual)):
            return found
        lasting = unusual[rows - 1].mean() > LASTING
        left = self._left_by_whole_rows if lasting else partial(self._left, columns=columns)
        if 0 < np.median(left(_probes(rows))) < PREDICTED:
            shares = left(rows)
            found[rows] = (shares > 0) & (shares < 1) & (lasting or self._connected(unusual)[rows])
        return found
