"""The density of a sample, and the law of each of its entries given the others.

Z is samples × features, centred and scaled. An entry is *free* if nothing is conditioned on it: a gap or an outlier.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..kernels.rows import cut

LARGEST = 1e15  # spreads. An entry further out is moved here, so that its square stays finite
CUT = 16.0  # squared standard deviations beyond which an entry is left out, as if it were missing
PRIOR_ENTRIES = 4.0  # a row's variance is shrunk as if it had at least this many more entries of the usual size
ROUNDS = 8  # in which a row's outliers are left out, the worst first
ONE_BY_ONE = 3  # of those take only the worst entry, since it makes the entries that it helps to predict look bad too
RUN_ENTRIES = 1 << 16  # of the rows' own matrices at once, so that they stay in cache
SWEPT = 16  # blocks up to this size are inverted all at once. LAPACK takes a microsecond for each, however small
EPSILON = float(np.finfo(float).eps)


class Laws(NamedTuple):
    """The mean and the variance of each entry, given the others in its row that are not free."""

    mean: np.ndarray
    variance: np.ndarray
    free: np.ndarray


def row_level(squares: np.ndarray, free: np.ndarray, prior: float) -> np.ndarray:
    """How many times the usual variance each row has, and at least once. `squares` are standardised residuals'."""
    total = np.where(free, 0, np.minimum(squares, CUT / 2)).sum(axis=1)
    kept = free.shape[1] - free.sum(axis=1)
    return np.maximum((total + prior) / (kept + prior), 1)


class Density:
    def conditioned(self, Z: np.ndarray, free: np.ndarray) -> Laws:
        """Each entry's law, given the others in its row that are not free."""
        raise NotImplementedError

    def distances(self, Z: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Minus twice each row's log density at the entries that are not free, less a Gaussian's constant.

        For one Gaussian that is the squared Mahalanobis distance."""
        raise NotImplementedError

    def judged(self, Z: np.ndarray, start: Laws, settled: np.ndarray, prior: float = PRIOR_ENTRIES) -> Laws:
        """Each entry's law, given the others that are neither missing nor outliers. The search for the outliers goes
        on from `start`, in place. The entries that are `settled`, such as the gaps, stay free."""
        (mean, variance, free), rows = start, np.arange(len(Z))
        for number in range(ROUNDS):
            at = rows if number else slice(None)
            squares = (Z[at] - mean[at]) ** 2 / variance[at]
            was_free = free[at]
            kept = np.where(was_free, 0, squares)
            worst = kept.max(axis=1, keepdims=True) * (1 if number < ONE_BY_ONE else 1 / CUT)
            outlying = (squares > CUT * row_level(squares, was_free, prior)[:, None]) & (kept >= worst)
            now_free = settled[at] | outlying | (was_free & (squares > CUT))
            changed = (now_free != was_free).any(axis=1)
            rows = rows[changed]
            if not len(rows):
                break
            free[rows] = now_free[changed]
            mean[rows], variance[rows], _ = self.conditioned(Z[rows], free[rows])
        return Laws(mean, variance, free)


@dataclass
class Factored(Density):
    """One Gaussian of many features: (Z − mean)/noise ~ N(0, W·Wᵀ + I). A row is conditioned through its scores."""

    mean: np.ndarray
    noise: np.ndarray
    W: np.ndarray

    def _score_covariances(self, free: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of the rows that have free entries, with the posterior covariance of each one's scores."""
        W, gappy = self.W, np.flatnonzero(free.any(axis=1))
        for run in cut(len(gappy), 1 + 4 * RUN_ENTRIES // (W.size + 1)) if len(gappy) else ():
            rows = gappy[run]
            yield rows, np.linalg.inv(np.eye(W.shape[1]) + self._grams(~free[rows]))

    @cached_property
    def _outer(self) -> np.ndarray:
        return np.einsum("jk,jl->jkl", self.W, self.W).reshape(len(self.W), -1)

    def _grams(self, kept: np.ndarray) -> np.ndarray:
        """Each row's WᵀW over its kept entries: in one product, where W is small enough."""
        if self.W.size * self.W.shape[1] > 16 * RUN_ENTRIES:
            return (kept[:, None, :] * self.W.T) @ self.W
        return (kept @ self._outer).reshape(len(kept), *2 * self.W.shape[1:])

    @cached_property
    def _gain(self) -> np.ndarray:
        """Takes a whole whitened row to its scores."""
        return self.W @ np.linalg.inv(np.eye(self.W.shape[1]) + self.W.T @ self.W)

    def conditioned(self, Z: np.ndarray, free: np.ndarray) -> Laws:
        W, known = self.W, np.where(free, 0, (Z - self.mean) / self.noise)
        projections = known @ W
        fitted = projections @ self._gain.T
        leverage = np.tile(np.einsum("jk,jk->j", self._gain, W), (len(Z), 1))
        for rows, covariance in self._score_covariances(free):
            fitted[rows] = np.einsum("ikl,il->ik", covariance, projections[rows]) @ W.T
            leverage[rows] = np.einsum("ijk,jk->ij", W @ covariance, W)
        variance = np.where(free, 1 + leverage, 1 / np.maximum(1 - leverage, EPSILON))
        mean = np.where(free, fitted, known - (known - fitted) * variance)
        return Laws(self.mean + mean * self.noise, variance * self.noise**2, free)

    def distances(self, Z: np.ndarray, free: np.ndarray) -> np.ndarray:
        known = np.where(free, 0, (Z - self.mean) / self.noise)
        scores = known @ self._gain
        for rows, covariance in self._score_covariances(free):
            scores[rows] = np.einsum("ikl,il->ik", covariance, known[rows] @ self.W)
        residual = np.where(free, 0, known - scores @ self.W.T)
        return np.einsum("ij,ij->i", residual, residual) + np.einsum("ik,ik->i", scores, scores)


def _inverted(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverses and the log determinants of positive definite blocks, given as h × h × rows × components.

    The inverses come as rows × components × h × h. A lone component needs no determinant."""
    if len(blocks) > SWEPT:
        blocks = blocks.transpose(2, 3, 0, 1)
        return np.linalg.inv(blocks), np.linalg.slogdet(blocks)[1] if blocks.shape[1] > 1 else np.zeros(
            blocks.shape[:2]
        )
    determinant = np.ones(blocks.shape[2:])
    least = EPSILON * np.einsum("aark->ark", blocks)
    for a in range(len(blocks)):  # the sweep operator
        pivot = np.maximum(blocks[a, a], least[a])
        row = blocks[a] / pivot
        blocks -= blocks[a][:, None] * row
        blocks[a] = blocks[:, a] = row
        blocks[a, a] = -1 / pivot
        determinant *= pivot
    return np.negative(blocks.transpose(2, 3, 0, 1), order="C"), np.log(determinant)


class _Marginals(NamedTuple):
    """Of some rows with h free entries each, under every component."""

    known: np.ndarray  # rows × features, zero at the free entries
    image: np.ndarray  # rows × components × features: the kept entries' precision times their deviations
    squares: np.ndarray  # rows × components: the kept entries' squared Mahalanobis distance
    log_determinant: np.ndarray  # rows × components: of the kept entries' covariance
    mean: np.ndarray  # rows × components × h: of the free entries
    covariance: np.ndarray  # rows × components × h × h: of the free entries
    across: np.ndarray  # rows × components × h × features: the precision's rows at the free entries


@dataclass
class Mixture(Density):
    """One or more Gaussians of a few features. A row is conditioned through the block of its free entries."""

    weights: np.ndarray
    means: np.ndarray  # components × features
    precisions: np.ndarray  # components × features × features
    offset: float = 0.0  # for each entry, added to `distances` so that their mean is what one Gaussian's would be
    factored: Factored | None = None  # the same law, if it has that form

    @cached_property
    def _log_determinants(self) -> np.ndarray:
        """Of the covariances."""
        return -np.linalg.slogdet(self.precisions)[1]

    @cached_property
    def _by_feature(self) -> np.ndarray:
        return np.ascontiguousarray(self.precisions.transpose(1, 0, 2))

    @cached_property
    def _by_entry(self) -> np.ndarray:
        return np.ascontiguousarray(self.precisions.transpose(1, 2, 0))

    @cached_property
    def _pulls(self) -> np.ndarray:
        return np.einsum("kij,kj->ki", self.precisions, self.means)

    def by_scores(self, free: np.ndarray) -> np.ndarray:
        """The rows with so many free entries that the `factored` form conditions them sooner."""
        most = max(self.factored.W.shape[1], SWEPT) if self.factored else free.shape[1]
        return np.count_nonzero(free, axis=1) > most

    def _groups(self, free: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Runs of rows with equally many free entries, and those entries' places. None goes `by_scores`."""
        counts = np.count_nonzero(free, axis=1)
        for count in sorted(set(counts[~self.by_scores(free)].tolist())):
            alike = np.flatnonzero(counts == count)
            for run in cut(len(alike), 8 + RUN_ENTRIES // (max(count, 1) * self.means.size)):
                rows = alike[run]
                yield rows, np.nonzero(free[rows])[1].reshape(len(rows), count)

    def _marginals(self, Z: np.ndarray, places: np.ndarray) -> _Marginals:
        (components, n), each = self.means.shape, np.arange(len(Z))[:, None]
        Z[each, places] = 0
        image = (Z @ self._by_feature.reshape(n, -1)).reshape(len(Z), components, n)
        image -= self._pulls
        log_determinant = np.broadcast_to(self._log_determinants, image.shape[:2])
        mean = covariance = across = np.zeros(0)
        if places.size:
            covariance, of_block = _inverted(self._by_entry[places.T[:, None], places.T[None]])
            across = self._by_feature[places].transpose(0, 2, 1, 3)
            mean = -np.einsum("rkab,rbk->rka", covariance, image[each, :, places])
            image += np.einsum("rka,rkan->rkn", mean, across)
            image[each, :, places] = 0
            log_determinant = log_determinant + of_block
        squares = np.einsum("rkn,rn->rk", image, Z) - np.einsum("rkn,kn->rk", image, self.means)
        return _Marginals(Z, image, squares, log_determinant, mean, covariance, across)

    def _log_joint(self, marginals: _Marginals) -> np.ndarray:
        """Rows × components, less a constant."""
        return np.log(self.weights) - (marginals.squares + marginals.log_determinant) / 2

    def _of_group(self, Z: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of each entry."""
        found, each = self._marginals(Z, places), np.arange(len(Z))[:, None]
        diagonal = self.precisions.diagonal(0, 1, 2)
        if places.size:
            explained = np.einsum("rkan,rkan->rkn", found.covariance @ found.across, found.across)
            variances = 1 / np.maximum(diagonal - explained, EPSILON * diagonal)
            variances[each, :, places] = found.covariance.diagonal(0, 2, 3).transpose(0, 2, 1)
        else:
            variances = np.broadcast_to(1 / diagonal, found.image.shape)
        residuals = found.image * variances
        if places.size:
            residuals[each, :, places] = -found.mean.transpose(0, 2, 1)
        if len(self.weights) == 1:
            return found.known - residuals[:, 0], variances[:, 0]

        # An entry has no say in which component judges it, so its own density is divided out of the row's.
        shares = found.image * residuals
        shares += 2 * self._log_joint(found)[:, :, None]
        shares -= shares.max(axis=1, keepdims=True)
        shares = np.exp(np.maximum(shares, -120) / 2, dtype=np.float32)
        spreads = np.sqrt(variances)
        spreads[each, :, places] = 1
        shares = shares * spreads
        total = np.einsum("rkn->rn", shares)
        residual = np.einsum("rkn,rkn->rn", shares, residuals) / total
        residuals -= residual[:, None]
        residuals *= residuals
        residuals += variances
        return found.known - residual, np.einsum("rkn,rkn->rn", shares, residuals) / total

    def conditioned(self, Z: np.ndarray, free: np.ndarray) -> Laws:
        mean, variance = np.empty((2, *Z.shape))
        for rows, places in self._groups(free):
            mean[rows], variance[rows] = self._of_group(Z[rows], places)
        if self.factored and (many := self.by_scores(free)).any():
            mean[many], variance[many], _ = self.factored.conditioned(Z[many], free[many])
        return Laws(mean, variance, free)

    def distances(self, Z: np.ndarray, free: np.ndarray) -> np.ndarray:
        """The constant is that of the first component. Of several it has no other part, since it is so broad that no
        sample would ever be far from it."""
        out = np.empty(len(Z))
        if self.factored and (many := self.by_scores(free)).any():
            out[many] = self.factored.distances(Z[many], free[many])
        for rows, places in self._groups(free):
            found = self._marginals(Z[rows], places)
            if len(self.weights) == 1:
                out[rows] = found.squares[:, 0]
                continue
            log_joint = self._log_joint(found)[:, 1:]
            largest = log_joint.max(axis=1)
            log_density = largest + np.log(np.exp(np.maximum(log_joint - largest[:, None], -60)).sum(axis=1))
            out[rows] = -2 * log_density - found.log_determinant[:, 0] + self.offset * (Z.shape[1] - places.shape[1])
        return out
