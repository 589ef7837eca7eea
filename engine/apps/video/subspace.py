"""The backgrounds that a scene can show: its plate, in any smooth light, plus the few images that `fit` finds."""

from collections.abc import Iterable
from typing import Any

import cv2
import numpy as np

from ..running import Engine

FIT_VALUES, LEARNT_VALUES = 3000, 600  # drawn from a frame to fit it, and from each frame to learn the images
GAINS = ((0, 1), (1, 0), (0, 2), (1, 1), (2, 0))  # the powers of y and x in the light's variation across the picture
MOST_RANK = 6
DRIFT = 2.0  # noise spreads by which the plate may move in a block
RECURRING = 0.15  # an image must show in this share of the frames, or it is of something that passed
SURE, TRUSTED = 0.5, 0.25  # shares of a frame that must fit: for a sudden change, and for any change at all
WELL = 0.8  # where this share fits, no sudden change is sought
UNSEEN = 0.25  # grey levels, as a root mean square: a smaller change of light is lost in the rounding to bytes
FITTING = 2.5  # noise spreads, within which a value fits
WIDEST, STEPS = 40.0, 5  # grey levels of the Cauchy loss from which a sudden change is sought, and its steps


def _coordinates(plate: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The powers 0 to 2 of y, as height × 3, and of x, as 3 × width. Both run from −1 to 1."""
    y, x = (np.vander(np.linspace(-1, 1, size, dtype=np.float32), 3, increasing=True) for size in plate.shape[:2])
    return y.astype(np.float32), x.T.astype(np.float32)


def _widths(noise: float) -> np.ndarray:
    narrowest = FITTING * max(noise, 1.0)
    return np.geomspace(max(WIDEST, narrowest), narrowest, STEPS)


def _regressed(x: np.ndarray, basis: np.ndarray, widths: np.ndarray, shown: Any = True) -> np.ndarray:
    """Each row of x on the rows of `basis`, by reweighted least squares with an ever narrower Cauchy loss."""
    k, products = len(basis), (basis[:, None] * basis).reshape(-1, basis.shape[1]).T
    c = np.zeros((len(x), k), np.float32)
    for width in widths.tolist():
        r = x - c @ basis
        w = shown / (1 + np.square(r / width))
        normal = (w @ products).reshape(len(x), k, k) + np.float32(1e-3) * np.eye(k, dtype=np.float32)
        c += np.linalg.solve(normal, ((w * r) @ basis.T)[..., None])[..., 0]
    return c


class Subspace:
    """Its images are the plate times each of the `GAINS`, each of its colours, an offset, and the `learnt` ones. Only
    these last are stored, and only at `places` of the flattened plate."""

    def __init__(self, plate: np.ndarray, learnt: np.ndarray | None = None, places: np.ndarray | None = None) -> None:
        self.plate, (self.y, self.x) = np.ascontiguousarray(plate, np.float32), _coordinates(plate)
        self.places = np.zeros(0, int) if places is None else places
        self.learnt = np.zeros((0, len(self.places)), np.float32) if learnt is None else learnt
        self.drawn = np.sort(np.random.default_rng(0).choice(plate.size, min(plate.size, FIT_VALUES), replace=False))
        (row, column, colour), values = np.unravel_index(self.drawn, plate.shape), self.plate.ravel()[self.drawn]
        gains = [self.y[row, i] * self.x[j, column] for i, j in GAINS] + [colour == c for c in range(plate.shape[2])]
        lights = np.array([*(gain * values for gain in gains), np.ones_like(values)])
        own = np.zeros((len(self.learnt), plate.size), np.float32)
        own[:, self.places] = self.learnt
        # A learnt image is scaled by its length over all pixels, so that it drops out if the draw misses it.
        squares = np.append(np.vecdot(lights, lights), np.vecdot(own, own) * len(self.drawn) / plate.size)
        lengths = np.sqrt(squares)[:, None] + 1e-30
        left, values, right = np.linalg.svd(np.vstack([lights, own[:, self.drawn]]) / lengths, full_matrices=False)
        kept = values > 1e-2
        self.basis = right[kept].astype(np.float32)
        self.to_images = (left[:, kept] / values[kept] / lengths).T.astype(np.float32)

    def _regress(self, x: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also the share of each frame that fits."""
        c = _regressed(x, self.basis, widths)
        return c, (np.abs(x - c @ self.basis) < widths[-1]).mean(axis=1)

    def fit(self, frames: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's coefficients, and whether enough of it fits for them to be trusted. If not, they are zero."""
        x, widths = frames.reshape(len(frames), -1)[:, self.drawn] - self.plate.ravel()[self.drawn], _widths(noise)
        near, fitting = self._regress(x, widths[[-1] * 3])
        far, wholly, poor = near.copy(), fitting.copy(), fitting < WELL
        far[poor], wholly[poor] = self._regress(x[poor], widths)
        sudden = (wholly > SURE) & (wholly > fitting)
        trusted = sudden | (fitting > TRUSTED)
        return np.where(sudden[:, None], far, near) * trusted[:, None], trusted

    def background(self, coefficients: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        weights, channels = coefficients @ self.to_images, self.plate.shape[2]
        gains, colours, (offset, *learnt) = np.split(weights, [len(GAINS), len(GAINS) + channels])
        polynomial = np.zeros((3, 3), np.float32)
        polynomial[tuple(np.transpose(GAINS))] = gains
        across = np.repeat((polynomial @ self.x)[..., None], channels, axis=2)
        across[0] += 1 + colours
        out = np.empty_like(self.plate) if out is None else out
        np.matmul(self.y, across.reshape(3, -1), out=out.reshape(len(out), -1))
        out *= self.plate
        out += offset
        if learnt:
            out.ravel()[self.places] += np.array(learnt) @ self.learnt
        return out

    def backgrounds(self, coefficients: np.ndarray) -> np.ndarray:
        out = np.empty((len(coefficients), *self.plate.shape), np.float32)
        for own, picture in zip(coefficients, out, strict=True):
            self.background(own, picture)
        return out

    def alike(self, coefficients: np.ndarray) -> list[int]:
        """For each frame, the first of a run that can share one background, which spares drawing and encoding it."""
        firsts, first, most = [], 0, 0 if len(self.learnt) else UNSEEN * len(self.drawn) ** 0.5
        for number, own in enumerate(coefficients):
            first = first if np.linalg.norm(own - coefficients[first]) < most else number
            firsts.append(first)
        return firsts


def _drift(residuals: Iterable[np.ndarray], hidden: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The mean of what is not hidden, with no value counting for more than its `reach`."""
    total, least = np.zeros_like(reach), -reach
    for residual, unseen in zip(residuals, hidden, strict=True):
        cv2.accumulate(np.maximum(np.minimum(residual, reach), least), total, (~unseen).view(np.uint8))
    return total / (len(hidden) + 1 - hidden.sum(axis=0, dtype=np.uint8).astype(np.float32))[..., None]


def learn(
    plate: np.ndarray, frames: np.ndarray, hidden: np.ndarray, periodic: np.ndarray, noise: float, engine: Engine
) -> tuple[Subspace, Any]:
    """From frames whose foreground is `hidden`. Also returns the Fit, or the Result if a convex solve was asked for.

    Images are learnt only where the scene is `periodic`: elsewhere they would be of foreground that the masks missed.
    Their courses in time come from a draw of pixels, with what is hidden missing, and every pixel follows from those.
    """
    lit = Subspace(plate)
    coefficients, trusted = lit.fit(frames, noise)
    hidden, channels = hidden | ~trusted[:, None, None], plate.shape[2]
    places = np.flatnonzero(np.repeat(periodic, channels))
    reach = np.repeat(np.where(periodic, 255, DRIFT * noise).astype(np.float32)[..., None], channels, axis=2)
    R = np.empty((len(frames), len(places)), np.float32)

    def residual(number: int) -> np.ndarray:
        whole = frames[number] - lit.background(coefficients[number])
        R[number] = whole.ravel()[places]
        return whole

    mean = _drift(map(residual, range(len(frames))), hidden, reach)
    drawn = np.random.default_rng(1).permutation(len(places))[:LEARNT_VALUES]
    if min(len(frames), len(drawn)) < 3 * MOST_RANK or hidden[:, periodic].mean() > 1 - TRUSTED:
        return Subspace(plate + mean), None
    shown, level = np.repeat(~hidden[:, periodic], channels, axis=1), max(noise, 1.0)
    R = (R - mean.ravel()[places]) * shown
    X = np.where(shown[:, drawn], R[:, drawn], np.float32("nan")).T
    if engine.convex:
        answer: Any = engine.decompose(X, lam_l=1.5 * level * (len(X) ** 0.5 + len(frames) ** 0.5), lam_s=5 * level)
    else:
        answer = engine.fit(X, max_rank=MOST_RANK)
    courses = answer.Vt[:MOST_RANK]
    courses = courses[1 / (courses**4).sum(axis=1) > RECURRING * len(frames)].astype(np.float32)
    design = np.vstack([np.ones(len(frames), np.float32), courses])
    images = _regressed(R.T, design, _widths(noise), shown.T).T
    mean.ravel()[places] += images[0]
    return Subspace(plate + mean, images[1:], places), answer
