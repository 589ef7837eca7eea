"""A table whose rows are spread over a cluster. Its columns of labels stay there, and are read a part at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from . import margins
from .calendars import nanoseconds
from .forms import Axis, Form
from .margins import Margins


@dataclass
class ShardedTable(Form):
    head: Any = None  # the `Margins` of its first few rows
    lengths: tuple[int, ...] = ()  # of its parts
    read: Any = None  # a Callable[[int, list[int] | None], pyarrow.Table]: some or all columns of labels of one part

    def label_parts(self, columns: list[int] | None = None) -> Iterator[Any]:
        read: Callable[[int, list[int] | None], Any] = self.read
        return (read(part, columns) for part, length in enumerate(self.lengths) if length)

    def _column(self, column: int) -> np.ndarray:
        return margins.as_coordinate(margins.stacked(list(self.label_parts([column]))).column(0))

    @property
    def _key(self) -> int | None:
        """The column of labels by which the rows go: the index, or else the first."""
        names = self.head.beside.column_names
        return next((names.index(name) for name in (*self.head.index_fields, *names)), None)

    @cached_property
    def _keys(self) -> np.ndarray | None:
        return None if self._key is None else self._column(self._key)

    def dates_or_keys(self) -> np.ndarray | None:
        """The first column of dates, be it the index or another. Without one, the rows' keys."""
        for column in () if self._key is None else (self._key, *range(self.head.beside.num_columns)):
            if nanoseconds(margins.as_coordinate(self.head.beside.column(column))) is not None:
                labels = self._keys if column == self._key else self._column(column)
                if nanoseconds(labels) is not None:
                    return labels
        return self._keys

    def axes(self) -> list[Axis]:
        return [Axis(None, self._keys), Axis(None, self.head.names)]

    def column_labels(self) -> Any:
        return self.head.names

    def names(self, side: int, numbers: Any) -> list[str]:
        """Only the parts that hold these rows are read."""
        if side or self._key is None:
            return [f"{i}: {self.head.names[i]}" if side else str(i) for i in numbers]
        starts, numbers, found = np.cumsum([0, *self.lengths]), np.asarray(numbers, int), dict[int, Any]()
        parts = np.searchsorted(starts, numbers, "right") - 1
        for part in np.unique(parts).tolist():
            own = numbers[parts == part]
            keys = self.read(part, [self._key]).column(0).take(own - starts[part])
            found |= dict(zip(own.tolist(), margins.as_coordinate(keys), strict=True))
        return [f"{i}: {found[i]}" for i in numbers.tolist()]

    def margins(self) -> Margins:
        """With all the labels, in this process."""
        head: Margins = self.head
        return head._replace(beside=margins.stacked(list(self.label_parts()))) if head.beside.num_columns else head
