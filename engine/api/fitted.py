"""The answer of `fit`."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from ..data.arrays import is_dask, require_memory
from ..data.forms import ALL, Form
from ..formats.stores import fits, monitors
from ..formats.stores.store import Annex
from ..kernels.rows import Block, Rows, in_memory, is_sparse, on_gpu
from ..model.principal import PrincipalComponents, moments, principal_axes
from ..monitor.schema import Watch
from ..neighbours.learning import Model
from ..refit.linear import EMPTY, NOISE, PARTS, STATE, UNUSUAL
from ..runtimes.fitting import Fitted, summarised
from ..runtimes.job import one_of, share_of, whole
from ..runtimes.parts import Formula, Part, lazy_part, on_its_gpu, picked
from ..runtimes.second_stage import LEVEL, SecondStage
from ..runtimes.tiles import Lazy, Resident
from . import watching
from .applied import FALSE_ALARMS, IN_UNITS, Applied
from .matching import schema_of
from .ordering import Sides, events_frame, order_in_words, sides_of
from .result import ConvergenceWarning, DataWarning
from .streaming import stream

_ADVICE = {
    "settled": "",
    "max_rank": "; more components stand above the noise, so raise max_rank",
    "unsettled": (
        "; it was still moving after its last sweep, so this is the best that it saw. "
        "Give a lower max_rank, or check the data for gross faults"
    ),
    "stalled": (
        "; even a short step raised its objective, which has not converged, so this is the best that it saw. "
        "Give a lower max_rank, or leave out rows that have very few entries"
    ),
    "max_iter": "; it reached max_iter before it had settled, so this is the best that it saw. Raise max_iter",
    "time_limit": "; it reached time_limit before it had settled, so this is the best that it saw. Raise time_limit",
    "stopped": "; the callback stopped it early",
    "interrupted": "; it was interrupted",
}
_DOUBTS = {
    "skewed": (
        "the residuals are far from the fitted law, and lie more on one side. Many outliers may be passing for noise, "
        "so L may be wrong. Mark known faults as missing, take logarithms of skewed data, or pass rank="
    ),
    "hiding": (
        "some columns show none of the many outliers that the others have, and may be hiding them, so L may be wrong "
        "there. Look at the columns with the fewest flags, and mark known faults as missing, or pass a lower rank="
    ),
    "code": (
        "over a third of most columns is one value, far below all the others, and it was fitted as a measurement. "
        "If it marks a gap, replace it by NaN"
    ),
    "apart": (
        "the fit's starts ended far apart, and none explains the residuals well, so L may be wrong. "
        "Mark known faults as missing, or pass rank="
    ),
}
PREDICTIONS = ("expected", "filled", "below", "above")  # the parts of the second stage
NAMED = 5  # rows or columns in a finding
_NO_DATA = "this fit holds the model alone, and no samples; `apply` it to some, and take the parts of that"


def _listed(names: list[str], count: int) -> str:
    return ", ".join(names[:NAMED]) + f" and {count - NAMED} more" * (count > NAMED)


def _counted(**counts: int) -> str:
    return " and ".join(f"{count} {name}{'s' * (count != 1)}" for name, count in counts.items() if count)


class Fit:
    """The best estimate of X = L + noise + outliers, with L = U·diag(s)·Vt. Nothing here is proved.

    The parts come as the kind of object that X was, in its shape. Given `rows`, they are those rows of the matrix.
    Under MPI, U and the parts are this rank's rows. On Dask they are lazy. `sparse`, `cleaned`, `residual`
    and `outlier_probability` read X, so leave X as it is until then. Fits come from `fit` and `load`.

    `expected`, `interval`, `filled`, `events`, `order` and `fill_error` come from a second stage, which is learnt from
    a sample when one of them is first called. They read X, and under MPI every rank must call them.
    """

    shape: tuple[int, int]  # of the whole matrix
    status: str
    start: str = "medians"  # from which the answer was reached: "Split-SPCP", "densest halves" or "medians"
    outlier_share: float  # of the observed entries, that `cleaned` replaces
    observed: int  # entries
    passes: int  # sweeps over all of X
    sample_rows: int  # on which the fit started
    history: list[dict[str, Any]]  # one entry a sweep
    spectrum: list[float]  # the whitened singular values over the noise edge: the components', and the next few
    seconds: float

    def __init__(self, fitted: Fitted, X: fits.Entries, form: Form, comm: Any = None, client: Any = None) -> None:
        self.U, self.s, self.Vt = fitted.U, fitted.s, fitted.Vt
        self._fitted, self._X, self._form, self._comm, self._client = fitted, X, form, comm, client
        self._facts = fitted.facts
        self.__dict__.update(self._facts, shape=tuple(self._facts["shape"]))

    @property
    def rank(self) -> int:
        return len(self.s)

    @property
    def message(self) -> str:
        """The finding in words."""
        share = f"about {100 * self.outlier_share:.2g}% of" if self.outlier_share > 1e-4 else "next to none of"
        return f"rank {self.rank}, and {share} the entries are outliers{_ADVICE[self.status]}"

    @property
    def row_noise(self) -> Any:
        """Each row's factor in `noise`."""
        return self._fitted.parameters[:, NOISE]

    @property
    def column_noise(self) -> np.ndarray:
        return self._fitted.linear.parameters[:, NOISE]

    @property
    def unusual_rows(self) -> Any:
        """True for a row that is far noisier than the rest. Its entries are judged by its own noise."""
        return self._fitted.parameters[:, STATE] == UNUSUAL

    @property
    def unusual_columns(self) -> np.ndarray:
        return self._fitted.linear.parameters[:, STATE] == UNUSUAL

    def _names(self, side: int, numbers: list[int]) -> list[str]:
        """A rank may hold the labels of its own rows alone."""
        known = side or self._comm is None or self._form.reading is not None
        return self._form.names(side, numbers[:NAMED]) if known else list(map(str, numbers))

    def _unusual(self, side: int) -> list[str]:
        what = ("row", "column")[side]
        count, facts = self._facts[f"outlying_{what}s"], self._facts
        numbers = np.flatnonzero(self.unusual_columns).tolist() if side else facts.get("first_outlying_rows", [])
        named = f" ({_listed(self._names(side, numbers), count)})" * bool(numbers)
        fate = "flagged whole" if self._fitted.linear.law.whole_lines else "kept"
        return [f"far noisier than the rest, and {fate}: {_counted(**{what: count})}{named}"] * bool(count)

    def _copies(self, side: int) -> list[str]:
        what = ("row", "column")[side]
        pairs = self._facts.get(f"copied_{what}s", [])
        copies, originals = (self._names(side, [pair[i] for pair in pairs]) for i in (0, 1))
        names = [f"{copy} = {original}" for copy, original in zip(copies, originals, strict=True)]
        return [f"copies, counted once: {_counted(**{what: len(pairs)})} ({_listed(names, len(pairs))})"] * bool(pairs)

    @property
    def findings(self) -> list[str]:
        """What holds of whole rows and columns, with their names: those unlike the rest, and those that are copies."""
        return [*self._unusual(1), *self._unusual(0), *self._copies(1), *self._copies(0)]

    def _cautions(self) -> list[str]:
        facts = self._facts
        found = [_DOUBTS[doubt] for doubt in facts.get("doubts", [])]
        if not self.rank:
            found.append("nothing stands above the noise, so L = 0; pass rank= if you know that there is structure")
        empty = _counted(row=facts["empty_rows"] * (self._form.axis is None), column=facts["empty_columns"])
        if empty:
            found.append(f"nothing was observed in {empty}, so L is NaN there")
        return found + [f"{finding}; leave out what is of another kind" for finding in self._unusual(1)]

    @cached_property
    def _sides(self) -> Sides:
        return sides_of(self._form, self.shape, self._comm, self._fitted.ordered)

    def _sheet(self, turned: bool) -> Resident | Lazy:
        if self.Vt.dtype.kind == "c":
            raise TypeError("X is complex, and this needs real data; `cleaned()` fills its gaps from L")
        fitted, X = self._fitted, self._X
        if X.rows is None:
            return Lazy(fitted, X.lazy, X.mask, X.sparse, self._client, turned)
        return Resident(fitted, X.rows, self._comm, turned)

    @cached_property
    def _stage(self) -> SecondStage:
        fitted, X, turned = self._fitted, self._X, self._fitted.linear.transposed
        own = np.result_type(X.rows.dtype if X.rows else X.lazy.dtype, np.float32)
        dtype = np.result_type(np.finfo(own).dtype, fitted.linear.right.dtype)
        return SecondStage(
            self._sheet(turned), self._sides.geometry(turned, fitted.ordered), dtype, fitted.second_stage
        )

    def _learnt(self) -> Model | None:
        return self._stage.learnt if "_stage" in self.__dict__ else self._fitted.second_stage

    def _reader(self, part: str) -> Callable[[slice], Any]:
        if part in ("below", "above"):
            return lambda span: self._stage.band(span, LEVEL, 2)[int(part == "above")]
        if part in PREDICTIONS:
            return self._stage.expected if part == "expected" else partial(self._stage.filled, False, None)
        linear, X = self._fitted.linear, self._X if self._fitted.linear.needs_x(part) else fits.Entries()
        formula, others = Formula(linear, part), (self.U, self._fitted.parameters)
        if not is_dask(self.U):
            return Part(formula, X.rows, others)
        return lazy_part(formula, X.lazy, X.mask, others, X.sparse).__getitem__

    def matrix(self, part: str, rows: Any = ALL) -> Any:
        """The part of this name as a bare matrix, whatever X was. That of a cube is cells × samples."""
        one_of("part", part, (*PARTS, "standardised", *PREDICTIONS))
        return picked(self._reader(part), self.U.shape[0], rows)

    @property
    def _gpu(self) -> Any:
        """The device of X, if that is a CuPy array."""
        x = self._X.rows.blocks[0].x if self._X.rows and type(self._form) is Form else None
        return x.device if x is not None and on_gpu(x) else None

    def _shaped(self, matrix: Any, rows: Any, units: bool = True) -> Any:
        if self._gpu is not None:
            with self._gpu:
                matrix = __import__("cupy").asarray(matrix)
        shaped = self._form.folded if self._X.stored or self._X.sparse else self._form.dressed
        return shaped(matrix, rows, units)

    def _part(self, part: str, rows: Any) -> Any:
        if self._gpu is not None and part not in PREDICTIONS and self.Vt.dtype.kind != "c":
            arrays = Formula(self._fitted.linear, part), self._X.rows, (self.U, self._fitted.parameters)
            return self._shaped(picked(partial(on_its_gpu, *arrays), self.U.shape[0], rows), rows)  # type: ignore[arg-type]
        return self._shaped(self.matrix(part, rows), rows, part in IN_UNITS)

    def low_rank(self, rows: slice | int = ALL) -> Any:
        """L. It has a value for every missing entry, but is NaN in a row or column where nothing was observed."""
        return self._part("low_rank", rows)

    def sparse(self, rows: slice | int = ALL) -> Any:
        """X − L where `outlier_probability` exceeds a half, and exactly zero elsewhere."""
        return self._part("sparse", rows)

    def cleaned(self, rows: slice | int = ALL) -> Any:
        """X, with its outliers and its gaps replaced by L."""
        return self._part("cleaned", rows)

    def residual(self, rows: slice | int = ALL) -> Any:
        """X − L: the noise and the outliers together. It is NaN where X is missing."""
        return self._part("residual", rows)

    def outlier_probability(self, rows: slice | int = ALL) -> Any:
        """Of each entry, judged by what the other entries predict for it. It is zero for a missing one."""
        return self._part("outlier_probability", rows)

    def noise(self, rows: slice | int = ALL) -> Any:
        """The σ of each entry: its row's scale times its column's, and times its relative `sigma` if that was given."""
        return self._part("noise", rows)

    def standard_error(self, rows: slice | int = ALL) -> Any:
        """Of each entry of L, given the rank."""
        return self._part("standard_error", rows)

    def standardised(self, rows: slice | int = ALL) -> Any:
        """Each entry less what the other entries predict for it, in standard deviations of that prediction."""
        return self._part("standardised", rows)

    def expected(self, rows: slice | int = ALL) -> Any:
        """What all the other entries predict for each one: through L, the weaker directions, and its neighbours."""
        return self._part("expected", rows)

    def interval(self, level: float = LEVEL, rows: slice | int = ALL) -> tuple[Any, Any]:
        """Below and above `expected`. That share of the entries lie between them, outliers aside."""
        both = self._interval(level, rows)
        return self._shaped(both[..., 0], rows), self._shaped(both[..., 1], rows)

    def _interval(self, level: float, rows: Any) -> Any:
        share_of("level", level)
        return picked(lambda span: np.moveaxis(self._stage.band(span, float(level), 2), 0, -1), self.U.shape[0], rows)

    def filled(self, outliers: bool = False, max_gap: int | None = None, rows: slice | int = ALL) -> Any:
        """X with its gaps replaced by `expected`, and nothing else changed. Land, and a row with no neighbours to go
        by, stay NaN. A column that is never negative gets no negative fill.

        outliers: also replace the entries whose `outlier_probability` exceeds a half.
        max_gap: leave empty any run of more missing steps than this.
        """
        return self._shaped(self._filled(outliers, max_gap, rows), rows)

    def _filled(self, outliers: bool, max_gap: int | None, rows: Any) -> Any:
        if not isinstance(outliers, bool | np.bool_):
            raise TypeError(f"outliers must be True or False, not {outliers!r}; name the rows, as in rows=slice(0, 9)")
        longest = None if max_gap is None else whole("max_gap", max_gap, 0)
        return picked(partial(self._stage.filled, bool(outliers), longest), self.U.shape[0], rows)

    def events(self) -> Any:
        """A pandas data frame of faults, the worst first: `column`, `start`, `end` (exclusive), `kind` and `size`.

        The kind is "spike", "offset", "drift" or "stuck". The size is the reading less what was expected: its mean
        for an offset, and else its largest. The column of a cube's event is a cell.
        """
        return events_frame(self._stage.events(self.observed), self._sides, self._form)

    def order(self) -> list[str]:
        """The order that was found, such as "rows follow a period of 24". Empty if there is none."""
        orders = model.orders if (model := self._learnt()) else self._stage.orders
        return order_in_words(orders, self._fitted.linear.transposed, self._form.axis is not None)

    def fill_error(self) -> dict[str, float]:
        """The root mean square error of fills, in their columns' standard deviations, on entries that were hidden
        while the second stage was learnt: "scattered" ones, and those in "runs". NaN if X is too small to hide any."""
        return dict(zip(("scattered", "runs"), (self._learnt() or self._stage.model).errors, strict=True))

    @cached_property
    def _watch(self) -> Watch:
        cube, ordered = self._sides.cube, self._fitted.ordered
        monitor = watching.monitor_of(self._sheet(turned=cube), self._sides.lattices[cube], self.s, ordered)
        return Watch(monitor, schema_of(self._form, self._X.sparse, ordered), self.shape[cube])

    def apply(
        self, X: Any, *, mask: Any = None, after: Applied | None = None, comm: Any = None, client: Any = None
    ) -> Applied:
        """Judge new samples, which are the rows of a table or the time steps of a cube. The fit stays as it is.

        Columns are matched by name. A missing one is a gap, and an unknown one is passed through.

        after: what this gave for the samples just before. Where the history was in order, abnormality runs on from it.
        comm, client: as in `fit`. Under MPI, X is this rank's samples.
        """
        return watching.apply(self._watch, X, mask, after, comm or (None if client else self._comm), client)

    def stream(self, samples: Iterable[Any], false_alarms: float = FALSE_ALARMS) -> Iterator[dict[str, Any]]:
        """Judge samples one by one: mappings, sequences, or lines of CSV or JSON. Each is answered at once, by a dict
        with `line`, `abnormality` and `alarm`, and where they apply `blame`, `expected`, `filled` and `labels`. A bad
        one gets `line` and `error`, and the stream goes on."""
        return stream(self._watch, samples, false_alarms)

    def updated(self, X: Any, forget: float = 0.0, *, mask: Any = None) -> "Fit":
        """A fit of the old samples and these, without reading the old ones. Its rank may differ. It holds the model
        alone: `apply` it for any parts.

        forget: the share of the old samples' weight that goes, from 0 to below 1.
        """
        return ModelOnly(watching.updated(self._watch, X, mask, forget))

    def pca(self) -> PrincipalComponents:
        """L's principal components about its mean: `mean`, `loadings`, `scores`, `explained_variance` and
        `explained_variance_ratio`. Samples are the rows of a table, and the time steps of a cube."""
        of_rows = self._fitted.of_rows or summarised(np.asarray(self._fitted.U), np.asarray(self._fitted.parameters))
        live = self._fitted.linear.parameters[:, STATE] != EMPTY
        noise = math.sqrt(of_rows.variance) * math.hypot(*self.column_noise[live].tolist())
        if self._form.axis is None:
            samples, scores, features = of_rows.moments, self.U, np.where(live, self.Vt, np.nan).T
            empty = self._fitted.parameters[:, STATE] == EMPTY
        else:
            samples, scores, empty = moments(self.Vt.T, live), self.Vt.T, ~live
            features = self.U + np.where(self._fitted.parameters[:, [STATE]] == EMPTY, np.nan, 0)
        axes = principal_axes(samples, self.s, noise / math.sqrt(samples.size))
        scores = ((scores - samples.mean) * self.s) @ axes.turn + np.where(empty, np.nan, 0)[:, None]
        mean, loadings = features @ (samples.mean * self.s), (features @ axes.turn.conj()).T
        return PrincipalComponents(mean, loadings, scores, axes.variance, axes.ratio)

    def like_input(self, part: Any) -> Any:
        """A whole part with the input's labels. Those of a loaded fit come as an xarray.DataArray."""
        return self._form.dressed(part)

    def summary(self) -> dict[str, Any]:
        """The scalar fields, as `--json` prints them."""
        facts = {name: value for name, value in self._facts.items() if name not in ("history", "spectrum", "doubts")}
        return {
            **facts,
            "start": self.start,
            "rank": self.rank,
            "message": self.message,
            "findings": self.findings,
            "warnings": self._cautions(),
            **({"order": self.order()} if self._learnt() else {}),
        }

    def save(self, path: str | os.PathLike[str], *, force: bool = False, data: bool = True) -> None:
        """Write a Zarr store that `load` opens. Under MPI every rank must call this.

        data: whether it holds a copy of X. Without, it is the model alone, for `apply`, `stream` and `updated`.
        """
        if data:
            self._save(path, force)
        else:
            monitors.save(path, force, self._watch, self._comm)

    def _save(self, path: str | os.PathLike[str], force: bool, annex: Annex | None = None) -> None:
        fitted = self._fitted._replace(U=self.U, second_stage=self._learnt())
        fits.save(path, force, fitted, self._X, self._form, self._comm, self._client, annex)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds X too, read into memory if it was on disk."""
        if self._comm is not None or is_dask(self.U):
            where = "the ranks of an MPI job" if self._comm is not None else "the workers of a Dask cluster"
            raise TypeError(f"this Fit cannot be pickled, as its rows lie on {where}; use save() and splitspcp.load()")
        assert self._X.rows is not None
        blocks = [Block(block.start, _loaded(block.x), _loaded(block.mask)) for block in self._X.rows.blocks]
        state = {name: value for name, value in self.__dict__.items() if name not in ("_stage", "_sides")}
        state["_fitted"] = self._fitted._replace(second_stage=self._learnt())
        return {**state, "_X": self._X._replace(rows=Rows(blocks)), "_form": self._form.resolved()}

    def __repr__(self) -> str:
        return f"<Fit {self.shape[0]}×{self.shape[1]}, {self.message}>"


def _loaded(array: Any) -> Any:
    if array is None or is_sparse(array) or on_gpu(array) or in_memory(array):
        return array
    advice = "; use save() and splitspcp.load() instead"
    require_memory(2.0 * math.prod(array.shape) * array.dtype.itemsize, "pickling a Fit with its X", advice=advice)
    return np.array(array)


class ModelOnly(Fit):
    """From `updated`, or saved with data=False. It has the features' factor of L: a table's `Vt`, or a cube's `U`."""

    def __init__(self, watch: Watch) -> None:
        subspace, cube = watch.monitor.subspace, watch.schema.grids is not None
        self.__dict__.update(_watch=watch, s=subspace.s, _comm=None, _client=None, status="settled")
        self.__dict__.update({"U": subspace.basis.T, "Vt": None} if cube else {"U": None, "Vt": subspace.basis})
        self.shape = (watch.monitor.features, watch.samples) if cube else (watch.samples, watch.monitor.features)

    def __getattr__(self, name: str) -> NoReturn:
        if name in ("_fitted", "_X", "_form", "_facts"):
            raise ValueError(_NO_DATA)
        raise AttributeError(f"a fit without its data has no {name}")

    @property
    def message(self) -> str:
        return f"rank {self.rank}, from {self._watch.samples:,} samples, which it does not hold"

    def summary(self) -> dict[str, Any]:
        watch = self._watch
        facts = {"shape": self.shape, "rank": self.rank, "samples": watch.samples, "message": self.message}
        return {**facts, "weight": watch.monitor.moments.weight, "in_order": bool(watch.monitor.memory)}

    def _save(self, path: str | os.PathLike[str], force: bool, annex: Annex | None = None) -> None:
        monitors.save(path, force, self._watch, None, annex)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__


def warn_of_fit(fit: Fit, stacklevel: int) -> Fit:
    if fit.status not in ("settled", "stopped"):
        warnings.warn(fit.message, ConvergenceWarning, stacklevel=stacklevel)
    for caution in fit._cautions():
        warnings.warn(caution, DataWarning, stacklevel=stacklevel)
    return fit
