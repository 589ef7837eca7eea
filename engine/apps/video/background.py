"""A low-rank background that follows a stream of frames, a block at a time.

Robust PCA of one block alone takes whoever stands still for background. So each block's solve sees a
sample of its frames with the known foreground painted over, beside such frames from earlier blocks.
Every frame is then fitted robustly to the subspace. At the start of a block the fit fades from the last subspace
to the new one, so nothing jumps there.
"""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from ...kernels.cpu import one_blas_thread
from ...kernels.gemm import matmul
from ...model.survey import column_medians
from ..running import Solve
from .masks import grown, objects_and_ghosts, tidied

BLOCK = 128
SOLVE_ENTRIES, FEWEST_COLUMNS, MOST_COLUMNS = 3_500_000, 32, 96
FIT_PIXELS, MOST_RANK = 3000, 24
LEAST_CONTRAST, SIGMAS = 14.0, 4.5  # a foreground pixel differs by this many grey levels, and noise spreads
FADE = 16  # frames over which the last subspace gives way
RUN = 8  # frames whose arrays stay in cache together


class Subspace:
    """Images that span the background, with smooth changes of light added, and the robust fit to them."""

    def __init__(self, images: np.ndarray, mean: np.ndarray, lights: np.ndarray, pixels: np.ndarray) -> None:
        self.images = np.vstack([images, lights[:-1] * mean, lights[-1:]], dtype=np.float32)
        self.pixels, self.mean = pixels, mean
        left, values, right = np.linalg.svd(self._unit(self.images[:, pixels].astype(float)), full_matrices=False)
        kept = values > 1e-2
        self.basis = right[kept].astype(np.float32)  # orthonormal on the fitted pixels
        self.images = (left[:, kept] / values[kept] / self.lengths).T.astype(np.float32) @ self.images
        self.products = (self.basis[:, None] * self.basis).reshape(-1, len(pixels)).T.copy()

    def _unit(self, rows: np.ndarray) -> np.ndarray:
        """Scaled by their length over all pixels, so that one that the sample misses drops out."""
        self.lengths = (
            np.linalg.norm(self.images, axis=1)[:, None] * (len(self.pixels) / self.images.shape[1]) ** 0.5 + 1e-30
        )
        return rows / self.lengths

    def fit(self, frames: np.ndarray, noise: float) -> np.ndarray:
        """Coefficients for `images`, by reweighted least squares with an ever narrower Cauchy loss."""
        x, k = frames[:, self.pixels].astype(np.float32), len(self.basis)
        c = np.tile(self.basis @ self.mean[self.pixels], (len(x), 1))
        for width in np.geomspace(max(25.0, 3 * noise), 3 * noise, 6):
            r = x - c @ self.basis
            w = 1 / (1 + np.square(r * np.float32(1 / width)))
            normal = (w @ self.products).reshape(len(x), k, k) + np.float32(1e-3) * np.eye(k, dtype=np.float32)
            c += np.linalg.solve(normal, ((w * r) @ self.basis.T)[..., None])[..., 0]
        return c


class Background:
    """Frames are flat: their planes one after another, in grey levels from 0 to 255.

    The first plane has the picture's size. The others have that or half of it.
    """

    def __init__(
        self, shapes: list[tuple[int, int]], solve: Solve, hold: float, threshold: float | None, yuv: bool
    ) -> None:
        """`hold` is the number of frames after which something that stays becomes background."""
        self.shapes, self.solve, self.hold, self.threshold = shapes, solve, hold, threshold
        self.edges = np.cumsum([0, *(h * w for h, w in shapes)])
        size, self.rng = int(self.edges[-1]), np.random.default_rng(0)
        self.columns = int(np.clip(SOLVE_ENTRIES // size, FEWEST_COLUMNS, MOST_COLUMNS))
        self.pixels = np.sort(self.rng.choice(size, min(size, FIT_PIXELS), replace=False))
        self.lights = np.hstack([self._lights(*shape) * (not (yuv and i)) for i, shape in enumerate(shapes)])
        self.space: Subspace | None = None
        self.U = np.zeros((size, 0), np.float32)  # of the last solve
        self.blocks, self.worst_gap, self.rank, self.noise = 0, 0.0, 0, 1.0

    @staticmethod
    def _lights(height: int, width: int) -> np.ndarray:
        """Gains that vary smoothly across the picture, and last a constant offset."""
        y, x = (g.ravel() for g in np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij"))
        return np.array([x * 0 + 1, x, y, x * x, x * y, y * y, x * 0 + 1], np.float32)

    def planes(self, flat: np.ndarray) -> list[np.ndarray]:
        spans = zip(self.edges, self.edges[1:], self.shapes, strict=False)
        return [flat[..., lo:hi].reshape(*flat.shape[:-1], *shape) for lo, hi, shape in spans]

    def cover(self, masks: np.ndarray) -> np.ndarray:
        """Masks of the picture's size as flat ones."""
        parts = [masks if shape == self.shapes[0] else masks[:, ::2, ::2] for shape in self.shapes]
        return np.hstack([part.reshape(len(masks), -1) for part in parts])

    def _masks(self, residuals: np.ndarray, limits: np.ndarray) -> np.ndarray:
        first, *others = self.planes(np.abs(residuals) > limits)
        if others:
            rest, (height, width) = np.logical_or.reduce(others), self.shapes[0]
            first = first | (rest if rest.shape == first.shape else rest.repeat(2, 1).repeat(2, 2)[:, :height, :width])
        return tidied(np.ascontiguousarray(first))

    def _limits(self) -> np.ndarray:
        return np.maximum(self.threshold or LEAST_CONTRAST, SIGMAS * self.spread * (not self.threshold))

    def _predict(self, frames: np.ndarray) -> np.ndarray:
        assert self.space
        return self.space.fit(frames, self.noise) @ self.space.images

    def _patches(self, frames: np.ndarray, predicted: np.ndarray, masks: np.ndarray) -> list[np.ndarray]:
        """Flat masks of the objects and of the ghosts, each with a margin."""
        images = zip(masks, self.planes(frames)[0], self.planes(predicted)[0], strict=True)
        both, margin = np.array([objects_and_ghosts(*each) for each in images]), 1 + min(self.shapes[0]) // 100
        objects = grown(both[:, 0], margin) & (self.age < self.hold)
        return [self.cover(objects), self.cover(grown(both[:, 1], margin) & ~objects)]

    def _painted(self, frames: np.ndarray, predicted: np.ndarray, where: np.ndarray) -> np.ndarray:
        painted, values = frames.copy(), np.clip(predicted[where], 0, 255)
        painted[where] = np.rint(values) if frames.dtype == np.uint8 else values
        return painted

    def _without_ghosts(
        self, images: np.ndarray, frames: np.ndarray, predicted: np.ndarray, ghosts: np.ndarray
    ) -> None:
        """Wherever several frames reveal a ghost, give the images what those show, in their own light."""
        pixels = np.flatnonzero(ghosts.sum(axis=0, dtype=np.uint8) > 2)
        if len(pixels):
            light, own = (1 + stack[:, self.pixels].mean(axis=1, keepdims=True) for stack in (predicted, images))
            shown = column_medians(np.where(ghosts[:, pixels], frames[:, pixels] / light, np.nan))
            images[:, pixels] = np.clip(shown * own, 0, 255)

    def _learn(self, frames: np.ndarray, strict: bool = False) -> None:
        """One robust PCA, warm-started from the last. λ is such that L takes what recurs above the noise or,
        if `strict`, only what recurs over a good part of the picture."""
        X, level = np.ascontiguousarray(frames.T), max(self.noise, 1.0)
        guess = None
        if self.blocks:
            right = self.U.T @ X.astype(np.float32)
            guess = self.U, np.ones(len(right)), right
        lam_l = 1.5 * level * (len(X) ** 0.5 + len(frames) ** 0.5)
        r = self.solve(X, lam_l=lam_l, lam_s=level * (12 / len(frames) ** 0.5 if strict else 5), warm_start=guess)
        self.U = r.U[:, :MOST_RANK].astype(np.float32)
        mean = self.U @ (r.s * r.Vt.mean(axis=1))[:MOST_RANK].astype(np.float32)
        self.space = Subspace(self.U.T, mean, self.lights, self.pixels)
        self.blocks, self.worst_gap, self.rank = self.blocks + 1, max(self.worst_gap, r.gap), max(self.rank, r.rank)

    def _sample(self, frames: np.ndarray, count: int) -> np.ndarray:
        """One frame at random from each of `count` stretches: an even stride could match a periodic motion."""
        stretches = np.array_split(np.arange(len(frames)), min(count, len(frames)))
        return frames[[self.rng.choice(stretch) for stretch in stretches]]

    def _begin(self, block: np.ndarray) -> None:
        """From the median frame. What moves all the time gets a wide spread, so it is not painted over."""
        chosen = self._sample(np.arange(len(block)), self.columns)
        frames, self.age = block[chosen], np.zeros(self.shapes[0])
        steps = 3 * _median(np.abs(frames.astype(np.float32) - block[chosen - 1]))
        median, self.noise = _median(frames.astype(np.float32)), 2.0
        self.space = Subspace(median[None], median, self.lights, self.pixels)
        for stage in ("level", "ghosts", "ghosts", "strict", "learn", "measure"):
            predicted = self._predict(frames)
            residuals = frames - predicted
            if stage == "level":
                median += _median(residuals)
            else:
                self.spread = np.minimum(_spread(residuals), steps + 1)
                self.noise = max(0.5, float(np.median(self.spread[: self.edges[1]])))
                if stage == "measure":
                    break
                objects, ghosts = self._patches(frames, predicted, self._masks(residuals, self._limits()))
                if stage != "ghosts":
                    self.memory = self._painted(frames, predicted, objects)
                    self._learn(self.memory, strict=stage == "strict")
                    continue
                self._without_ghosts(median[None], frames, predicted, ghosts)
            self.space = Subspace(median[None], median, self.lights, self.pixels)
        self.memory = self._sample(self.memory, self.columns // 2)

    def _update(self, block: np.ndarray) -> bool:
        """False if the scene is another one now."""
        frames = self._sample(block, max(2, self.columns // 2 * len(block) // BLOCK))
        predicted = self._predict(frames)
        residuals = frames - predicted
        masks = self._masks(residuals, self._limits())
        if masks.mean(axis=(1, 2)).min() > 0.5:
            return False
        self.age = np.where(masks.mean(axis=0) > 0.7, self.age + len(block), 0)
        objects, ghosts = self._patches(frames, predicted, masks)
        painted, hidden = self._painted(frames, predicted, objects), objects | ghosts
        self._without_ghosts(self.memory, frames, predicted, ghosts)
        squares = np.where(hidden, self.spread**2, np.minimum(np.square(residuals), self._limits() ** 2)).mean(axis=0)
        self.spread = np.sqrt(0.75 * self.spread**2 + 0.25 * np.minimum(squares, (2 * self.spread + 1) ** 2))
        self.noise = max(0.5, float(np.median(self.spread[: self.edges[1] : 7])))
        self._learn(np.vstack([self.memory, painted]))
        count = min(len(painted), max(1, len(self.memory) // 4))
        self.memory[self.rng.choice(len(self.memory), count, replace=False)] = self._sample(painted, count)
        return True

    def _runs(self, block: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        before = self.space
        if before is None or not self._update(block):
            before = None
            self._begin(block)
        assert self.space
        c, images, limits = self.space.fit(block, self.noise), self.space.images, self._limits()
        if before:
            fade = np.minimum(1, np.arange(1, len(block) + 1, dtype=np.float32) / FADE)[:, None]
            old = (1 - fade[:FADE]) * before.fit(block[:FADE], self.noise)
            c *= fade
        for lo in range(0, len(block), RUN):
            run, backgrounds = block[lo : lo + RUN], matmul(c[lo : lo + RUN], images)
            if before and lo < FADE:
                backgrounds += matmul(old[lo : lo + RUN], before.images)
            yield (
                run,
                backgrounds,
                np.concatenate([self._masks(x[None] - b, limits) for x, b in zip(run, backgrounds, strict=True)]),
            )

    def separate(self, frames: Iterable[np.ndarray]) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Runs of (frames, float32 backgrounds, masks)."""
        source = iter(frames)
        while len(block := np.array(list(islice(source, BLOCK)))):
            runs = self._runs(block)
            while True:
                with one_blas_thread:  # its idle threads spin, and the codecs need the cores
                    run = next(runs, None)
                if run is None:
                    break
                yield run


def _median(stack: np.ndarray) -> np.ndarray:
    """Over the first axis; several times quicker than np.median."""
    ordered = np.sort(np.ascontiguousarray(stack.T), axis=1)
    return 0.5 * (ordered[:, (len(stack) - 1) // 2] + ordered[:, len(stack) // 2])


def _spread(residuals: np.ndarray) -> np.ndarray:
    """Of each pixel, from its median size or, where that is more telling, its lower quartile."""
    sizes = np.sort(np.abs(np.ascontiguousarray(residuals.T)), axis=1)
    return np.minimum(1.48 * sizes[:, len(residuals) // 2], 4 * sizes[:, len(residuals) // 4])
