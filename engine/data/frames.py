"""Which columns of a data frame are numbers.

A column of text counts as numbers only where something explains why it is text: marks for missing cells, decimals,
or a frame that was read as text throughout. Other digits, such as postcodes, were kept as text on purpose.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .cautions import DataWarning
from .forms import Form, FrameForm, PandasForm
from .marks import GLANCE, identifies, is_missing, too_long_for_floats

NAMED = 10  # columns in a warning
CODE_DIGITS = 4  # digits of one length, from this length on, look like codes


class _Text(NamedTuple):
    """A column of Python objects that are mostly numbers."""

    values: np.ndarray
    marks: set[str]  # for its missing cells. An empty cell is none, as no reader keeps a column as text for that
    digits: bool  # whether its numbers are all written as plain digits
    codes: bool  # and all of one length
    words: bool  # whether some cells are neither numbers nor marks


def _number(cell: Any) -> float | None:
    if isinstance(cell, str) and "_" in cell:  # Python's own separator of digits
        return None
    try:
        return float(cell)
    except (ValueError, TypeError, OverflowError):
        return None


def _parsed(name: Any, cells: Sequence[Any]) -> _Text | None:
    """None for a column of labels. A cell that the frame itself calls missing is None."""
    glanced = [_number(cell) for cell in cells[:: 1 + len(cells) // GLANCE] if not is_missing(cell)]
    if 2 * glanced.count(None) > len(glanced) or too_long_for_floats(cells):
        return None
    parsed = [np.nan if is_missing(cell) else _number(cell) for cell in cells]
    values, texts = np.array(parsed, float), {cell.strip() for cell in cells if isinstance(cell, str)}
    marks = set(filter(is_missing, texts))
    written = [text for text in texts - marks if _number(text) is not None]
    digits, lengths = bool(written) and all(map(str.isdigit, written)), set(map(len, written))
    if (texts and np.isnan(values).all()) or (digits and identifies(str(name), cells)):
        return None
    return _Text(
        values, marks - {""}, digits, digits and len(lengths) == 1 and min(lengths) >= CODE_DIGITS, None in parsed
    )


def _fitted(columns: dict[int, np.ndarray | _Text | None], names: Sequence[Any]) -> dict[int, np.ndarray]:
    """The numeric columns by their place. A warning names those that a user might have expected among them."""
    numbers = {place: column for place, column in columns.items() if isinstance(column, np.ndarray)}
    texts = {place: column for place, column in columns.items() if isinstance(column, _Text)}
    all_text = not any(values.dtype.kind != "b" for values in numbers.values())
    only_codes = all_text and all(text.codes for text in texts.values())
    known_marks = {mark for text in texts.values() if not text.codes for mark in text.marks}
    left_out = []
    for place, text in texts.items():
        if text.codes:  # a mark explains these only if it stands among other numbers too
            explained = only_codes or bool(text.marks & known_marks)
        else:
            explained = all_text or not text.digits or bool(text.marks)
        if explained and not text.words:
            numbers[place] = text.values
        else:
            left_out.append(repr(names[place]))
    listed = ", ".join(left_out[:NAMED]) + ", …" * (len(left_out) > NAMED)
    if not numbers:
        raise ValueError("X must hold numbers, but none of its columns does" + f"; {listed} hold text" * bool(listed))
    if left_out:
        advice = "if they are measurements, convert them to numbers first, with NaN for what is missing"
        message = f"{len(left_out)} text column(s) are passed through and not fitted: {listed}; {advice}"
        warnings.warn(message, DataWarning, stacklevel=6)
    return dict(sorted(numbers.items()))


def _pandas_column(column: Any) -> np.ndarray | _Text | None:
    kind = column.dtype.kind
    if kind in "iu" and column.dtype.itemsize == 8 and too_long_for_floats(column.array[:GLANCE].tolist()):
        return None
    if kind in "biufc":
        return as_numbers(column)
    if kind in "mM" or column.dtype.name == "category":
        return None
    return _parsed(column.name, column.to_numpy(object, na_value=None).tolist())


def column_kinds(frame: Any) -> list[Any]:
    """What each column of one partition is, without its values. False stands for a column that shows nothing."""
    kinds: list[Any] = []
    for place in range(frame.shape[1]):
        column = frame.iloc[:, place]
        kind = _pandas_column(column)
        if isinstance(kind, _Text):
            kinds.append(False if np.isnan(kind.values).all() else kind._replace(values=np.empty(0)))
        elif kind is None and column.dtype.kind in "OU" and column.dtype.name != "category":
            kinds.append(False if all(map(is_missing, column.to_numpy(object, na_value=None))) else None)
        else:
            kinds.append(None if kind is None else np.empty(0, kind.dtype))
    return kinds


def _merged(kinds: list[Any]) -> np.ndarray | _Text | None:
    """One column's kind, from those in its partitions."""
    arrays = [kind for kind in kinds if isinstance(kind, np.ndarray)]
    texts, labels = [kind for kind in kinds if isinstance(kind, _Text)], any(kind is None for kind in kinds)
    if not texts:
        blank = [np.empty(0, np.float32)] * any(kind is False for kind in kinds)
        return np.concatenate(arrays + blank) if arrays and not labels else None
    marks = {mark for text in texts for mark in text.marks}
    digits, codes = (all(getattr(text, name) for text in texts) and not arrays for name in ("digits", "codes"))
    return _Text(np.empty(0), marks, digits, codes, labels or any(text.words for text in texts))


def numeric_columns(partitions: list[list[Any]], names: Sequence[Any]) -> tuple[list[int], np.dtype]:
    """Their places and their common type, from the `column_kinds` of each partition."""
    numbers = _fitted({place: _merged(list(kinds)) for place, kinds in enumerate(zip(*partitions, strict=True))}, names)
    return list(numbers), np.result_type(*numbers.values())


def as_numbers(column: Any) -> np.ndarray:
    """A pandas column that is known to hold numbers, or marks for missing ones."""
    if column.dtype.kind in "biufc":
        return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(float, na_value=np.nan)
    return np.array(
        [np.nan if is_missing(cell) else _number(cell) for cell in column.to_numpy(object, na_value=None)], float
    )


def from_pandas(frame: Any) -> tuple[np.ndarray, Form]:
    places = range(frame.shape[1])
    numbers = _fitted({place: _pandas_column(frame.iloc[:, place]) for place in places}, frame.columns)
    others = {place: frame.iloc[:, place].array for place in places if place not in numbers}
    matrix = np.column_stack(list(numbers.values()))
    return matrix, PandasForm(matrix.shape, index=frame.index, columns=frame.columns, others=others)


def _other_column(column: Any) -> np.ndarray | _Text | None:
    import narwhals

    kind = column.dtype
    if kind.is_integer() and too_long_for_floats(column.head(GLANCE).to_list()):
        return None
    if kind.is_numeric() or kind == narwhals.Boolean:
        return column.cast(narwhals.Float64).to_numpy()
    return _parsed(column.name, column.to_list()) if kind == narwhals.String else None


def from_other(native: Any) -> tuple[np.ndarray, Form]:
    """Polars, Arrow, or any other frame that Narwhals knows."""
    import narwhals

    frame = narwhals.from_native(native)
    frame = frame.collect() if isinstance(frame, narwhals.LazyFrame) else frame
    names = frame.columns
    numbers = _fitted({place: _other_column(frame[name]) for place, name in enumerate(names)}, names)
    matrix = np.column_stack(list(numbers.values()))
    return matrix, FrameForm(matrix.shape, frame=frame, numeric=[names[place] for place in numbers])
