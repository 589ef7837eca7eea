"""The backgrounds that a scene can show: its plate, in any smooth light, plus the few images that `fit` finds."""

from typing import Any

import numpy as np

from ..running import Engine

FIT_VALUES, LEARNT_VALUES = 3000, 600  # drawn from a frame to fit it, and from each frame to learn the images
MOST_RANK = 6
DRIFT = 2.0  # noise spreads by which the plate may move in a block
RECURRING = 0.15  # an image must show in this share of the frames, or it is of something that passed
SURE, TRUSTED = 0.5, 0.25  # shares of a frame that must fit: for a sudden change, and for any change at all
FITTING = 2.5  # noise spreads, within which a value fits
WIDEST, STEPS = 40.0, 5  # grey levels of the Cauchy loss from which a sudden change is sought, and its steps


def _lights(plate: np.ndarray) -> np.ndarray:
    """Gains that vary smoothly across the picture, a gain for each colour, and an offset."""
    y, x = (
        np.linspace(-1, 1, size, dtype=np.float32).reshape(shape)
        for size, shape in zip(plate.shape, ((-1, 1, 1), (-1, 1)), strict=False)
    )
    gains = [x, y, x * x, x * y, y * y, *np.eye(plate.shape[2], dtype=np.float32)]
    return np.array([*(gain * plate for gain in gains), np.ones_like(plate)])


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
    def __init__(self, plate: np.ndarray, learnt: np.ndarray | None = None) -> None:
        self.plate, self.learnt = plate, np.zeros((0, *plate.shape), np.float32) if learnt is None else learnt
        images = np.concatenate([_lights(plate), self.learnt]).reshape(-1, plate.size)
        self.drawn = np.sort(np.random.default_rng(0).choice(plate.size, min(plate.size, FIT_VALUES), replace=False))
        # Scaled by their length over all pixels, so that an image which the draw misses drops out.
        lengths = np.sqrt(np.vecdot(images, images) * len(self.drawn) / plate.size)[:, None] + 1e-30
        left, values, right = np.linalg.svd(images[:, self.drawn] / lengths, full_matrices=False)
        kept = values > 1e-2
        self.basis, self.images = right[kept], (left[:, kept] / values[kept] / lengths).T @ images

    def _regress(self, x: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Also the share of each frame that fits."""
        c = _regressed(x, self.basis, widths)
        return c, (np.abs(x - c @ self.basis) < widths[-1]).mean(axis=1)

    def fit(self, frames: np.ndarray, noise: float) -> tuple[np.ndarray, np.ndarray]:
        """Each frame's coefficients, and whether enough of it fits for them to be trusted. If not, they are zero."""
        x, widths = frames.reshape(len(frames), -1)[:, self.drawn] - self.plate.ravel()[self.drawn], _widths(noise)
        (near, fitting), (far, wholly) = self._regress(x, widths[[-1] * 3]), self._regress(x, widths)
        sudden = (wholly > SURE) & (wholly > fitting)
        trusted = sudden | (fitting > TRUSTED)
        return np.where(sudden[:, None], far, near) * trusted[:, None], trusted

    def backgrounds(self, coefficients: np.ndarray) -> np.ndarray:
        out = (coefficients @ self.images).reshape(-1, *self.plate.shape)
        out += self.plate
        return out


def learn(
    plate: np.ndarray, frames: np.ndarray, hidden: np.ndarray, periodic: np.ndarray, noise: float, engine: Engine
) -> tuple[Subspace, Any]:
    """From frames whose foreground is `hidden`. Also returns the Fit, or the Result if a convex solve was asked for.

    Images are learnt only where the scene is `periodic`: elsewhere they would be of foreground that the masks missed.
    Their courses in time come from a draw of pixels, with what is hidden missing, and every pixel follows from those.
    """
    lit = Subspace(plate)
    coefficients, trusted = lit.fit(frames, noise)
    R, hidden = frames - lit.backgrounds(coefficients), hidden | ~trusted[:, None, None]
    R *= ~hidden[..., None]
    reach = np.where(periodic, 255, DRIFT * noise).astype(np.float32)[..., None]
    mean = R.clip(-reach, reach).sum(axis=0) / ((~hidden).sum(axis=0, dtype=np.float32) + 1)[..., None]
    drawn = np.random.default_rng(1).permutation(np.flatnonzero(np.repeat(periodic, plate.shape[2])))[:LEARNT_VALUES]
    if min(len(frames), len(drawn)) < 3 * MOST_RANK or hidden[:, periodic].mean() > 1 - TRUSTED:
        return Subspace(plate + mean), None
    R = (R - mean * ~hidden[..., None]) * periodic[..., None]
    gaps, level = hidden.reshape(len(R), -1)[:, drawn // plate.shape[2]], max(noise, 1.0)
    X = np.where(gaps, np.float32("nan"), R.reshape(len(R), -1)[:, drawn]).T
    if engine.convex:
        answer: Any = engine.decompose(X, lam_l=1.5 * level * (len(X) ** 0.5 + len(frames) ** 0.5), lam_s=5 * level)
    else:
        answer = engine.fit(X, max_rank=MOST_RANK)
    courses = answer.Vt[:MOST_RANK]
    courses = courses[1 / (courses**4).sum(axis=1) > RECURRING * len(frames)].astype(np.float32)
    design = np.vstack([np.ones(len(frames), np.float32), courses])
    images = np.zeros((1 + len(courses), *plate.shape), np.float32)
    shown = np.repeat(~hidden[:, periodic], plate.shape[2], axis=1).T
    images[:, periodic] = _regressed(R[:, periodic].reshape(len(R), -1).T, design, _widths(noise), shown).T.reshape(
        len(design), -1, plate.shape[2]
    )
    return Subspace(plate + mean + images[0], images[1:]), answer
