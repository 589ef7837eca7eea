"""Which columns of a data frame are numbers.

A column of text counts as numbers only where something explains why it is text: marks for missing cells, decimals,
or a frame that was read as text throughout. Other digits, such as postcodes, were kept as text on purpose.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from .cautions import DataWarning
from .forms import Form, FrameForm, PandasForm
from .marks import GLANCE, identifies, is_missing, too_long_for_floats

NAMED = 10  # columns in a warning


def _number(cell: Any) -> float | None:
    if isinstance(cell, str) and "_" in cell:  # Python's own separator of digits
        return None
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        return None


class _Sorter:
    """Reads the columns that hold Python objects, and remembers those that a user might expect to see fitted."""

    def __init__(self, all_text: bool) -> None:
        self.all_text, self.left_out = all_text, list[str]()

    def numbers(self, name: Any, cells: Sequence[Any]) -> np.ndarray | None:
        """None for a column of labels. A cell that the frame itself calls missing is None."""
        glanced = [_number(cell) for cell in cells[:: 1 + len(cells) // GLANCE] if not is_missing(cell)]
        if 2 * glanced.count(None) > len(glanced) or too_long_for_floats(cells):
            return None
        parsed = [np.nan if is_missing(cell) else _number(cell) for cell in cells]
        values = np.array(parsed, float)
        texts = [cell for cell in cells if isinstance(cell, str)]
        written = [text for text in texts if not is_missing(text)]
        digits = bool(written) and all(text.strip().isdigit() for text in written if _number(text) is not None)
        if (texts and np.isnan(values).all()) or (digits and identifies(str(name), written)):
            return None
        if None in parsed or (digits and len(written) == len(texts) and not self.all_text):
            self.left_out.append(repr(name))
            return None
        return values

    def stacked(self, numbers: list[np.ndarray]) -> np.ndarray:
        names = ", ".join(self.left_out[:NAMED]) + ", …" * (len(self.left_out) > NAMED)
        advice = "if they are measurements, convert them to numbers first, with NaN for what is missing"
        if not numbers:
            raise ValueError("X must hold numbers, but none of its columns does" + f"; {names} hold text" * bool(names))
        if names:
            message = f"{len(self.left_out)} text column(s) are passed through and not fitted: {names}; {advice}"
            warnings.warn(message, DataWarning, stacklevel=6)
        return np.column_stack(numbers)


def _pandas_numbers(column: Any, sorter: _Sorter) -> np.ndarray | None:
    kind = column.dtype.kind
    if kind in "iu" and column.dtype.itemsize == 8 and too_long_for_floats(column.iloc[:GLANCE].dropna().tolist()):
        return None
    if kind in "biufc":
        return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(float, na_value=np.nan)
    if kind in "mM" or column.dtype.name == "category":
        return None
    return sorter.numbers(column.name, column.to_numpy(object, na_value=None).tolist())


def from_pandas(frame: Any) -> tuple[np.ndarray, Form]:
    sorter = _Sorter(all_text=not any(dtype.kind in "iufc" for dtype in frame.dtypes))
    numbers, others = [], {}
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        values = _pandas_numbers(column, sorter)
        if values is None:
            others[place] = column.array
        else:
            numbers.append(values)
    matrix = sorter.stacked(numbers)
    return matrix, PandasForm(matrix.shape, index=frame.index, columns=frame.columns, others=others)


def from_other(native: Any) -> tuple[np.ndarray, Form]:
    """Polars, Arrow, or any other frame that Narwhals knows."""
    import narwhals

    frame = narwhals.from_native(native)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    sorter = _Sorter(all_text=not any(kind.is_numeric() for kind in frame.schema.values()))
    numbers = {}
    for name, kind in frame.schema.items():
        column = frame[name]
        if kind.is_integer() and too_long_for_floats(column.head(GLANCE).to_list()):
            continue
        if kind.is_numeric() or kind == narwhals.Boolean:
            numbers[name] = column.cast(narwhals.Float64).to_numpy()
        elif kind == narwhals.String and (values := sorter.numbers(name, column.to_list())) is not None:
            numbers[name] = values
    matrix = sorter.stacked(list(numbers.values()))
    return matrix, FrameForm(matrix.shape, frame=frame, numeric=list(numbers))
