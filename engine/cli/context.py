"""What the commands share: their options, their runtime and their printing."""

import json
import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from ..data.places import Files, Place, Url
from ..formats.remote_output import check_target
from ..runtimes.agreement import OWN_CHOICES, agree, fingerprint
from ..runtimes.job import Job, Settings, describe, whole
from ..runtimes.local import communicator

T = TypeVar("T")
_SEPARATE = ". To run separate jobs, pass --no-mpi"
_PRIVATE = ("comm", "quiet", "json", "debug", "mpi")
_READ, _WRITTEN = ("input", "fit", "mask", "sigma", "groups", "warm_start", "labels", "truth"), ("output", "checkpoint")


def together(args: Namespace, action: Callable[[], T]) -> T:
    """Under MPI, an error on any rank is raised on all."""
    with communicator(args.comm) as ranks:
        return ranks.together(action)


def is_first(args: Namespace) -> bool:
    return args.comm is None or args.comm.Get_rank() == 0


def check_agreement(args: Namespace) -> None:
    """Files to read count by their contents, as each machine may hold its own copy."""
    if args.comm is None:
        return
    flags = {name: value for name, value in vars(args).items() if name not in (*OWN_CHOICES, *_PRIVATE)}
    with communicator(args.comm) as ranks:
        agree(ranks, {"the command": args.run}, _SEPARATE)
        for name, path in flags.items():
            if name in _WRITTEN and path:
                flags[name] = path.resolve()
            elif name in _READ:
                names = ranks.gather(str(path))
                marks = ranks.gather(ranks.together(partial(fingerprint, path, len(set(names)) > 1)))
                flags[name] = names[0] if len(set(marks)) == 1 else f"{path} (contents {marks[ranks.rank]})"
        agree(ranks, flags, _SEPARATE)


def places_in(given: Place | Files) -> list[Place]:
    return given.paths if isinstance(given, Files) else [given if isinstance(given, Url) else Path(given)]


def read_files(args: Namespace) -> list[Place]:
    """Those that an output must not replace. A warm start may be: the answer is its next state."""
    names = (*(name for name in _READ if name != "warm_start"), "cluster", "scheduler_file")
    return [place for name in names if (given := getattr(args, name, None)) for place in places_in(given)]


def options(args: Namespace) -> dict[str, Any]:
    """The solver options that were given, checked along with the output before any slow step."""
    names = {field.name for kind in (Job, Settings) for field in fields(kind)}
    given = {name: value for name, value in vars(args).items() if name in names and value is not None}
    check_agreement(args)
    describe(**given)
    local = isinstance(args.output, Path)
    if local and getattr(args, "checkpoint", None) and args.checkpoint.resolve().is_relative_to(args.output.resolve()):
        raise ValueError("the checkpoint folder must lie outside the output")
    together(args, lambda: check_target(args.output, args.force, read_files(args)) if local or is_first(args) else None)
    return given


def cluster_config(args: Namespace) -> dict[str, Any]:
    """The Dask cluster that the flags name, as a file of cluster_configs/ would. Empty if there is none."""
    from ..runtimes.dask.config import read_config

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
    return config


@contextmanager
def runtime(args: Namespace) -> Iterator[dict[str, Any]]:
    """Yields `comm` and `client`, as `decompose` takes them."""
    from ..runtimes.dask.config import connect

    if hasattr(args, "leader"):  # of a detached job, on the cluster
        yield {"comm": None, "client": args.leader}
        return
    config = cluster_config(args)
    with ExitStack() as stack:
        yield {"comm": args.comm, "client": connect(config, stack) if config else None}


@contextmanager
def standing_cluster(args: Namespace) -> Iterator[Any]:
    """Yields the client of a cluster that outlives this command."""
    from ..runtimes.dask.config import connect

    config = cluster_config(args)
    if config.get("kind") != "existing":
        raise ValueError(
            "this needs a Dask cluster that is running already, as one that spcp starts ends with the command; "
            "give --scheduler, --scheduler-file, or --cluster with `kind: existing`"
        )
    with ExitStack() as stack:
        yield connect(config, stack, wait=args.workers is not None)


def remark(args: Namespace, line: str) -> None:
    """On stderr. That of a detached job is kept for whoever waits for it."""
    if hasattr(args, "leader"):
        args.outcome["said"].append(line)
    else:
        print(line, file=sys.stderr)


def report(args: Namespace, facts: dict[str, Any], lines: list[str]) -> None:
    if hasattr(args, "leader"):
        args.outcome |= {"facts": facts, "lines": lines}
    elif is_first(args):
        print(json.dumps(facts) if args.json else "\n".join(lines), flush=True)
