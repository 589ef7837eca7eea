"""What a `Fit` holds: the linear fit with its X, and the predictive model, which is learnt when it is first needed."""

import math
import os
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...data.arrays import is_dask
from ...data.calendars import nanoseconds
from ...data.forms import Form, TableForm
from ...data.stacking import column_names
from ...kernels.compiler import ledger
from ...kernels.rows import Block, Rows, on_gpu
from ...model.comm import Communicator
from ...predictive.choice import Choice, Derived
from ...predictive.detection import signs_alone
from ...predictive.entries import LEVEL
from ...predictive.faults.events import Search
from ...predictive.field.tiling import stretches
from ...predictive.kinds import ANGLE, METER, Given, Kinds
from ...predictive.model import Model
from ...predictive.moments import DENSE_FEATURES
from ...predictive.monitor import Monitor
from ...predictive.on_gpu import Fills
from ...predictive.parts import JUDGEMENTS, Judgements
from ...predictive.recoding.columns import Recoding, found_in
from ...predictive.recoding.decoding import Decoded
from ...refit.judging import precision
from ...refit.linear import LinearModel
from ...runtimes import events as fit_events
from ...runtimes import learning
from ...runtimes.devices import SMALL_JOB
from ...runtimes.fitting import Fitted, fit_rows
from ...runtimes.job import Job
from ...runtimes.layout import host_values
from ...runtimes.parts import Formula, Part, lazy_part, part_on_its_gpu, picked
from ...runtimes.pieces import OnRanks, Pieces
from ...runtimes.saving import Annex
from ...runtimes.second_stage import Learnt, SecondStage
from ...runtimes.shards import Local, OnDask, Shards
from ...runtimes.tiles import Tiles
from ..matching import schema_of
from ..ordering import Sides, sides_of
from . import fit_store, recoded
from .base import Contents
from .fit_store import Entries

PREDICTIONS = ("expected", "filled", "below", "above")  # the parts that may use an order
CLEAR, AT_THE_EDGE = 3.0, 1.02  # singular values over the noise edge: of the last component, and of the next direction
SEARCHED_ENTRIES = 1 << 18  # in one stretch of time, for angles and meters
MOST_COLUMNS = 4096  # whose kinds are detected. More are cells or pixels


class FitContents(Contents):
    def __init__(
        self, fitted: Fitted, X: Entries, form: Form, comm: Any = None, client: Any = None, learnt: Learnt | None = None
    ) -> None:
        self.fitted, self.X, self.form, self.comm, self.client = fitted, X, form, comm, client
        self.facts, self._learnt = fitted.facts, learnt or Learnt()
        self.shape: tuple[int, int] = tuple(self.facts["shape"])

    @cached_property
    def sides(self) -> Sides:
        return sides_of(self.form, self.shape, self.comm, self.fitted.ordered)

    @cached_property
    def linear(self) -> LinearModel:
        """As it judges all of X."""
        entries, X = math.prod(self.shape), self.X.lazy if self.X.rows is None else self.X.rows
        large = entries >= SMALL_JOB and self.facts.get("compiled", True)
        return replace(
            self.fitted.linear, compiled=large and ledger.pays("judge", precision(X.dtype).name, entries, True)
        )

    @property
    def own_shape(self) -> tuple[int, int]:
        return self.fitted.U.shape[0], self.shape[1]

    @property
    def on_ranks(self) -> bool:
        return self.comm is not None

    def shards(self, turned: bool = False) -> Shards:
        X, others = self.X, (self.fitted.U, self.fitted.parameters)
        if X.rows is None:
            return OnDask(X.lazy, X.mask, X.sparse, self.client, others, turned)
        return Local(X.rows, self.comm, self.fitted.threads, others, turned)

    def tiles(self, turned: bool) -> Tiles:
        if self.fitted.Vt.dtype.kind == "c":
            raise TypeError("X is complex, and this needs real data; `cleaned()` fills its gaps from L")
        return Tiles(self.shards(turned), self.linear, bool(self.facts["empty_rows"]))

    def entries(self, rows: slice) -> np.ndarray:
        """These rows of X, where it is in this process, with NaN for a missing entry."""
        assert self.X.rows is not None
        return host_values(self.X.rows, rows).real.astype(float)

    @property
    def is_table(self) -> bool:
        """Whether X's columns have kinds, and its rows may get a richer model than L."""
        plain = self.fitted.Vt.dtype.kind != "c" and not (self.X.sparse or self.fitted.linear.known_errors)
        return plain and self.form.axis is None and self.shape[1] <= MOST_COLUMNS

    def _new_stage(self, choice: Choice, learnt: Learnt) -> SecondStage:
        fitted, X = self.fitted, self.X
        turned = fitted.linear.transposed and choice.model is None
        own = np.result_type(X.rows.dtype if X.rows else X.lazy.dtype, np.float32)
        dtype = np.result_type(np.finfo(own).dtype, fitted.linear.right.dtype)
        geometry = self.sides.geometry(turned, fitted.ordered)
        return SecondStage(self.tiles(turned), geometry, dtype, learnt._replace(choice=choice))

    @cached_property
    def names(self) -> list[str] | None:
        """Of a table's columns."""
        return column_names(self.form.resolved())

    @cached_property
    def _given(self) -> Given:
        """Of a table's columns. Its reader has looked for codes already."""
        given = (self.fitted.given or Given.nothing(1)).of_each(self.shape[1])
        return given._replace(codes=given.codes and not isinstance(self.form, TableForm))

    @cached_property
    def recoding(self) -> Recoding:
        """Under MPI every rank must ask for it. A fit that came with its model, and without a recoding, has none."""
        if self._learnt.recoding is not None:
            return self._learnt.recoding
        if self._learnt.choice or not (self.is_table and self.fitted.judged_by_model):
            return Recoding.none()
        small = math.prod(self.shape) <= recoded.MOST_ENTRIES and self.shape[1] <= DENSE_FEATURES and not self._gpu
        detect = small and self.fitted.ordered
        if self.sides.time or not (detect or np.isin(self._given.kind, (ANGLE, METER)).any()):
            return Recoding.none()
        lines = np.asarray(stretches(self.sides.lattices[0], 1, 1 + SEARCHED_ENTRIES // self.shape[1]).lines)
        stamps = nanoseconds(self.sides.labels[0])
        x = recoded.gathered(self.shards(), lines)
        return found_in(x, None if stamps is None else stamps[lines], self.names, self._given, detect)

    def _of_features(self, decoded: Decoded, sides: Sides) -> "FitContents":
        features = self.recoding.encoded(np.where(decoded.impossible, np.nan, decoded.x), decoded.times, decoded.before)
        rows = Rows([Block(0, features)])
        fitted = fit_rows(rows, Communicator(), Job(order=self.fitted.ordered), lambda _: None)
        fitted = fitted._replace(given=self.recoding.given(self._given), judged_by_model=True)
        inner = FitContents(fitted, Entries(rows), Form(features.shape), learnt=Learnt(recoding=Recoding.none()))
        inner.sides = sides
        return inner

    @cached_property
    def recoded(self) -> recoded.Recoded | None:
        """What gives the predictions and the judgements, if there are angles or meters. L stays that of X."""
        if not self.recoding:
            return None
        shards = self.shards()
        x = recoded.gathered(shards, np.asarray(self.sides.lattices[0].lines))
        return recoded.Recoded(self.recoding, x, shards, self.sides, self._of_features)

    @property
    def modelled(self) -> "FitContents":
        """Those whose `choice` and `stage` count."""
        return self.recoded.inner if self.recoded else self

    @property
    def kinds(self) -> Kinds:
        kinds = self.modelled.choice.kinds
        return self.recoding.kinds(kinds) if self.recoding else kinds

    def band(self, span: slice) -> np.ndarray:
        """Below, above and the expected value of these rows, where X is in this process."""
        if self.recoded:
            return np.stack([self.recoded.matrix(part, span) for part in ("below", "above", "expected")])
        return self.stage.band(span)

    @cached_property
    def choice(self) -> Choice:
        """Under MPI every rank must ask for it."""
        if self._learnt.choice:
            return self._learnt.choice
        cube, transposed = self.form.axis is not None, self.fitted.linear.transposed
        given = self.fitted.given or Given.nothing(1)
        if not self.is_table and cube != transposed:  # the lines are cells, for all of which one kind may stand
            return Choice(signs_alone(given if len(given.kind) == 1 else given.of_each(self.shape[not cube])))
        given = given.of_each(self.shape[not cube])
        if not self.is_table:
            return Choice(learning.admitting_sample(self.tiles(turned=cube), signs_alone(given)))
        given = self._given
        derived = Derived(self.facts.get("copied_columns", []), self.facts.get("total_columns", []))
        choice = learning.chosen(self.tiles(turned=False), given, derived)
        choice = choice._replace(tried=choice.tried or self._leaves_only_noise)
        if choice.model and transposed and not given.insists:
            # A model of whole rows would lose the order along them, as in a spectrum.
            plain = Choice(choice.kinds.untransformed())
            return plain if self._new_stage(plain, Learnt()).orders.rows.lags else choice
        return choice

    @property
    def _leaves_only_noise(self) -> bool:
        """Whether the spectrum has a wide gap at the noise edge, so that no weaker direction is left to find."""
        rank, spectrum = len(self.fitted.s), self.facts["spectrum"]
        return 0 < rank < len(spectrum) and spectrum[rank - 1] > CLEAR and spectrum[rank] < AT_THE_EDGE

    @property
    def judging_model(self) -> Model | None:
        """That which judges the outliers, or None if L does."""
        return self.modelled.choice.model if self.is_table and self.fitted.judged_by_model else None

    @cached_property
    def stage(self) -> SecondStage:
        return self._new_stage(self.choice, self._learnt)

    @property
    def learnt(self) -> Learnt:
        """So far."""
        found = self.stage.learnt if "stage" in vars(self) else self._learnt
        return found._replace(**{name: vars(self)[name] for name in ("choice", "recoding") if name in vars(self)})

    def take_over(self, learnt: Learnt, threads: int) -> None:
        """What another process has learnt of the same fit, before this one has used any."""
        self._learnt, self.fitted = learnt, self.fitted._replace(threads=threads)

    def to_keep(self) -> Learnt:
        """With the model that judges the outliers, so that they stay the same in any later release."""
        if self.recoded or not (self.is_table and self.fitted.judged_by_model):
            return self.learnt
        return self.learnt._replace(choice=self.choice)

    @cached_property
    def monitor(self) -> Monitor:
        return self.new_monitor(fewest=2)

    def new_monitor(self, fewest: int) -> Monitor:
        cube, schema = self.sides.cube, schema_of(self.form, self.X.sparse, self.fitted.ordered)
        if self.recoded:
            return replace(self.modelled.new_monitor(fewest), schema=schema, recoding=self.recoding)
        tiles = self.tiles(turned=cube)
        return learning.monitor(tiles, self.sides.lattices[cube], self.fitted.s, self.choice, schema, fewest)

    def _reader(self, part: str) -> Callable[[slice], Any]:
        if part in ("below", "above"):
            return lambda span: self.stage.band(span, LEVEL, 2)[int(part == "above")]
        if part in PREDICTIONS:
            return self.stage.expected if part == "expected" else partial(self.stage.filled, False, None)
        linear, others = self.linear, (self.fitted.U, self.fitted.parameters)
        model = self.judging_model if part in JUDGEMENTS else None
        formula = Formula(Judgements(linear, model) if model else linear, part)
        X = self.X if linear.needs_x(part) else Entries()
        if not is_dask(self.fitted.U):
            return Part(formula, X.rows, others, self.fitted.threads or (None if self.comm is None else 1))
        return lazy_part(formula, X.lazy, X.mask, others, X.sparse).__getitem__

    def matrix(self, part: str, rows: Any) -> Any:
        if part in (*JUDGEMENTS, *PREDICTIONS) and self.recoded:
            return self.recoded.matrix(part, rows)
        return picked(self._reader(part), self.fitted.U.shape[0], rows)

    def interval(self, level: float, rows: Any) -> Any:
        if self.recoded:
            return self.recoded.interval(level, rows)
        return picked(lambda span: np.moveaxis(self.stage.band(span, level, 2), 0, -1), self.fitted.U.shape[0], rows)

    def filled(self, outliers: bool, max_gap: int | None, rows: Any) -> Any:
        if self.recoded:
            return self.recoded.filled(outliers, max_gap, rows)
        plainly = self._gpu is not None and self.is_table and not outliers and max_gap is None
        if plainly and self.stage.fills_from_low_rank:
            return self._on_its_gpu(Formula(Fills(self.fitted.linear, self.choice.kinds), "filled"), rows)
        return picked(partial(self.stage.filled, outliers, max_gap), self.fitted.U.shape[0], rows)

    def events(self) -> np.ndarray:
        return fit_events.every_event(self.located_events())

    def located_events(self) -> Pieces:
        """Arrays of `EVENT`, each where its rows are."""
        if self.recoded:
            first = self.comm is None or self.comm.Get_rank() == 0
            return OnRanks([self.recoded.events()] if first else [], self.comm, self.fitted.threads)
        shards = self.shards() if self._leaves_only_noise else None
        search = Search(self.facts["observed"], self.fitted.ordered, self.facts["outlier_share"])
        return fit_events.located_in(self.stage, search, shards, self.linear)

    @property
    def _gpu(self) -> Any:
        """The device of X, if that is a CuPy array."""
        x = self.X.rows.blocks[0].x if self.X.rows and type(self.form) is Form else None
        return x.device if x is not None and on_gpu(x) else None

    def shaped(self, matrix: Any, rows: Any, units: bool = True) -> Any:
        if self._gpu is not None:
            with self._gpu:
                matrix = __import__("cupy").asarray(matrix)
        shaped = self.form.folded if self.X.stored or self.X.sparse else self.form.dressed
        return shaped(matrix, rows, units)

    def part(self, name: str, rows: Any) -> Any:
        """The linear fit's parts of a real X are made on its GPU."""
        fitted = self.fitted
        if self._gpu is None or name in PREDICTIONS or fitted.Vt.dtype.kind == "c":
            return super().part(name, rows)
        if name in JUDGEMENTS and (self.recoded or self.judging_model):
            return super().part(name, rows)
        return self.shaped(self._on_its_gpu(Formula(fitted.linear, name), rows), rows)

    def _on_its_gpu(self, formula: Formula, rows: Any) -> Any:
        assert self.X.rows is not None
        read = partial(part_on_its_gpu, formula, self.X.rows, (self.fitted.U, self.fitted.parameters))
        return picked(read, self.fitted.U.shape[0], rows)

    def save(self, path: str | os.PathLike[str], force: bool, annex: Annex | None = None) -> None:
        fit_store.save(path, force, self.fitted, self.to_keep(), self.X, self.form, self.comm, self.client, annex)
