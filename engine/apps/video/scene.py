"""A generated scene with a known foreground, for the demo and the tests."""

from typing import NamedTuple

import numpy as np


class Scene(NamedTuple):
    frames: np.ndarray  # time × height × width, uint8
    masks: np.ndarray  # True on the foreground
    backgrounds: np.ndarray


def _street(rng: np.random.Generator, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    image = np.where(y < 0.55, 185 - 50 * y, 105 + 30 * y) + 0 * x
    for left in np.arange(0, 1, 0.2):
        house = (x > left + 0.01) & (x < left + 0.19) & (y > rng.uniform(0.08, 0.3)) & (y < 0.55)
        windows = (np.sin(95 * x) > 0.2) & (np.sin(55 * y) > 0.3)
        image = np.where(house, rng.uniform(105, 140) + 35 * windows, image)
    return image + 2 * rng.standard_normal(image.shape)


def scene(count: int = 120, height: int = 120, width: int = 160, seed: int = 0, pause: int = 0) -> Scene:
    """People cross a street while the light changes and an escalator runs. One stops for `pause` frames."""
    rng = np.random.default_rng(seed)
    y, x = np.linspace(0, 1, height)[:, None], np.linspace(0, 1, width)[None]
    still, period, phase = _street(rng, y, x), rng.uniform(7, 12), rng.uniform(0, 6)
    escalator = (abs(x - rng.uniform(0.7, 0.85)) < 0.08) & (y > 0.3)
    people = rng.uniform([0, 0.006, 0.55], [1.4, 0.014, 0.8], (3, 3))
    masks, backgrounds = np.zeros((count, height, width), bool), np.empty((count, height, width), np.float32)
    frames = np.empty(masks.shape, np.uint8)
    for t in range(count):
        steps = np.where(escalator, 130 + 40 * np.sin(60 * y + 2 * np.pi * t / period), still)
        backgrounds[t] = image = steps * (1 + 0.15 * np.sin(t / 23 + phase) + 0.08 * (x - 0.5) * np.sin(t / 37))
        for i, (start, speed, level) in enumerate(people):
            walked = t
            if i == 0 and pause:
                walked, start = t - np.clip(t - count // 3, 0, pause), 0.6 - speed * (count // 3)
            across = (start + (-1) ** i * speed * walked) % 1.4 - 0.2
            body = ((x - across) / 0.04) ** 2 + ((y - level) / 0.14) ** 2 < 1
            body |= ((x - across) / 0.026) ** 2 + ((y - level + 0.17) / 0.04) ** 2 < 1
            image = np.where(body, (30, 235, 50)[i] + 8 * np.sin(70 * (y - level)), image)
            masks[t] |= body
        frames[t] = np.clip(np.rint(image + 2 * rng.standard_normal(image.shape)), 0, 255)
    return Scene(frames, masks, backgrounds)
