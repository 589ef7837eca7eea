"""A run of whole numbers that takes no memory."""

from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin


class Steps(NDArrayOperatorsMixin):
    """Stands for `np.arange(start, stop)`. Slicing it, picking from it and searching it cost no more than their
    answers. For anything else it becomes that array."""

    def __init__(self, start: int, stop: int) -> None:
        self.start, self.stop = start, max(start, stop)

    def __len__(self) -> int:
        return self.stop - self.start

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.arange(self.start, self.stop, dtype=dtype or np.int64)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(np.asarray(a) if isinstance(a, Steps) else a for a in inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice) and index.step is None:
            first, end, _ = index.indices(len(self))
            return Steps(self.start + first, self.start + end)
        places = np.asarray(index)
        if places.dtype.kind not in "iu" or places.size and not -len(self) <= places.min() <= places.max() < len(self):
            return np.asarray(self)[index]
        return self.start + places + len(self) * (places < 0)

    def searchsorted(self, values: Any, side: str = "left", sorter: None = None) -> Any:
        return np.clip(np.asarray(values) - self.start + (side == "right"), 0, len(self))

    def min(self) -> int:
        return self.start

    def max(self) -> int:
        return self.stop - 1
