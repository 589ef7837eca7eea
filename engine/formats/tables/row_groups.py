"""Parquet read by row group, each by its own rank or worker.

Which columns hold numbers, and which numbers mark gaps, is decided once, as for any table. The evidence is a sample of
rows from all groups, with each column's extreme values. A table of up to SAMPLE_CELLS is its own sample.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...data.chunking import PIECE_ENTRIES
from ...data.forms import Form, TableForm
from ...data.margins import Margins
from ...data.sharded import ShardedTable
from ...data.unwrapping import origins_of
from ...kernels.rows import cut
from ..errors import readable
from ..kinds import kind_of
from ..limits import check_declared
from .labels import gap_marks, labels_of_arrow
from .parquet import parquet_dataset
from .table import Table, is_plain, numbers_in, sampled_table

SAMPLE_CELLS, FEWEST_ROWS = 500_000, 1000
SLAB_CELLS = 1 << 20  # that are decoded at once, unless one column has more. Arrow holds them about three times
EXTREMES, REPEATS = 2, 3  # the distinct values at each end of a column that may be codes, and how often each is kept
PIECES_A_READER = 8  # at least, if the groups allow it, so that the readers' shares come out even
TURNED_COLUMNS = 8  # that are written into the matrix together: a cache line of each row
GOLDEN, SCRAMBLE = (5**0.5 - 1) / 2, 1_000_003  # the fractions of squares times the first follow no period
HEAD_ROWS = 20


class Piece(NamedTuple):
    """A run of row groups in one file."""

    file: str
    groups: list[int]
    partition: Any  # the values that its folders' names give to some columns, as an Arrow expression
    schema: Any  # of the whole table
    rows: slice

    @property
    def height(self) -> int:
        return int(self.rows.stop - self.rows.start)

    def read(self, choices: Iterable[Sequence[int]]) -> Iterator[Any]:
        """An Arrow table for each choice of columns."""
        from pyarrow import dataset, fs

        names, place = self.schema.names, (self.file, fs.LocalFileSystem(), self.partition)
        with readable(Path(self.file)):
            fragment = dataset.ParquetFileFormat().make_fragment(*place, row_groups=self.groups)
            for columns in choices:
                yield fragment.to_table(schema=self.schema, columns=[names[j] for j in columns], use_threads=False)


class InMemory(NamedTuple):
    """Rows that have been read already."""

    table: Any
    schema: Any
    rows: slice

    @property
    def height(self) -> int:
        return len(self.table)

    def read(self, choices: Iterable[Sequence[int]]) -> Iterator[Any]:
        return (self.table.select(columns) for columns in choices)


def is_parquet(path: Any) -> bool:
    if not (isinstance(path, Path) and path.exists()):
        return False
    with readable(path):
        return kind_of(path) == ".parquet"


def pieces_of(path: Path, readers: int) -> list[Piece]:
    """From the files' footers alone. Empty if there are no rows, or if columns cannot be told apart by name."""
    with readable(path):
        source, group_rows = parquet_dataset(path)
        schema = source.schema
        height, width = sum(map(sum, group_rows)), len(schema)
        check_declared(path, (height, width))
    if len(set(schema.names)) < width:
        return []
    most, pieces, first = min(PIECE_ENTRIES // max(width, 1), height // (PIECES_A_READER * readers)), [], 0
    for fragment, counts in zip(source.get_fragments(), group_rows, strict=True):
        run: list[int] = []
        for group in np.flatnonzero(counts).tolist() + [-1]:
            size = sum(counts[i] for i in run)
            if run and (group < 0 or size + counts[group] > most):
                pieces.append(
                    Piece(fragment.path, run, fragment.partition_expression, schema, slice(first, first + size))
                )
                first, run = first + size, []
            run.append(group)
    return pieces


def _columns_of(piece: Piece | InMemory, wanted: Sequence[int]) -> Iterator[Any]:
    """One after the other, decoded a slab at a time."""
    slabs = cut(len(wanted), max(1, SLAB_CELLS // max(piece.height, 1)))
    for table in piece.read(wanted[slab] for slab in slabs):
        yield from table.columns


def _extremes(values: np.ndarray) -> np.ndarray:
    """The outermost distinct values at each end, each as often as it occurs, up to REPEATS."""
    values, found = values[np.isfinite(values)], []
    for end in (np.min, np.max) * EXTREMES:
        if len(values):
            there = values == end(values)
            found.append(values[there][:REPEATS])
            values = values[~there]
    return np.concatenate([*found, []])


class Evidence(NamedTuple):
    sample: Any  # an Arrow table
    extremes: dict[int, np.ndarray]  # by column


def sampling_step(pieces: list[Piece]) -> int:
    """The sample has one of so many rows."""
    return -(-int(pieces[-1].rows.stop) // max(SAMPLE_CELLS // len(pieces[0].schema), FEWEST_ROWS))


def _sampled(rows: slice, step: int) -> np.ndarray:
    """The sample's among these rows. Its place in each run of `step` rows varies, or a column that is filled once an
    hour could be missed. It does not depend on how the rows are cut."""
    runs = np.arange(rows.start // step, -(-rows.stop // step))
    numbers = runs * step + (np.modf(runs**2 % SCRAMBLE * GOLDEN)[0] * step).astype(int)
    return numbers[(numbers >= rows.start) & (numbers < rows.stop)]


def evidence_of(piece: Piece | InMemory, step: int) -> Evidence:
    import pyarrow as pa

    rows, columns, extremes = _sampled(piece.rows, step) - piece.rows.start, [], {}
    for j, column in enumerate(_columns_of(piece, range(len(piece.schema)))):
        columns.append(column.take(rows))
        if step > 1 and is_plain(column.type):
            extremes[j] = _extremes(np.asarray(column.to_numpy(), float))
    return Evidence(pa.table(columns, schema=piece.schema.remove_metadata()), extremes)


def merged(found: Sequence[Evidence]) -> Evidence:
    import pyarrow as pa

    extremes = {j: _extremes(np.concatenate([each.extremes[j] for each in found])) for j in found[0].extremes}
    return Evidence(pa.concat_tables([each.sample for each in found]).combine_chunks(), extremes)


class Columns(NamedTuple):
    """What was decided. It is small, and goes to every reader."""

    numeric: list[int]
    marks: dict[int, str]
    codes: dict[int, list[float]]
    gap_words: list[str]
    height: int  # of the whole table

    def numbers(self, piece: Piece | InMemory, span: slice = slice(None)) -> np.ndarray:
        """Of these among the numeric columns."""
        wanted = self.numeric[span]
        out, columns = np.empty((piece.height, len(wanted))), _columns_of(piece, wanted)
        for run in cut(len(wanted), TURNED_COLUMNS):
            values = [numbers_in(next(columns), self.marks[j], self.gap_words, self.codes[j]) for j in wanted[run]]
            out[:, run] = np.transpose(values)
        return out

    def margins(self, piece: Piece | InMemory) -> Margins:
        places = sorted(set(range(len(piece.schema))) - set(self.numeric))
        names, (beside,) = np.take(np.array(piece.schema.names, object), self.numeric).tolist(), piece.read([places])
        return labels_of_arrow(beside, piece.schema, names, places, piece.rows, self.height)


def decided(
    path: Path, pieces: list[Piece], evidence: Evidence, options: dict[str, Any]
) -> tuple[Table, Columns, Form]:
    """The sample as a table, for its findings; the decision; and the table's form without its labels."""
    height = int(pieces[-1].rows.stop)
    given = {name: options[name] for name in ("decimal", "labels", "missing")}
    sample = evidence.sample.replace_schema_metadata(pieces[0].schema.metadata)
    table = sampled_table(
        path, sample, _sampled(slice(0, height), sampling_step(pieces)), height, evidence.extremes, **given
    )
    marks = gap_marks(table, table.numeric)
    about = {"name": path.name, "header": {"gaps": marks} if marks else None, "origins": origins_of(path)}
    columns = Columns(table.numeric, table.marks, table.codes, table.gap_words, height)
    return table, columns, Form((height, len(table.numeric)), **about)  # type: ignore[arg-type]


def with_labels(form: Form, kept: Margins) -> TableForm:
    return TableForm(**vars(form), kept=kept)


class _LabelReader(NamedTuple):
    columns: Columns
    pieces: list[Piece]

    def __call__(self, part: int, wanted: list[int] | None) -> Any:
        beside = self.columns.margins(self.pieces[part]).beside
        return beside if wanted is None else beside.select(wanted)


def with_labels_in_place(form: Form, columns: Columns, pieces: list[Piece]) -> ShardedTable:
    head = columns.margins(pieces[0])
    head = head._replace(beside=head.beside.take(np.arange(min(HEAD_ROWS, len(head.beside)))))
    lengths = tuple(piece.height for piece in pieces)
    return replace(ShardedTable(**vars(form)), head=head, lengths=lengths, read=_LabelReader(columns, pieces))
