"""New samples one by one, each answered at once."""

import csv
import json
import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ..formats.tables.cells import bare, censoring, is_missing, number
from ..predictive.monitor import Monitor
from ..runtimes.job import share_of
from .matching import listed, matched, warn_of_missing
from .result import DataWarning
from .sequential import Sequential

SEPARATORS = ",;\t|"
ANSWERS = {
    "no": 0.0,
    "n": 0.0,
    "false": 0.0,
    "f": 0.0,
    "off": 0.0,
    "yes": 1.0,
    "y": 1.0,
    "true": 1.0,
    "t": 1.0,
    "on": 1.0,
}


def cell_value(cell: Any, decimal: str = ".") -> float | None:
    """NaN for a gap or a censored value, and None for what is no number."""
    if isinstance(cell, float | int | np.number | np.bool_):
        return float(cell)
    if is_missing(str(cell)) or censoring(cell, decimal):
        return math.nan
    value = number(cell, decimal)
    value = number(bare(cell), decimal) if value is None else value
    return ANSWERS.get(str(cell).strip().lower()) if value is None else value


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    if isinstance(value, dict):
        return {key: _plain(member) for key, member in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


class _Reader:
    """Takes each item to a sample, and to what it has beside that."""

    def __init__(self, monitor: Monitor, missing: Iterable[str], separator: str | None, decimal: str | None) -> None:
        self.named, count = monitor.schema.names is not None, monitor.features
        self.names = monitor.schema.names or list(map(str, range(count)))
        self.places = {name: j for j, name in enumerate(self.names)}
        self.words = {*map(str.strip, missing), *(monitor.schema.words or ())}
        self.separator, self.decimal = separator, decimal
        self.codes = [code for word in self.words if (code := number(word, ".")) is not None]
        self.header: list[str] | None = None
        self.warned = self.started = False
        self.schema = monitor.schema
        self.dims = [axis[0] for axis in monitor.schema.grids[0].axes] if monitor.schema.grids else []

    def _is_header(self, cells: list[str], first: bool) -> bool:
        """A later line may be one too, where files were joined. There, one name may be a message or a label, and names
        that are numbers may be data."""
        if first or cells == self.header:
            return self.named and any(cell in self.places for cell in cells)
        known = {cell for cell in cells if cell in self.places or cell in (self.header or ())} - {""}
        in_words = self.header is None or any(number(cell, ".") is None for cell in known)
        return self.named and in_words and 2 * len(known) > min(len(cells), len(self.names))

    def _cells(self, line: str) -> Mapping[str, Any] | list[str] | None:
        """None for a header."""
        separator = self.separator or max(SEPARATORS, key=line.count)
        cells = next(csv.reader([line], delimiter=separator)) if separator in line else line.split()
        first, self.started = not self.started, True
        if self._is_header(titles := [cell.strip() for cell in cells], first):
            self.warned &= titles == self.header
            self.header, self.separator = titles, separator
            return None
        if self.header is None:
            if not self.named and len(cells) == len(self.names) and all(cell_value(cell) is None for cell in cells):
                return None
            extra = len(cells) - len(self.names)  # such as a time in front
            if extra > 0 and all(cell_value(cell) is None for cell in cells[:extra]):
                return {
                    **{f"label {i}": cell for i, cell in enumerate(cells[:extra])},
                    **dict(zip(self.names, cells[extra:], strict=True)),
                }
            return cells
        if len(cells) != len(self.header):
            raise ValueError(f"it has {len(cells)} cells, but the header has {len(self.header)}")
        return dict(zip(self.header, cells, strict=True))

    def _value(self, name: str, cell: Any) -> float:
        if type(cell) is float:
            return cell
        if isinstance(cell, str) and cell.strip() in self.words:
            return math.nan
        comma = self.separator not in (None, ",") and isinstance(cell, str) and "," in cell and "." not in cell
        value = cell_value(cell, self.decimal or ("," if comma else "."))
        if value is None:
            raise ValueError(f"{str(cell)[:40]!r} in column {name!r} is not a number")
        return value

    def _from_mapping(self, item: Any) -> tuple[np.ndarray, dict[str, Any]]:
        x, labels, absent = [math.nan] * len(self.names), {}, set(self.names)
        for key, cell in item.items():
            if (name := str(key)) in self.places:
                x[self.places[name]] = self._value(name, cell)
                absent.discard(name)
            else:
                labels[name] = _plain(cell)
        if len(absent) == len(self.names):
            raise ValueError(f"it has none of the history's columns: {listed(self.names)}")
        if absent and not self.warned:
            self.warned = True
            warn_of_missing(sorted(absent, key=self.names.index), self.names)
        return np.array(x), labels

    def __call__(self, item: Any) -> tuple[np.ndarray, dict[str, Any]] | None:
        """None for a line that holds no sample."""
        if isinstance(item, str | bytes):
            line = (item if isinstance(item, str) else item.decode(errors="replace")).lstrip("\ufeff").strip("\r\n")
            if not line.strip():
                return None
            item = json.loads(line) if line.lstrip()[0] in "{[" else self._cells(line)
            if item is None:
                return None
        item = item._asdict() if self.named and hasattr(item, "_asdict") else item
        if self.dims and set(getattr(item, "dims", ())) == set(self.dims):
            item = item.transpose(*self.dims)
            matched(item, None, self.schema, len(self.names))  # raises if it is on another grid
        if hasattr(item, "items"):
            x, labels = self._from_mapping(item)
        else:
            cells, labels = item if isinstance(item, list | tuple) else np.ravel(item), {}
            if len(cells) != len(self.names):
                raise ValueError(f"it has {len(cells)} values, but a sample has {len(self.names)}")
            numeric = isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf"
            x = np.array(cells if numeric else list(map(self._value, self.names, cells)), float)
        return self.schema.with_gaps(np.where(np.isin(x, self.codes), np.nan, x) if self.codes else x), labels


def stream(
    monitor: Monitor,
    items: Iterable[Any],
    false_alarms: float,
    missing: Iterable[str] = (),
    separator: str | None = None,
    decimal: str | None = None,
) -> Iterator[dict[str, Any]]:
    if caution := monitor.usual.caution(share_of("false_alarms", false_alarms)):
        warnings.warn(caution, DataWarning, stacklevel=3)
    if len(monitor.schema.grids or ()) > 1:
        raise ValueError("a stream cannot hold several variables; give each new Dataset to `apply`, with after=")
    items = (row for _, row in items.iterrows()) if hasattr(items, "iterrows") else items
    return _answers(monitor, items, false_alarms, _Reader(monitor, missing, separator, decimal))


def _answers(monitor: Monitor, items: Iterable[Any], false_alarms: float, read: _Reader) -> Iterator[dict[str, Any]]:
    judge = Sequential(monitor, false_alarms)
    for line, item in enumerate(items, 1):
        try:
            found = read(item)
        except (ValueError, TypeError, OverflowError, RecursionError, csv.Error) as error:
            yield {"line": line, "error": str(error)}
            continue
        if found is None:
            continue
        x, labels = found[0] / (monitor.schema.grids[0].scale if monitor.schema.grids else 1), found[1]
        answer: dict[str, Any] = {"line": line}
        for key, value in judge(x, [getattr(item, "name", None), *labels.values()]).items():
            if isinstance(value, dict):
                value = {read.names[j]: _plain(float(number)) for j, number in value.items()}
            answer[key] = [read.names[j] for j in value] if isinstance(value, list) else value
        yield {**answer, "labels": labels} if labels else answer
