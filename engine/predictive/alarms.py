"""From a sample's distance to its abnormality, and from the history's to a limit."""

from typing import NamedTuple

import numpy as np

MEMORY = 0.7  # of the running mean where samples are in order: a lasting fault builds up over some three samples
REACH = 110  # samples, beyond which that memory is below rounding
ALONE = 0.5  # of its own score is the least that a sample gets, so that a single spike is not averaged away
CARRIED = 4.6  # log 100: the most that a sample hands on, so that one wild value does not hold the alarm for long
CALMEST = 1e-2  # of the usual squared distance: a sample at the very centre counts as this
NEGLIGIBLE = 0.05  # an autocorrelation
UNSEEN = 1.5  # spells of alarms that a history counts as having missed, beside those that it holds. Set on real series
TABLED = 2000  # quantiles of the history's abnormality that are kept
LEAST_BEYOND = 25  # samples beyond a quantile for it to be read off. Further out, the tail is extrapolated


def log_scores(squares: np.ndarray, counts: np.ndarray, features: int) -> np.ndarray:
    """The logarithm of the squared distance for each observed entry. With gaps it is given the mean and the spread
    that a whole sample's would have under the law."""
    seen = np.maximum(counts, 1)
    return (np.log(np.maximum(squares / seen, CALMEST)) + 1 / seen) * np.sqrt(counts / features) - 1 / features


def remembered(scores: np.ndarray, memory: float, state: float) -> tuple[np.ndarray, float]:
    """Each score with those before it, and the state in which the next sample starts."""
    if not memory or not len(scores):
        return scores, state
    carried = np.minimum(scores, CARRIED)
    weights = memory ** np.arange(min(len(scores), REACH))
    running = (1 - memory) * np.convolve(carried, weights)[: len(scores)]
    running[: len(weights)] += state * memory * weights
    return np.maximum(
        running + (1 - memory) * (scores - carried), np.where(scores > 0, ALONE * scores, -np.inf)
    ), float(running[-1])


def correlation_time(scores: np.ndarray) -> float:
    """How many scores in a row count as one: the sum of their autocorrelations, up to the first that is negligible."""
    centred, count = scores - scores.mean(), len(scores)
    sums = np.fft.irfft(np.abs(np.fft.rfft(centred, 2 * count)) ** 2)[:count]
    correlations = sums / max(sums[0], 1e-300)
    return max(2 * float(correlations[: np.argmax(np.append(correlations, 0) < NEGLIGIBLE)].sum()) - 1, 1.0)


class Usual(NamedTuple):
    """The law of the logarithm of abnormality, from samples that had no part in the model that scored them."""

    quantiles: np.ndarray  # evenly spaced
    samples: float
    lasting: float = 1.0  # their `correlation_time`

    @classmethod
    def of(cls, scores: np.ndarray, weights: np.ndarray, samples: float, lasting: float = 1.0) -> "Usual":
        order, count = np.argsort(scores), min(len(scores), TABLED)
        places = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        return cls(np.interp((np.arange(count) + 0.5) / count, places, scores[order]), samples, lasting)

    @property
    def typical(self) -> float:
        return float(np.median(self.quantiles))

    def caution(self, false_alarms: float) -> str | None:
        """If not even one spell of alarms is to be expected in so short a history."""
        independent = self.samples / self.lasting
        if false_alarms * independent >= 1:
            return None
        alike = f", which are so alike that they count as {independent:,.0f}" * (self.lasting > 1)
        return (
            f"the history is too short to hold false alarms at {100 * false_alarms:.3g}%: the limit rests on "
            f"{self.samples:,.0f} samples{alike}, and that rate needs {1 / false_alarms:,.0f}. There may be far more "
            "or far fewer. Fit a longer history, or update the model with more healthy samples"
        )

    def limit(self, false_alarms: float, features: int) -> float:
        """On abnormality itself. Its cube root is close to normal (Wilson and Hilferty), so the tail is extrapolated
        on that scale, along the line from the median through that of the highest scores.

        Correlated alarms come in spells, and a history that holds few spells has probably not seen the worst. So the
        limit is read further out."""
        from scipy.special import ndtri

        roots, count = np.exp(self.quantiles / 3), len(self.quantiles)
        false_alarms /= 1 + UNSEEN * (self.lasting - 1) / (false_alarms * self.samples)
        if false_alarms * min(self.samples, count) >= LEAST_BEYOND:
            return float(np.quantile(roots, 1 - false_alarms)) ** 3
        normal, top = ndtri((np.arange(count) + 0.5) / count), max(1, min(LEAST_BEYOND, count // 4))
        middle = float(np.median(roots))
        slope = (np.median(roots[-top:]) - middle) / np.median(normal[-top:]) if count >= 4 else 0.0
        slope = slope or middle * (2 / 9 / features) ** 0.5  # too few or equal scores: as under the law itself
        seen = float(np.quantile(roots, 1 - false_alarms)) * (self.lasting > 1)
        return max(float(middle - slope * ndtri(false_alarms)), seen) ** 3
