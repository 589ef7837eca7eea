"""The `plot` attribute of a `Fit`, a `Result` and an `Applied`."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..api.answers.applied import FALSE_ALARMS, Applied
from ..api.answers.base import Contents, contents_of
from ..api.answers.fit import Fit
from ..api.labelled import as_numpy, index_of
from ..api.result import Result, contents_of_result, matrix_of, outlying_entries
from ..data.forms import Form
from ..predictive.entries import LEVEL
from ..runtimes.job import share_of, whole
from . import drawing
from .applied import draw_abnormality
from .fit import shown_spectrum
from .one_series import OneSeries
from .sampling import examined_runs, row_numbers

COMPONENTS = 3  # that are drawn by default


def _draw_series(
    contents: Contents, readings: Callable[[Any], Any], which: Any, rows: Any, level: float, ax: Any
) -> Any:
    times = contents.sides.labels[0] if contents.form.axis is None else None
    series = OneSeries(contents.form, contents.own_shape, which, rows, contents.positions, times)
    band = as_numpy(contents.interval(share_of("level", level), series.rows))
    parts = readings(series.rows), contents.matrix("expected", series.rows), band[..., 0], band[..., 1]
    chance = series.of(contents.matrix("outlier_probability", series.rows), units=False)
    ax = drawing.axes_for(ax, 9, 3)
    at, order = series.along(ax)
    x, expected, below, above = (series.of(part)[order] for part in parts)
    ax.fill_between(at, below, above, color="C0", alpha=0.25, linewidth=0, label=f"{level:.0%} interval")
    ax.plot(at, x, color="0.2", linewidth=0.8, label="reading")
    gaps, outlying = np.isnan(x), chance[order] > 0.5
    ax.plot(at[gaps], expected[gaps], ".", color="C2", markersize=4, label="fill")
    ax.plot(at[outlying], x[outlying], "o", color="C3", fillstyle="none", label="outlier")
    drawing.legend(ax)
    return ax


def _draw_outliers(marks: Callable[[slice], Any], form: Form, shape: tuple[int, int], ax: Any) -> Any:
    """`marks` gives, for a run of rows, which entries are flagged and which are observed."""
    runs = examined_runs(*shape)
    flagged, observed = map(np.vstack, zip(*map(marks, runs), strict=True))
    ax = drawing.axes_for(ax, 7, 4.5)
    drawing.outlier_image(
        ax, flagged, observed, index_of(form, 0, shape[0])[row_numbers(runs)], index_of(form, 1, shape[1])
    )
    return ax


def _draw_components(loadings: Any, form: Form, which: int | Sequence[int] | None, names: str, ax: Any) -> Any:
    """`loadings` are components × features, and `names` is what stands before a component's number."""
    cube = form.axis is not None
    grid = [
        (axis, size)
        for i, (axis, size) in enumerate(zip(form.axes(), form.shape, strict=True))
        if i != form.axis and size > 1
    ]
    as_map, rank = cube and not form.several and len(grid) == 2, loadings.shape[0]
    default = range(min(rank, 1 if as_map else COMPONENTS))
    chosen = [whole("which", number, 0) for number in np.atleast_1d(default if which is None else which).tolist()]
    if not rank:
        raise ValueError("L is zero, so it has no components to draw")
    if not chosen or max(chosen) >= rank:
        raise ValueError(f"L has {rank} component(s), which count from 0, so there is no {which}")
    if as_map and len(chosen) > 1:
        raise ValueError("a map shows one component; call this once for each, with axes of its own")
    ax = drawing.axes_for(ax)
    if as_map:
        axes, sizes = zip(*grid, strict=True)
        drawing.field_map(ax, as_numpy(loadings[chosen[0]]).real.reshape(sizes), axes)
        ax.set_title(f"{names}{chosen[0] + 1}")
        return ax
    features = index_of(form, int(not cube), loadings.shape[1])
    at, marker = drawing.along(ax, features), "o" if len(features) <= drawing.NAMED_TICKS else None
    for number in chosen:
        ax.plot(at, as_numpy(loadings[number]).real, marker=marker, markersize=4, label=f"{names}{number + 1}")
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set_ylabel("loading")
    drawing.legend(ax)
    return ax


class _EntryPlots:
    """What a `Fit` and an `Applied` both draw."""

    def __init__(self, answer: Fit | Applied) -> None:
        self._contents: Contents = contents_of(answer)  # type: ignore[misc]

    def _readings(self, rows: Any) -> Any:
        """X, with NaN in its gaps."""
        raise NotImplementedError

    def outliers(self, *, ax: Any = None) -> Any:
        """Draw a map of the matrix, with the share of outliers in each patch of it.

        Of a matrix with more than six million entries, six runs of rows are drawn.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """

        def marks(run: slice) -> tuple[np.ndarray, np.ndarray]:
            chance, z = (as_numpy(self._contents.matrix(name, run)) for name in ("outlier_probability", "standardised"))
            return chance > 0.5, np.isfinite(z) | (chance > 0.5)

        return _draw_outliers(marks, self._contents.form, self._contents.own_shape, ax)

    def series(self, column: Any, rows: Any = None, level: float = LEVEL, *, ax: Any = None) -> Any:
        """Draw one series with its prediction interval, its fills and its outliers.

        Parameters
        ----------
        column : label, int, tuple or dict
            A table's column, by its name or its position. Of a cube, give a cell's coordinates as in
            ``{"lat": 50, "lon": 10}``, or its label from ``outliers()``. A Dataset also needs the key ``"variable"``.
            Where there are no coordinates, indices stand for them.
        rows : slice or labels, optional
            The rows of a table to draw. By default they are all, or those of the first two million entries.
        level : float, default 0.95
            The share of ordinary readings that the interval should hold.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return _draw_series(self._contents, self._readings, column, rows, level, ax)


class FitPlots(_EntryPlots):
    """The plots of a :class:`~splitspcp.Fit`, which its attribute ``plot`` gives."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self._fit = fit

    def _readings(self, rows: Any) -> Any:
        """A code for a gap has no standardised residual. Nor has an impossible reading, but that is an outlier."""
        parts = "low_rank", "residual", "standardised", "outlier_probability"
        low_rank, residual, z, chance = (as_numpy(self._contents.matrix(part, rows)) for part in parts)
        return np.where(np.isfinite(z) | (chance > 0.5), low_rank + residual, np.nan)

    def spectrum(self, *, ax: Any = None) -> Any:
        """Draw the singular values over the noise edge, which is the largest that pure noise would give.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, values, rank = drawing.axes_for(ax), np.clip(shown_spectrum(self._fit), 1e-2, 1e30), self._fit.rank
        numbers = np.arange(1, len(values) + 1)
        ax.semilogy(numbers[:rank], values[:rank], "o", color="C0", label="kept")
        ax.semilogy(numbers[rank:], values[rank:], "o", color="0.6", label="left out")
        ax.axhline(1, color="C3", label="noise edge")
        ax.set(xlabel="component", ylabel="singular value / noise edge")
        drawing.whole_ticks(ax.xaxis)
        drawing.legend(ax)
        return ax

    def components(self, which: int | Sequence[int] | None = None, *, weights: Any = None, ax: Any = None) -> Any:
        """Draw the loadings of the principal components: as curves for a table, and as a map for a cube.

        Parameters
        ----------
        which : int or list of int, optional
            The components, counted from 0. By default they are the first three, or the first one for a map.
        weights : "coslat" or array, optional
            The area of each cell, as in :meth:`splitspcp.Fit.pca`.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        return _draw_components(self._fit.pca(weights=weights).loadings, self._contents.form, which, "PC", ax)

    def convergence(self, *, ax: Any = None) -> Any:
        """Draw the objective after each sweep. It is divided by the number of rows, as the first sweeps use a sample.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, stages = drawing.axes_for(ax), dict[str, list[tuple[int, float]]]()
        for sweep, entry in enumerate(self._fit.history, 1):
            stage = f"{entry['rows']:,} rows, from {entry.get('start', self._fit.start)}"
            stages.setdefault(stage, []).append((sweep, entry["objective"] / entry["rows"]))
        for stage, points in stages.items():
            ax.plot(*zip(*points, strict=True), marker="o", markersize=3, label=stage)
        ax.set(xlabel="sweep", ylabel="objective per row")
        drawing.whole_ticks(ax.xaxis)
        ax.legend(fontsize="small", frameon=False)
        return ax


class AppliedPlots(_EntryPlots):
    """The plots of an :class:`~splitspcp.Applied`, which its attribute ``plot`` gives."""

    def __init__(self, applied: Applied) -> None:
        super().__init__(applied)
        self._applied = applied

    def _readings(self, rows: Any) -> Any:
        return self._contents.matrix("readings", rows)

    def abnormality(self, false_alarms: float = FALSE_ALARMS, *, ax: Any = None) -> Any:
        """Draw each sample's abnormality, with the limit, the alarms and the incidents.

        Parameters
        ----------
        false_alarms : float, default 0.01
            The share of ordinary samples that may exceed the limit.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        contents, limit = contents_of(self._applied), self._applied.limit(false_alarms)
        ax = drawing.axes_for(ax, 9, 3)
        draw_abnormality(ax, contents, limit, contents.incidents(false_alarms))
        return ax


class ResultPlots:
    """The plots of a :class:`~splitspcp.Result`, which its attribute ``plot`` gives."""

    def __init__(self, result: Result) -> None:
        self._result, self._form = result, contents_of_result(result).form
        self._shape = result.U.shape[0], result.shape[1]  # of the rows that this rank has

    def spectrum(self, *, ax: Any = None) -> Any:
        """Draw the singular values of L.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax = drawing.axes_for(ax)
        ax.semilogy(np.arange(1, self._result.rank + 1), self._result.s, "o")
        ax.set(xlabel="component", ylabel="singular value of L")
        drawing.whole_ticks(ax.xaxis)
        return ax

    def components(self, which: int | Sequence[int] | None = None, *, ax: Any = None) -> Any:
        """Draw L's singular vectors, which are not centred: as curves for a table, and as a map for a cube.

        Parameters
        ----------
        which : int or list of int, optional
            The components, counted from 0. By default they are the first three, or the first one for a map.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        loadings = self._result.Vt if self._form.axis is None else self._result.U.T
        return _draw_components(loadings, self._form, which, "component ", ax)

    def outliers(self, *, ax: Any = None) -> Any:
        """Draw a map of the matrix, with the share of each patch that :meth:`splitspcp.Result.outliers` lists.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """

        def marks(run: slice) -> tuple[np.ndarray, np.ndarray]:
            flagged = outlying_entries(self._result, run)[0]
            return flagged, np.ones_like(flagged)

        return _draw_outliers(marks, self._form, self._shape, ax)

    def series(self, column: Any, rows: Any = None, *, ax: Any = None) -> Any:
        """Draw one series of L, and L + S at its outliers. A convex answer has no interval.

        Parameters
        ----------
        column : label, int, tuple or dict
            A table's column, by its name or its position, or a cube's cell, by its coordinates or its label.
        rows : slice or labels, optional
            The rows of a table to draw. By default they are all, or those of the first two million entries.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        series = OneSeries(self._form, self._shape, column, rows, contents_of_result(self._result).positions)
        outlying, sparse = outlying_entries(self._result, series.rows)
        ax = drawing.axes_for(ax, 9, 3)
        at, order = series.along(ax)
        L, S = (series.of(part)[order] for part in (matrix_of(self._result, "low_rank", series.rows), sparse))
        marked = series.of(outlying, units=False)[order]
        ax.plot(at, L, color="C0", linewidth=0.8, label="L")
        ax.plot(at[marked], (L + S)[marked], "o", color="C3", fillstyle="none", label="L + S at an outlier")
        drawing.legend(ax)
        return ax

    def convergence(self, *, ax: Any = None) -> Any:
        """Draw how far each iteration's objective lies above the final lower bound, and the gaps that were proved.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
        """
        ax, result = drawing.axes_for(ax), self._result
        # While lam_s is still being chosen, the objective is that of another problem.
        history = [entry for entry in result.history if np.isclose(entry["lam_s"], result.lam_s)]
        column = partial(_column, history)
        error = (column("objective") - result.lower_bound) / (abs(result.objective) or 1)
        ax.semilogy(column("iteration"), np.where(error > 0, error, np.nan), ".-", label="above the bound")
        ax.semilogy(column("iteration"), column("gap"), "o", color="C2", fillstyle="none", label="proved gap")
        ax.axhline(result.tol, color="C3", linestyle="--", linewidth=1, label="tolerance")
        ax.set(xlabel="iteration", ylabel="relative error of the objective")
        drawing.whole_ticks(ax.xaxis)
        drawing.legend(ax)
        return ax


def _column(history: list[dict[str, Any]], name: str) -> np.ndarray:
    return np.array([entry[name] for entry in history], float)
