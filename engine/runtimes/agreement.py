"""Ranks that were started together need not have been given the same job. They check that they were."""

import hashlib
import os
from dataclasses import asdict
from typing import Any

from .. import __version__
from ..data.places import Files, Place, Url
from ..model.comm import Communicator
from ..penalties import base as hooks
from .job import Job

PIECES, PIECE_BYTES = 16, 1 << 16  # read from each file for its fingerprint
FOOTER_BYTES = 1 << 13
READ_WHOLE = 1 << 30  # bytes, which take a second or two
FILES = 16  # read in a folder
OWN_CHOICES = ("threads", "device", "seed", "time_limit", "checkpoint_interval")  # these may differ by rank


def agree(comm: Communicator, facts: dict[str, Any], advice: str = "") -> None:
    """Raise on every rank, naming each fact that differs. Values are compared and shown as text."""
    if comm.size == 1:
        return
    first, *others = comm.gather({name: str(value) for name, value in {"version": __version__, **facts}.items()})
    for rank, other in enumerate(others, 1):
        names = [name for name in {**first, **other} if first.get(name) != other.get(name)]
        if names:
            found = "; ".join(
                f"{name} is {first.get(name)} on rank 0 and {other.get(name)} on rank {rank}" for name in names
            )
            raise ValueError(f"the ranks were not given the same job: {found}{advice}")


def job_facts(job: Job) -> dict[str, Any]:
    facts = {**vars(job), **asdict(job.settings), "penalty": hooks.label(job.penalty)}
    return {name: value for name, value in facts.items() if name not in (*OWN_CHOICES, "settings")}


def edition(path: Place | Files | None) -> str:
    """Changes with any edit of a local file or folder. One that is too large to read for this counts by its times."""
    if isinstance(path, Files):
        return hashlib.sha1(" ".join(map(edition, path.paths)).encode()).hexdigest()[:12]
    if path is None or isinstance(path, Url) or not path.exists():
        return str(path)
    states = [file.stat() for file in (path.rglob("*") if path.is_dir() else [path]) if file.is_file()]
    if sum(state.st_size for state in states) <= READ_WHOLE:
        return fingerprint(path, whole=True)
    return f"{fingerprint(path, whole=False)}-{max(state.st_mtime_ns for state in states)}"


def fingerprint(path: Place | Files | None, whole: bool) -> str:
    """Of a file or a folder: from pieces all over it or, if `whole`, from every byte."""
    if path is None:
        return "none"
    if isinstance(path, Url):
        return str(path)
    if isinstance(path, Files):
        some = path.paths[:: 1 if whole else 1 + len(path.paths) // FILES]
        return hashlib.sha1(str([len(path.paths), *(fingerprint(each, whole) for each in some)]).encode()).hexdigest()[
            :12
        ]
    files = sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path] * path.is_file()
    digest = hashlib.sha1(str(len(files)).encode())
    for file in files[:: 1 if whole else 1 + len(files) // FILES]:
        with file.open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            digest.update(str(size).encode())
            if not whole and stream.read(4) == b"PAR1":  # Parquet's footer has each row group's size and extremes
                stream.seek(max(0, size - FOOTER_BYTES))
                digest.update(stream.read())
                continue
            for offset in range(0, size, PIECE_BYTES if whole else max(PIECE_BYTES, size // PIECES)):
                stream.seek(offset)
                digest.update(stream.read(PIECE_BYTES))
    return digest.hexdigest()[:12]
