"""One part of an answer on its way into a file, a block at a time, with the input's shape and labels."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...data.datasets import DatasetForm
from ...data.forms import Form, hollow
from ...data.unfolding import slabs
from ...kernels.rows import cut, is_sparse

BLOCK_ENTRIES = 1 << 22
LEVELS = ("low_rank", "cleaned", "expected", "filled", "below", "above")  # an offset applies to these parts alone


class Exported(NamedTuple):
    name: str
    read: Callable[[slice], Any]  # rows of the matrix
    form: Form  # its labels are read only for a format that holds them
    units: bool  # whether its values are in the input's units
    single: bool = False  # whether float32 holds every value of the input's type
    share: tuple[int, int] = (0, 1)  # of its blocks that this process writes: which one, and of how many
    small_blocks: bool = False  # for a rank or a worker, which may have little memory to spare

    @property
    def block_entries(self) -> int:
        return BLOCK_ENTRIES // 4 if self.small_blocks else BLOCK_ENTRIES

    @property
    def dtype(self) -> np.dtype:
        """A file's type does not depend on the precision in which its part was computed."""
        return np.result_type(self.read(slice(0, 1)).dtype, float)

    @property
    def picture_type(self) -> np.dtype:
        """Single precision where the input had no more, as many image programs open nothing else."""
        single = np.complex64 if self.dtype.kind == "c" else np.float32
        return np.dtype(single) if self.single else self.dtype

    def attributes(self, labels: Any) -> dict[str, Any]:
        """Those of the input's that hold for this part. A DataArray that was never unpacked still has its packing."""
        dropped = {"_FillValue", "missing_value", "_Unsigned", "grid_mapping"}
        if self.name not in LEVELS:
            dropped.add("add_offset")
        return {name: value for name, value in labels.attrs.items() if self.units and name not in dropped}

    def members(self) -> dict[str, "Exported"]:
        """Each of the variables that were fitted together, in its own units. Empty if there was only one."""
        whole = self.form.resolved() if self.form.several else None
        if not isinstance(whole, DatasetForm):
            return {}

        def reader(first: int, scale: float) -> Callable[[slice], Any]:
            return lambda rows: self.read(slice(first + rows.start, first + rows.stop)) * scale

        found = {}
        for name, span in whole.spans().items():
            form, scale = whole.members[name]
            form = replace(form, context=whole.context)
            read = reader(span.start, scale if self.units else 1.0)
            found[name] = self._replace(read=read, form=form)
        return found

    def own(self, blocks: list[Any]) -> list[Any]:
        number, count = self.share
        return blocks[len(blocks) * number // count : len(blocks) * (number + 1) // count]

    def blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        m, *rest = self.form.matrix_shape
        for span in self.own(cut(m, 1 + self.block_entries // int(np.prod(rest)))):
            block = self.read(span)
            block = block.toarray() if is_sparse(block) else block
            yield span, block.astype(np.result_type(block.dtype, float), copy=False)

    def boxes(self) -> Iterator[tuple[tuple[slice, ...], np.ndarray]]:
        """The same, as boxes of the input's shape."""
        axis, cells = self.form.axis, self.form.cells
        for span, block in self.blocks():
            if axis is None or not cells:
                yield ((span, slice(None)), block) if axis is None else ((slice(None),), block[0])
                continue
            for box in slabs(cells, span.start, span.stop):
                shape = [len(range(size)[part]) for size, part in zip(cells, box, strict=True)]
                values, block = np.split(block, [np.prod(shape)])
                yield (*box[:axis], slice(None), *box[axis:]), np.moveaxis(values.reshape(*shape, -1), -1, axis)

    def fill(self, target: Any) -> None:
        for box, values in self.boxes():
            target[box] = values


Spread = Callable[[Callable[[Exported], None]], None]  # has each process write its own share of the part


def labels_of(form: Form) -> Any:
    """Its labels, or else its dimensions alone."""
    found = form.labels()
    return hollow(form.shape, dims=form.dims) if found is None else found
