"""L-BFGS's work on long vectors: one factor with its gradient, steps s and gradient changes y."""

import numpy as np

from ..protocols import Array, Device, Sums


class History:
    def __init__(self, device: Device, x: Array, memory: int) -> None:
        self.device, self.xp, self.x = device, device.xp, x
        self.g, self.spare = self.xp.empty_like(x), self.xp.empty_like(x)
        self.S, self.Y = (self.xp.empty((memory, *x.shape), dtype=x.dtype) for _ in range(2))
        self.spans = device.spans(len(x), x.shape[1], x.shape[1])

    def _flat(self, history: Array, count: int, rows: slice) -> Array:
        k = self.x.shape[1]
        return history.reshape(len(history), self.x.size)[:count, rows.start * k : rows.stop * k]

    def precondition(self, alpha: np.ndarray, P: np.ndarray, newest: int) -> Array:
        """Set spare = r = (g − Σαy)P. Return r·y for each y, r·g, and the newest y·yP."""
        a, Pd = (self.device.upload(v, self.x.dtype) for v in (alpha, P))
        return self.device.sweep(lambda rows: self._precondition(rows, a, Pd, newest), self.spans)[0]

    def _precondition(self, rows: slice, alpha: Array, P: Array, newest: int) -> Sums:
        g, Y = self.g[rows], self._flat(self.Y, len(alpha), rows)
        q = g - (alpha @ Y).reshape(g.shape) if len(alpha) else g
        r = self.xp.matmul(q, P, out=self.spare[rows]).ravel()
        y = g[:0] if newest < 0 else self.Y[newest, rows]
        return (self.xp.concatenate([Y @ r, g.reshape(1, g.size) @ r, y.reshape(1, y.size) @ (y @ P).ravel()]),)

    def advance(self, gamma: float, weights: np.ndarray, slot: int) -> None:
        """Take the step s = −γr − Σ weight·s, and store it."""
        w = self.device.upload(-np.append(weights, gamma), self.x.dtype)
        self.device.sweep(lambda rows: self._advance(rows, w, slot), self.spans)

    def _advance(self, rows: slice, w: Array, slot: int) -> Sums:
        step = self.spare[rows] * w[-1:]
        if len(w) > 1:
            step += (w[:-1] @ self._flat(self.S, len(w) - 1, rows)).reshape(step.shape)
        self.S[slot, rows] = step
        self.x[rows] += step
        return ()

    def compare(self, count: int, slot: int) -> Array:
        """With the new gradient in spare: store y, and return that gradient's product with each s."""
        return self.device.sweep(lambda rows: self._compare(rows, count, slot), self.spans)[0]

    def _compare(self, rows: slice, count: int, slot: int) -> Sums:
        self.xp.subtract(self.spare[rows], self.g[rows], out=self.Y[slot, rows])
        return (self._flat(self.S, count, rows) @ self.spare[rows].ravel(),)

    def stretch(self, factor: float, slot: int) -> None:
        """Change the length of the step just taken."""

        def work(rows: slice) -> Sums:
            self.x[rows] += (factor - 1) * self.S[slot, rows]
            self.S[slot, rows] *= factor
            return ()

        self.device.sweep(work, self.device.spans(*self.x.shape))

    def steep_rows(self, weights: np.ndarray) -> Array:
        """How many rows have Σ weight·g² above 1."""
        w = self.device.upload(weights, self.x.dtype)
        spans = self.device.spans(*self.x.shape)
        return self.device.sweep(lambda r: ((self.g[r] * self.g[r] @ w > 1).sum(keepdims=True),), spans)[0]
