"""What lasts longer than a spike and is no signal: unsteady first volumes, nods, lasting steps and joins of runs.

Arrays are voxels × time. Motion is told from a response by being a shift of the image, and a join by being abrupt.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...model.summary import MAD, column_medians
from .artefacts import CLIP, REACH, SPIKE, voxel_noise

JUMP = 1.2  # times the usual clipped DVARS, at least, for a jump
MIXED = 0.15  # of a change's energy has the rarer sign, if it is motion
LONGEST_NOD, SETTLED = 15, 5  # volumes: within which the head returns, and that show where it rests
RETURNED = 0.1  # of a nod's energy may be left after it
MOST_UNSTEADY, BASELINE = 10, 30  # volumes that may be unsteady, and that show the steady level
BRIGHTER, STILL_BRIGHTER = (5.0, 0.01), (3.0, 0.005)  # in spreads and as a share: the first of them, and the next
SHIFTED = 0.4  # of a step is explained by a small shift and turn of the image, if the head has moved
ABRUPT = 0.8  # of a change comes in its first step. A haemodynamic response takes over 3 s
FEWEST_VOLUMES = 6  # among which dummy scans are sought. Motion takes twice SETTLED


class Timeline(NamedTuple):
    unsteady: list[int]  # before the magnetisation has settled, at the start of each run
    nods: list[int]  # the volumes in which the head was away
    moves: list[int]  # the first volume in each new position
    joins: list[int]  # the first volume of each further run

    @property
    def steps(self) -> list[int]:
        return sorted(self.moves + self.joins)

    @property
    def lost(self) -> list[int]:
        return sorted(self.unsteady + self.nods)


def _spread(values: np.ndarray) -> float:
    return MAD * float(np.median(np.abs(values - np.median(values))))


def _levels(X: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The typical voxel's brightness over its usual one. It is 1 throughout for a centred series."""
    bright = middle > 0
    if bright.mean() < 0.9:
        return np.ones(X.shape[1])
    return np.nan_to_num(column_medians(X[bright] / middle[bright, None]), nan=1.0)


def _unsteady(levels: np.ndarray, spread: float, first_run: bool = False) -> int:
    """How many volumes at the start are brighter than the steady state. They must be fading, unless they open the
    first run and soon end."""
    most = min(MOST_UNSTEADY, len(levels) // 3)
    steady = levels[most:][:BASELINE]
    level = max(np.median(steady), np.median(steady[:SETTLED]))  # a later, dimmer run is not the steady state
    excess, spread = levels[: most + 1] / level - 1, max(spread, _spread(steady))
    limits = [max(spreads * spread, share) for spreads, share in (BRIGHTER, *[STILL_BRIGHTER] * most)]
    bright = int(np.cumprod(excess >= limits).sum())
    fading = 1 + int(np.cumprod(np.diff(excess) < -spread).sum())
    return bright if first_run and bright <= most else min(bright, fading, most)


def _energy(change: np.ndarray) -> np.ndarray:
    """Of changes in noise spreads, with no voxel counting for much. It is about 1 between two ordinary volumes."""
    return np.minimum(change**2 / 2, CLIP**2).mean(axis=0, dtype=float)


def _is_mixed(change: np.ndarray) -> bool:
    beyond = np.clip(np.abs(change) - CLIP, 0, 2 * CLIP) ** 2
    return bool(min(beyond[change > 0].sum(), beyond[change < 0].sum()) > MIXED * beyond.sum())


def _is_abrupt(step: np.ndarray, change: np.ndarray) -> bool:
    return bool(step @ change > ABRUPT * (change @ change))


def _is_a_shift(before: np.ndarray, after: np.ndarray, noise: np.ndarray, solved: np.ndarray) -> bool:
    """Whether `after` is `before` mixed with each voxel's neighbours, by weights that vary linearly in space. Their
    difference has this `noise`."""
    image = np.zeros(solved.shape)
    image[solved] = before
    slopes = [(np.roll(image, side, axis) - image)[solved] for axis in range(solved.ndim) for side in (-1, 1)]
    places = [np.ones(len(before)), *np.nonzero(solved)]
    some = slice(None, None, 1 + len(before) // 20_000)
    change = (after - before)[some]

    def left_by(images: list[np.ndarray]) -> float:
        A = np.column_stack([image[some] * place[some] for image in images for place in places])
        return float(np.square(change - A @ np.linalg.lstsq(A, change)[0]).sum())

    # A change of brightness looks like a shift at the head's edge, so it has the first say.
    explained, of_noise = left_by([before]) - left_by([before, *slopes]), float(noise[some] @ noise[some])
    return bool(explained > SHIFTED * max(change @ change - of_noise, RETURNED * of_noise))


def absent_volumes(X: np.ndarray) -> np.ndarray:
    """True for one that is mostly missing, or that the scanner left at zero."""
    return (np.isnan(X).mean(axis=0) > 0.5) | ~X.any(axis=0)


def timeline_of(X: np.ndarray, solved: np.ndarray) -> Timeline:
    """`solved` marks where the voxels lie."""
    found, count = Timeline([], [], [], []), X.shape[1]
    if count < FEWEST_VOLUMES:
        return found
    middle, noise = column_medians(X.T), voxel_noise(X)
    Z, levels = np.nan_to_num((X - middle[:, None]) / noise), _levels(X, middle)
    wobble = max(_spread(np.diff(levels)) / 2**0.5, 1e-6)
    energies = np.append(0, _energy(np.diff(Z, axis=1)))
    usual = float(np.median(energies[1:]))
    limit = max(JUMP**2 * usual, usual + SPIKE * _spread(energies[1:]))
    brightens = np.abs(np.diff(levels, prepend=levels[0])) > max(SPIKE * 2**0.5 * wobble, BRIGHTER[1])
    jumps = (energies > limit) | brightens

    absent = absent_volumes(X)

    def is_motion(before: np.ndarray, after: np.ndarray, at: int) -> bool:
        if solved.ndim == 1:  # a surface has no grid to shift
            return _is_mixed(after - before) and _is_abrupt(Z[:, at] - Z[:, at - 1], after - before)
        return _is_a_shift(middle + noise[:, 0] * before, middle + noise[:, 0] * after, noise[:, 0], solved)

    found.unsteady.extend(range(_unsteady(levels, wobble, first_run=True)))
    if count < 2 * SETTLED:
        return found
    at = len(found.unsteady)
    resting = [at]  # the volumes since the last step that are in place
    while (at := at + 1) < count:
        if absent[at]:
            continue
        if absent[at - 1] or not (brightens[at] or (jumps[at] and _is_mixed(Z[:, at] - Z[:, at - 1]))):
            resting.append(at)
            continue
        last = resting[-SETTLED:]
        last = [volume for volume in last if not jumps[volume + 1 : last[-1] + 1].any()]  # as a response may set in
        rest = np.median(Z[:, last], axis=1)
        away = _energy(Z[:, at : at + LONGEST_NOD + 1] - rest[:, None])
        back = away < np.maximum(limit, usual + RETURNED * (np.maximum.accumulate(away) - usual))
        same_level = np.abs(levels[at:][: len(away)] - np.median(levels[last])) < max(SPIKE * wobble, BRIGHTER[1])
        back &= same_level & ~absent[at:][: len(away)]
        if back[0]:  # the volume before was the odd one
            resting.append(at)
            continue
        fading = _unsteady(levels[at:], wobble) if count - at >= 2 * SETTLED and brightens[at] else 0
        length = int(back.argmax()) if back.any() else count - at
        if length <= REACH:  # a spike
            at += length
            continue
        if fading < 2 and (back.any() or length < SETTLED):
            if is_motion(rest, Z[:, at + int(away[:length].argmax())], at):
                found.nods.extend(range(at, at + length))
                at += length
            else:
                resting.append(at)
            continue
        if len(resting) <= REACH and not found.steps:  # the first volumes were the odd ones
            resting = [at]
            continue
        settled = next((t for t in range(at + 1, min(at + LONGEST_NOD, count)) if not jumps[t]), at + 1) - 1
        new = np.median(Z[:, settled:][:, :SETTLED], axis=1)
        shifted = is_motion(rest, new, at)
        if not (shifted or fading >= 2 or (not jumps[at - 1] and _is_abrupt(Z[:, at] - Z[:, at - 1], new - rest))):
            resting.append(at)
            continue
        if fading >= 2 or not shifted or (not same_level[settled - at] and not _is_mixed(new - rest)):
            found.joins.append(at)
            found.unsteady.extend(range(at, at + fading))
            at += fading
        else:
            found.nods.extend(range(at, settled))
            found.moves.append(at := settled)
        resting = [at]
    return found


def offsets(X: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Each voxel's level in each stretch between steps, less that in the first. It broadcasts against X."""
    if not timeline.steps:
        return np.zeros((1, 1), X.dtype)
    edges, kept = [0, *timeline.steps, X.shape[1]], ~np.isin(np.arange(X.shape[1]), timeline.lost)
    levels = np.column_stack([column_medians(X[:, a:b][:, kept[a:b]].T) for a, b in pairwise(edges)])
    return np.repeat(np.nan_to_num(levels - levels[:, :1]), np.diff(edges), axis=1).astype(X.dtype)
