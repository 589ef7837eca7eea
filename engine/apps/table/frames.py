"""`clean_table`: the cleaning and the review of a pandas data frame."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...api.shown import Shown
from ...data.margins import as_arrow
from ...formats.tables.copies import Changes
from ...formats.tables.table import Table, table_of_arrow
from ...report import html
from ...report.table import TableFindings, table_finding, table_page
from ...runtimes.job import one_of
from ..running import Engine
from .cleaning import Cleaning, checked_wishes, clean, findings_of
from .review import Mark, mark_of, standing

SHOWN = 5  # outliers in a view
_SHOWN_COLUMNS = ["row", "column", "value", "expected", "probability", "replaced"]


def _levels(frame: Any) -> list[Any]:
    """Those of the index, which may hold the dates. A plain range says nothing."""
    import pandas

    index = frame.index
    return [] if isinstance(index, pandas.RangeIndex) else list(map(index.get_level_values, range(index.nlevels)))


def _as_table(frame: Any, label_columns: Any, missing: Any) -> Table:
    import pyarrow as pa

    titles, levels = [str(name) for name in frame.columns], _levels(frame)
    index = [
        f"index {i}" if level.name is None or str(level.name) in titles else str(level.name)
        for i, level in enumerate(levels)
    ]
    columns = [*levels, *(frame.iloc[:, place] for place in range(len(titles)))]
    dense = (column.sparse.to_dense() if hasattr(column, "sparse") else column for column in columns)
    arrow = pa.table(list(map(as_arrow, dense)), names=index + titles)
    labels = None if label_columns is None else list(map(str, np.atleast_1d(np.array(label_columns, object))))
    codes = None if missing is None else ",".join(map(str, np.atleast_1d(np.array(missing, object))))
    try:
        return table_of_arrow(arrow, index, labels, codes)
    except ValueError as error:
        raise ValueError(f"the frame cannot be cleaned: {error}") from error


def _position(frame: Any, label: Any, place: str) -> int:
    found = np.arange(len(frame))[frame.index.get_loc(label)] if label in frame.index else np.arange(0)
    if np.size(found) != 1:
        raise ValueError(f"{place}: {np.size(found)} rows of the frame have the label {label!r}; give its line")
    return int(np.ravel(found)[0])


def _marks(review: Any, frame: Any) -> list[Mark]:
    """A row of the review names its cell's row by `line`, or else by its label."""
    if not hasattr(review, "columns") or not {"column", "review"} <= set(review.columns):
        raise ValueError("review must be a data frame with the columns row, column and review; start from `outliers`")
    marks = []
    for label, row in zip(
        review.index, review.astype(object).where(review.notna(), None).to_dict("records"), strict=True
    ):
        place = f"row {label} of the review"
        line = _position(frame, row.get("row"), place) if row.get("line") is None else row["line"]
        label_there = frame.index[int(line)] if 0 <= line < len(frame) else None
        if row.get("row") is not None and label_there is not None and label_there != row["row"]:
            raise ValueError(
                f"{place} names the row {row['row']!r}, but its line {int(line)} is the row {label_there!r}; "
                "has the table changed? To go by the label alone, drop the column line"
            )
        marks.append(mark_of({**row, "line": line}, place, "."))
    return [mark for mark in marks if mark]


def _with_cells(column: Any, cells: dict[int, Any]) -> Any:
    """The column with these cells, in its own type if that holds them."""
    import pandas

    values, dtype = column.to_numpy(object, copy=True), column.dtype
    values[list(cells)] = list(cells.values())
    if isinstance(dtype, pandas.CategoricalDtype):
        added = [cell for cell in dict.fromkeys(cells.values()) if cell not in dtype.categories]
        dtype = pandas.CategoricalDtype([*dtype.categories, *added], dtype.ordered)
    elif dtype.kind in "iu":
        limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
        if not all(cell.is_integer() and limits.min <= cell <= limits.max for cell in cells.values()):
            dtype = float if isinstance(dtype, np.dtype) else "Float64"
    return pandas.Series(values, dtype=object).astype(dtype).array


def _changed(frame: Any, changes: Changes) -> Any:
    copy, depth = frame.copy(), len(_levels(frame))
    for j, cells in changes.items():
        if cells:
            copy.isetitem(j - depth, _with_cells(frame.iloc[:, j - depth], cells))
    return copy


def _outliers(frame: Any, found: TableFindings) -> Any:
    """With the frame's own labels. `review` takes words and numbers alike."""
    import pandas

    names = {str(name): name for name in frame.columns}
    columns = pandas.Index([names.get(title, title) for title in found.outliers["column"]], tupleize_cols=False)
    lines = np.array(found.outliers["line"], int)
    own = {"row": frame.index[lines].to_flat_index(), "line": lines, "column": columns}
    return pandas.DataFrame(found.outliers | own).astype({"review": object})


class CleanedTable(Shown):
    """A data frame with its gaps filled and its outlying cells listed, as :func:`clean_table` returns it.

    Attributes
    ----------
    filled : pandas.DataFrame
        The frame with its gaps filled, and nothing else changed.
    cleaned : pandas.DataFrame
        ``filled``, with the cells replaced that are probably wrong and far off.
    outliers : pandas.DataFrame
        The listed cells, worst first. Each has its ``row`` label, its position as ``line``, its ``column``, its
        ``value``, what was ``expected`` with a 95% range, its ``probability`` of being an outlier, and whether it was
        ``replaced``. Write your decisions into the column ``review``.
    outlying_rows : pandas.Index
        The labels of the rows that are off as a whole.
    findings : list of str
        How the frame was read and modelled.

    Examples
    --------
    >>> import splitspcp
    >>> from sklearn.datasets import load_wine
    >>> wine = load_wine(as_frame=True).data
    >>> wine.loc[3, "alcohol"] = None
    >>> table = splitspcp.clean_table(wine)
    >>> bool(table.filled.notna().all(axis=None))
    True
    """

    def __init__(self, frame: Any, cleaning: Cleaning) -> None:
        decisions = cleaning.decisions
        fills = int(np.count_nonzero(~np.isnan(decisions.filled)))
        self._found = findings_of(cleaning, fills, list(map(str, frame.index)) if _levels(frame) else None)
        self._answer = cleaning.verdict.answer
        self.filled = _changed(frame, cleaning.changes(decisions.filled))
        self.cleaned = _changed(frame, cleaning.changes(decisions.cleaned))
        self.outliers = _outliers(frame, self._found)
        self.outlying_rows = frame.index[[line for _, line, _, _, whole in self._found.by_row if whole]]
        self.findings: list[str] = self._found.findings + self._found.problems

    def _page(self, path: Path) -> str:
        return table_page("the frame", self._answer, self._found)

    def _repr_html_(self) -> str:
        worst = self.outliers[_SHOWN_COLUMNS].head(SHOWN)
        rows = [[f"{cell:.5g}" if isinstance(cell, float) else cell for cell in row] for row in worst.to_numpy(object)]
        return html.view(
            "splitspcp.CleanedTable",
            html.paragraph(table_finding(self._found)),
            html.table(_SHOWN_COLUMNS, rows) * bool(rows),
            html.bullets(map(html.sentence, self._found.problems)),
            hint="filled, cleaned, outliers or report('table.html')",
        )

    def __repr__(self) -> str:
        return f"<CleanedTable: {table_finding(self._found)}>"


def clean_table(
    frame: Any,
    *,
    review: Any = None,
    replace: float | None = None,
    kinds: Any = None,
    bounds: Any = None,
    gaps: str = "random",
    max_gap: int | None = None,
    period: int | None = None,
    label_columns: Sequence[Any] | None = None,
    missing: Sequence[Any] | None = None,
    order: bool = True,
) -> CleanedTable:
    """Fill a data frame's gaps and list its outlying cells, as ``spcp table`` does for a file.

    It stands on :func:`fit`, and adds what a table needs. Identifiers and text pass through, each column keeps its
    type and its number of decimals, totals still add up, and a long table is pivoted and comes back long.

    Parameters
    ----------
    frame : pandas.DataFrame
        The table, with NaN or None in its gaps. It is not changed.
    review : pandas.DataFrame, optional
        The ``outliers`` of an earlier call, with ``"keep"``, ``"replace"`` or the right value in the column ``review``.
        A cell that was not listed can be added with its ``row``, ``column`` and ``review``.
    replace : float, optional
        The probability of being an outlier from which ``cleaned`` replaces a cell. The default is 0.6.
    kinds, bounds : optional
        What the columns are and the range of their values, as in :func:`fit`.
    gaps : {"random", "low"}, default "random"
        With ``"low"``, each gap is taken to lie below the limit of detection.
    max_gap : int, optional
        Runs of more missing steps than this stay empty.
    period : int, optional
        The period of a single series, in steps. By default it is found.
    label_columns : list, optional
        The columns of numbers that are labels, and so pass through. By default they are detected.
    missing : list, optional
        The codes that mark a gap, such as ``[-999]``. By default they are detected, and ``[]`` says there are none.
    order : bool, default True
        Whether the rows before and after a cell help to predict it.

    Returns
    -------
    CleanedTable
        The filled and the cleaned frame, and the list of outliers.

    Examples
    --------
    >>> import splitspcp
    >>> from sklearn.datasets import load_wine
    >>> wine = load_wine(as_frame=True).data
    >>> wine.loc[7, "alcohol"] = 140.6  # a slipped decimal point
    >>> review = splitspcp.clean_table(wine).outliers
    >>> review.loc[0, ["row", "column"]].tolist() == [7, "alcohol"]
    True
    >>> review.loc[0, "review"] = 14.06
    >>> float(splitspcp.clean_table(wine, review=review).cleaned.loc[7, "alcohol"])
    14.06
    """
    import pandas

    if not isinstance(frame, pandas.DataFrame):
        advice = "call to_frame() on a Series, to_pandas() on another library's frame, or use `fit` for an array"
        raise TypeError(f"clean_table takes a pandas DataFrame, not {type(frame).__name__}; {advice}")
    one_of("gaps", gaps, ("random", "low"))
    wishes = checked_wishes(period, max_gap, replace, flags=False, low_gaps=gaps == "low", kinds=kinds, bounds=bounds)
    if review is not None:
        wishes = wishes._replace(marks=standing(_marks(review, frame), replace))
    return CleanedTable(frame, clean(_as_table(frame, label_columns, missing), Engine(order=order), wishes))
