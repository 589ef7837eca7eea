"""What a fit and the judgement of new samples have in common: a model with its data, and the parts that follow."""

import os
from typing import Any, Generic, TypeVar

import numpy as np

from ...data.forms import ALL, Form
from ...predictive.entries import LEVEL
from ...runtimes.job import share_of, whole
from ...runtimes.saving import Annex
from ..event_tables import events_frame
from ..labelled import outliers_frame, positions
from ..ordering import Sides
from ..shown import ShownAnswer

IN_UNITS = (
    "low_rank", "sparse", "cleaned", "residual", "noise", "standard_error", "expected", "filled", "without_outliers",
    "below", "above", "readings",
)  # fmt: skip


class Contents:
    """What an answer holds. The commands and the reports work on this; users have the `Answer` around it."""

    form: Form
    facts: dict[str, Any]

    @property
    def sides(self) -> Sides:
        raise NotImplementedError

    @property
    def own_shape(self) -> tuple[int, int]:
        """Of the part of the matrix that this rank has."""
        raise NotImplementedError

    def matrix(self, part: str, rows: Any) -> Any:
        raise NotImplementedError

    def interval(self, level: float, rows: Any) -> Any:
        """As a bare matrix, with its two ends on a last axis."""
        raise NotImplementedError

    def filled(self, outliers: bool, max_gap: int | None, rows: Any) -> Any:
        """As a bare matrix."""
        raise NotImplementedError

    def events(self) -> np.ndarray:
        """Of `faults.events.EVENT`."""
        raise NotImplementedError

    def shaped(self, matrix: Any, rows: Any, units: bool = True) -> Any:
        """As the kind of object that the data was."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str], force: bool, annex: Annex | None = None) -> None:
        raise NotImplementedError

    @property
    def on_ranks(self) -> bool:
        """Whether other MPI ranks have other rows."""
        raise NotImplementedError

    def positions(self, rows: Any) -> Any:
        return positions(self.form, rows, some=self.on_ranks)

    def part(self, name: str, rows: Any) -> Any:
        return self.shaped(self.matrix(name, rows), rows, name in IN_UNITS)


def checked_gap(max_gap: int | None) -> int | None:
    return None if max_gap is None else whole("max_gap", max_gap, 0)


C = TypeVar("C", bound=Contents)


class Answer(ShownAnswer, Generic[C]):
    """The parts come as the kind of object that the data was, in its shape. Given `rows`, they are those rows of the
    matrix. Under MPI they are this rank's rows, and on Dask they are lazy. Most read the data, so leave it as it is.

    `rows` takes positions, or labels that are not integers. A slice of labels or of dates includes its end.
    """

    _contents: C

    def _part(self, name: str, rows: Any) -> Any:
        return self._contents.part(name, self._contents.positions(rows))

    def low_rank(self, rows: Any = ALL) -> Any:
        """Return the low-rank part L. It has a value in every gap, but is NaN in a row or column that is all gaps.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("low_rank", rows)

    def sparse(self, rows: Any = ALL) -> Any:
        """Return the sparse part S. It is X − ``cleaned()`` at each outlier, and exactly zero elsewhere.

        An entry is an outlier if its ``outlier_probability`` exceeds a half.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("sparse", rows)

    def cleaned(self, rows: Any = ALL) -> Any:
        """Return X with its outliers and its gaps replaced by what the rest of their rows predict.

        That prediction is L, unless a richer model predicts clearly better.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("cleaned", rows)

    def residual(self, rows: Any = ALL) -> Any:
        """Return X − L, which is the noise and the outliers together. It is NaN where X is missing.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("residual", rows)

    def outlier_probability(self, rows: Any = ALL) -> Any:
        """Return the probability that each entry is an outlier, judged by what the other entries predict for it.

        It is zero for a missing entry.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("outlier_probability", rows)

    def noise(self, rows: Any = ALL) -> Any:
        """Return the standard deviation of each entry's noise about L.

        It is the row's scale times the column's, and times the entry's relative ``sigma`` if that was given.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("noise", rows)

    def standard_error(self, rows: Any = ALL) -> Any:
        """Return the standard error of each entry of L, given the rank.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("standard_error", rows)

    def standardised(self, rows: Any = ALL) -> Any:
        """Return each entry less what the other entries predict for it, in standard deviations of that prediction.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("standardised", rows)

    def expected(self, rows: Any = ALL) -> Any:
        """Return what all the other entries predict for each one, within its column's bounds.

        Parameters
        ----------
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        return self._part("expected", rows)

    def interval(self, level: float = LEVEL, rows: Any = ALL) -> tuple[Any, Any]:
        """Return the prediction interval of each entry, which lies around ``expected()``.

        Parameters
        ----------
        level : float, default 0.95
            The share of the entries that should lie within their intervals, outliers aside.
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        below, above : array-like
            The two ends, each the same kind of object as the data.
        """
        rows = self._contents.positions(rows)
        both = self._contents.interval(share_of("level", level), rows)
        return self._contents.shaped(both[..., 0], rows), self._contents.shaped(both[..., 1], rows)

    def filled(self, outliers: bool = False, max_gap: int | None = None, rows: Any = ALL) -> Any:
        """Return X with its gaps replaced by ``expected()``, and nothing else changed.

        A fill is a value that its column can take. A code such as −999 counts as a gap if ``findings`` names it. A cell
        that was never observed, and a row for which nothing is known, stay NaN.

        Parameters
        ----------
        outliers : bool, default False
            Whether the outliers are replaced too.
        max_gap : int, optional
            Runs of more missing steps than this stay empty.
        rows : slice, int, list or labels, optional
            The rows of the matrix to return. An integer is a position. A slice of labels or dates includes its end.

        Returns
        -------
        array-like
            The same kind of object as the data, with its labels.
        """
        if not isinstance(outliers, bool | np.bool_):
            raise TypeError(f"outliers must be True or False, not {outliers!r}; name the rows, as in rows=slice(0, 9)")
        rows = self._contents.positions(rows)
        return self._contents.shaped(self._contents.filled(bool(outliers), checked_gap(max_gap), rows), rows)

    def outliers(self) -> Any:
        """List the entries whose ``outlier_probability`` exceeds a half, the worst first.

        Returns
        -------
        pandas.DataFrame
            Each entry's ``row`` and ``column`` by their labels, its ``value``, the ``expected`` value that
            ``cleaned()`` puts there, its ``standardised`` residual and its ``probability``.
            ``position`` is the row's, as ``rows=`` takes it.
            A cube's rows are its
            cells. Under MPI it has this rank's rows.
        """
        return outliers_frame(self._contents.matrix, self._contents.form, self._contents.own_shape)

    def events(self) -> Any:
        """List the faults of each series, the worst first. A fault that lasts is one event.

        Returns
        -------
        pandas.DataFrame
            Each event's ``column``, ``start``, ``end`` (exclusive), ``kind`` and ``size``. The kind is "spike",
            "offset", "drift" or "stuck", and among new samples also "dead". The size is the reading less what was
            expected: its mean for an offset, and else its largest. The column of a cube's event is a cell.
        """
        return events_frame(self._contents.events(), self._contents.sides, self._contents.form)

    def like_input(self, part: Any) -> Any:
        """Put the data's labels on a bare array.

        Parameters
        ----------
        part : array
            A whole part, in the data's shape or in that of its matrix.

        Returns
        -------
        array-like
            The same kind of object as the data. For a loaded answer it is an xarray.DataArray, if there were labels.
        """
        return self._contents.form.dressed(part)


def contents_of(answer: Answer[C]) -> C:
    """For the package's own commands, reports and estimators."""
    return answer._contents  # noqa: SLF001
