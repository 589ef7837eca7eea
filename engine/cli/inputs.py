"""INPUT as the runtime wants it, and the line that says what was read."""

import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..data.door import Held
from ..formats.matrix import open_input
from ..kernels.rows import in_memory, is_sparse
from ..runtimes.devices import own_share
from ..runtimes.layout import share
from ..runtimes.local import communicator
from .context import is_first, together

TASK_ENTRIES = {True: 1 << 24, False: 1 << 22}  # by whether each task must read the whole file to get its rows


def table_options(args: Namespace) -> dict[str, Any]:
    labels = None if args.label_columns is None else args.label_columns.split(",")
    names = {"separator": "sep", "decimal": "decimal", "encoding": "encoding", "header": "header", "missing": "missing"}
    return {**{name: getattr(args, flag) for name, flag in names.items()}, "labels": labels}


def tell(table: Any) -> None:
    """What the reader found, on stderr."""
    print(f"found: {'; '.join(table.findings)}", file=sys.stderr)
    more = [f"and {len(table.problems) - 10} more"] * (len(table.problems) > 10)
    for problem in table.problems[:10] + more:
        print(f"spcp: warning: {problem}", file=sys.stderr)


def read_line(read: dict[str, Any]) -> str:
    """`read` has the keys variable, shape, type and, if known, samples and missing."""
    line = f"{read['variable']}, {'×'.join(map(str, read['shape']))} {read['type']}"
    line += f", samples along {read['samples']}" if read.get("samples") else ""
    return line + (f", {read['missing']} missing" if "missing" in read else "")


def what_was_read(held: Held, observed: int | None = None) -> dict[str, Any]:
    form, template = held.form, getattr(held.form, "template", None)
    samples = None if form.axis is None else f"axis {form.axis}" if template is None else str(template.dims[form.axis])
    read = {
        "variable": form.name,
        "shape": list(form.shape),
        "type": np.dtype(held.matrix.dtype).name,
        "samples": samples,
    }
    return read if observed is None else {**read, "missing": int(np.prod(form.shape)) - observed}


def _read_rows(source: Callable[[], Held], rows: slice) -> Any:
    part = source().matrix[rows]
    return part if is_sparse(part) else np.array(part, order="C")


def placed(args: Namespace, client: Any, source: Callable[..., Held]) -> Held:
    """What `source` opens: whole, this rank's rows, or read by the workers."""
    held = together(args, partial(source, tell=tell if is_first(args) else None))
    matrix, (m, n) = held.matrix, held.matrix.shape
    if args.comm is not None and m * n:
        if not hasattr(args, "rows"):  # measured once, so that a mask and a warm start get the same rows
            with communicator(args.comm) as ranks:
                args.rows = own_share(m, n, args.device, args.threads, ranks)
        return held._replace(matrix=matrix[args.rows])
    if client is None or not m * n:
        return held
    import dask
    import dask.array as da

    workers, entries = max(1, len(client.nthreads())), matrix.nnz if is_sparse(matrix) else m * n
    count = min(m, workers * (1 + entries // (workers * TASK_ENTRIES[in_memory(matrix) or is_sparse(matrix)])))
    runs, read = [share(m, i, count) for i in range(count)], dask.delayed(_read_rows)
    return held._replace(
        matrix=da.concatenate([da.from_delayed(read(source, r), (r.stop - r.start, n), matrix.dtype) for r in runs])
    )


def companion(path: Path, held: Held) -> Callable[..., Held]:
    """A file with an entry for each of INPUT's."""
    return partial(_companion, path.resolve(), held.form.axis)


def _companion(path: Path, axis: int | None, **options: Any) -> Held:
    held = open_input(path, unstored="zero", **options)
    return held if held.form.axis in (None, axis) else open_input(path, axis=axis, unstored="zero")


def read_input(args: Namespace, client: Any) -> Held:
    axis = int(args.axis) if args.axis and args.axis.lstrip("-").isdigit() else args.axis
    source = partial(open_input, args.input.resolve(), args.variable, axis, getattr(args, "unstored", None))
    held = placed(args, client, partial(source, **table_options(args)))
    if is_first(args) and not args.quiet and sys.stderr.isatty():  # the summary says it too, but only at the end
        print(f"reading: {read_line(what_was_read(held))}", file=sys.stderr)
    if getattr(args, "mask", None):
        held = held._replace(mask=placed(args, client, companion(args.mask, held)).matrix)
    return held
