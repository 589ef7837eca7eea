"""INPUT as the runtime wants it, and the line that says what was read."""

import math
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..data.forms import Form
from ..data.input import Held
from ..data.masks import outlines
from ..data.places import Files
from ..data.unwrapping import origins_of
from ..formats.limits import STORE_COMPRESSION, check_disk, shown
from ..formats.matrix import Input, open_beside, open_input
from ..kernels.rows import is_sparse
from ..runtimes.decoding import cuts_across, exchanged
from ..runtimes.devices import own_share
from ..runtimes.local import communicator
from .context import is_first, remark, together


def table_options(args: Namespace) -> dict[str, Any]:
    labels = None if args.label_columns is None else args.label_columns.split(",")
    names = {"separator": "sep", "decimal": "decimal", "encoding": "encoding", "header": "header", "missing": "missing"}
    return {**{name: getattr(args, flag) for name, flag in names.items()}, "labels": labels}


def tell(args: Namespace, table: Any) -> None:
    """What the reader found, on stderr."""
    remark(args, f"found: {'; '.join(table.findings)}")
    more = [f"and {len(table.problems) - 10} more"] * (len(table.problems) > 10)
    for problem in table.problems[:10] + more:
        remark(args, f"spcp: warning: {problem}")


def read_line(read: dict[str, Any]) -> str:
    """`read` has the keys variable, shape, type and, if known, samples and missing."""
    line = f"{read['variable']}, {'×'.join(map(str, read['shape']))} {read['type']}"
    line += f", samples along {read['samples']}" if read.get("samples") else ""
    return line + (f", {read['missing']} missing" if "missing" in read else "")


def _axis_name(form: Form, axis: int) -> str:
    return (form.dims[axis] if form.dims else form.axes()[axis].name) or f"axis {axis}"


def what_was_read(held: Held, observed: int | None = None) -> dict[str, Any]:
    form = held.form
    samples = None if form.axis is None else _axis_name(form, form.axis)
    read = {
        "variable": form.name,
        "shape": list(form.shape),
        "type": np.dtype(held.matrix.dtype).name,
        "samples": samples,
    }
    return read if observed is None else {**read, "missing": int(np.prod(form.shape)) - observed}


def placed(
    args: Namespace, client: Any, source: Callable[..., Held], check: Callable[[Held], None] | None = None
) -> Held:
    """What `source` opens: whole, this rank's rows, or read by the workers. `check` sees it whole."""

    def opened() -> Held:
        found = source(tell=partial(tell, args) if is_first(args) else None)
        if check:
            check(found)
        return found

    held = together(args, opened)
    matrix, (m, n) = held.matrix, held.matrix.shape
    if args.comm is not None and m * n:
        with communicator(args.comm) as ranks:
            if not hasattr(args, "rows"):  # measured once, so that a mask and a warm start get the same rows
                args.rows = own_share(m, n, args.device, args.threads, ranks)
            across = cuts_across(matrix, ranks.size)
            return held._replace(matrix=exchanged(matrix, args.rows, ranks) if across else matrix[args.rows])
    if client is None or not m * n:
        return held
    from ..runtimes.dask.reading import read_by_workers

    return held._replace(matrix=read_by_workers(source, matrix, max(1, len(client.nthreads()))))


def companion(path: Input, held: Held) -> Callable[..., Held]:
    """A file with an entry for each of INPUT's."""
    return partial(open_beside, path.resolve(), outlines(held.form))


def observed(mask: Any) -> Any:
    """A mask from a file. Where that file has no data, as a raster's nodata of 0 says, nothing is observed."""
    return np.nan_to_num(mask) if mask.dtype.kind == "f" else mask


def _check_room(args: Namespace, held: Held) -> None:
    """For a store, which holds a compressed array of X's size."""
    matrix = held.matrix
    size = (matrix.nnz if is_sparse(matrix) else math.prod(held.form.shape)) * matrix.dtype.itemsize
    check_disk(args.output, size / STORE_COMPRESSION, f"saving an answer for {shown(held.form.shape)} entries")


def _by_row_group(args: Namespace, client: Any) -> Held | None:
    """A local Parquet INPUT that several processes share. None for any other."""
    if (args.comm is None and client is None) or args.axis or getattr(args, "unstored", None):
        return None
    from ..formats.tables.row_groups import is_parquet
    from . import parquet

    if not together(args, partial(is_parquet, path := args.input.resolve())):
        return None
    if client is not None:
        return parquet.on_workers(path, client, table_options(args), partial(tell, args))
    with communicator(args.comm) as ranks:
        share = partial(own_share, name=args.device, threads=args.threads, comm=ranks)
        found = parquet.on_ranks(path, ranks, share, table_options(args), partial(tell, args))
    if found:
        args.rows = found[1]
    return found and found[0]


def read_input(args: Namespace, client: Any, stored: bool = True) -> Held:
    """`stored` says that the answer will be saved as a store."""
    axis = int(args.axis) if args.axis and args.axis.lstrip("-").isdigit() else args.axis
    unstored, mask = getattr(args, "unstored", None), getattr(args, "mask", None)
    if mask and unstored == "missing":
        raise ValueError("give --mask or --unstored missing, not both")
    reading = {"variable": args.variable, "axis": axis, "unstored": unstored, **table_options(args)}
    check = partial(_check_room, args) if stored and is_first(args) else None
    if sharded := _by_row_group(args, client):
        together(args, lambda: check and check(sharded))
    held = sharded or placed(args, client, partial(open_input, args.input.resolve(), **reading), check)
    if is_first(args) and not args.quiet and sys.stderr.isatty():  # the summary says it too, but only at the end
        print(f"reading: {read_line(what_was_read(held))}", file=sys.stderr)
    origins = held.form.origins + origins_of(getattr(args, "groups", None), role="groups")
    origins += origins_of(getattr(args, "sigma", None), role="sigma")
    reading |= {"joined": True} if isinstance(args.input, Files) else {}
    held = held._replace(form=replace(held.form, origins=origins + origins_of(mask, role="mask"), reading=reading))
    return held._replace(mask=observed(placed(args, client, companion(mask, held)).matrix)) if mask else held
