"""What the commands share: their options, their runtime and their printing."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..formats.matrix import open_matrix
from ..formats.output import check_output
from ..runtimes.devices import own_share
from ..runtimes.job import Job, Settings, describe, whole
from ..runtimes.layout import share
from ..runtimes.local import communicator

T = TypeVar("T")


def together(args: Namespace, action: Callable[[], T]) -> T:
    """Under MPI, an error on any rank is raised on all."""
    with communicator(args.comm) as ranks:
        return ranks.together(action)


def is_first(args: Namespace) -> bool:
    return args.comm is None or args.comm.Get_rank() == 0


def options(args: Namespace) -> dict[str, Any]:
    """The solver options that were given, checked along with the output before any slow step."""
    names = {field.name for kind in (Job, Settings) for field in fields(kind)}
    given = {name: value for name, value in vars(args).items() if name in names and value is not None}
    describe(**given)
    if getattr(args, "checkpoint", None) and args.checkpoint.resolve().is_relative_to(args.output.resolve()):
        raise ValueError("the checkpoint folder must lie outside the output")
    together(args, lambda: check_output(args.output, args.force, getattr(args, "input", None)))
    return given


@contextmanager
def runtime(args: Namespace) -> Iterator[dict[str, Any]]:
    """Yields `comm` and `client`, as `decompose` takes them."""
    from ..runtimes.dask.config import connect, read_config

    config: dict[str, Any] = {}
    if args.cluster:
        config = read_config(args.cluster)
    elif args.scheduler or args.scheduler_file:
        config = {
            "kind": "existing",
            "options": {"address": args.scheduler, "scheduler_file": args.scheduler_file},
        }
    if args.workers is not None:
        config = {"kind": "local", **config, "workers": whole("--workers", args.workers)}
    if config and args.comm is not None:
        raise ValueError("run under mpirun or on Dask, not both; with dask-mpi, start spcp on its own")
    with ExitStack() as stack:
        yield {"comm": args.comm, "client": connect(config, stack) if config else None}


def _read_rows(source: Callable[[], Any], rows: slice) -> np.ndarray:
    return np.array(source()[rows], order="C")


def placed(args: Namespace, client: Any, source: Callable[..., Any]) -> Any:
    """The matrix that `source` opens, as the runtime wants it: whole, this rank's rows, or read by the workers."""
    matrix = together(args, partial(source, tell=tell if is_first(args) else None))
    m, n = matrix.shape
    if args.comm is not None and m * n:
        if not hasattr(args, "rows"):  # measured once, so that a mask and a warm start get the same rows
            with communicator(args.comm) as ranks:
                args.rows = own_share(m, n, args.device, args.threads, ranks)
        return matrix[args.rows]
    if client is None or not m * n:
        return matrix
    import dask
    import dask.array as da

    workers = len(client.nthreads())
    count = min(m, workers * (1 + m * n // (workers * 2**24)))
    runs, read = [share(m, i, count) for i in range(count)], dask.delayed(_read_rows)
    return da.concatenate([da.from_delayed(read(source, r), (r.stop - r.start, n), matrix.dtype) for r in runs])


def report(args: Namespace, facts: dict[str, Any], lines: list[str]) -> None:
    if is_first(args):
        print(json.dumps(facts) if args.json else "\n".join(lines), flush=True)


def table_options(args: Namespace) -> dict[str, Any]:
    labels = None if args.label_columns is None else args.label_columns.split(",")
    return {
        "separator": args.sep,
        "decimal": args.decimal,
        "encoding": args.encoding,
        "header": args.header,
        "labels": labels,
    }


def tell(table: Any) -> None:
    """What the reader found, on stderr."""
    print(f"found: {'; '.join(table.findings)}", file=sys.stderr)
    more = [f"and {len(table.problems) - 10} more"] * (len(table.problems) > 10)
    for problem in table.problems[:10] + more:
        print(f"spcp: warning: {problem}", file=sys.stderr)


def matrix_source(args: Namespace) -> Callable[..., Any]:
    return partial(open_matrix, args.input.resolve(), args.variable, **table_options(args))
