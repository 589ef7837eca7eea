"""The state of a solve, on disk at intervals, for any later number of ranks to go on from.

Each rank writes its rows of U, and of the solver's other arrays, into a new generation folder. Rank 0 then points
`checkpoint.json` at it by a rename, so a job killed at any moment leaves a whole checkpoint.
"""

import json
import math
import os
import shutil
import time
import uuid
import zipfile
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..kernels.protocols import Array
from ..model.problem import Problem
from ..model.tuning import Lambda, Tuner
from ..penalties import base as hooks
from ..solvers.base import Step
from ..solvers.driver import Run
from ..solvers.snapshot import Sharded, Snapshot
from .job import Job
from .layout import Layout

FORMAT, VERSION = "splitspcp-checkpoint", 2  # version 1 has L alone, and no snapshot of the solver
MANIFEST, PREFIX = "checkpoint.json", "splitspcp-state-"
STEERING = "solver", "tol", "max_rank", "precondition", "memory"  # a snapshot holds only under the same settings


@dataclass
class State:
    """For the matrix as it is solved. Without U, each row is fitted anew to V."""

    U: np.ndarray | None
    s: np.ndarray
    V: np.ndarray
    lam: tuple[float, float]
    tuner: Tuner
    history: list[dict[str, Any]]
    snapshot: Snapshot | None = None

    def restore(self, problem: Problem) -> None:
        problem.lam, problem.tuner = Lambda(*self.lam), self.tuner


def _mix(h: np.ndarray) -> np.ndarray:
    h = (h ^ (h >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return h ^ (h >> np.uint64(29))


def fingerprint(problem: Problem) -> str:
    """A hash of every value and its place. It does not depend on the sharding or on the stored type."""
    shard, total = problem.shard, 0
    numbers, columns = shard.rows.numbers().astype(np.uint64), np.arange(problem.n, dtype=np.uint64)
    for rows in problem.device.spans(shard.m, shard.n):
        values = problem.device.download(shard.values(shard.tiles.read(rows)))
        bits = np.where(np.isnan(values), np.inf, values + 0.0).view(np.uint64)
        place = numbers[rows, None] * np.uint64(problem.n) + columns
        total += int(_mix(_mix(bits) + _mix(place + np.uint64(1))).sum())
    return f"{sum(problem.comm.gather(total)) % 2**64:016x}"


def _write(path: Path, **arrays: Any) -> None:
    with path.open("wb") as file:
        np.savez(file, **arrays)
        file.flush()
        os.fsync(file.fileno())


def _packed(snapshot: Snapshot, shared: dict[str, Any], sharded: dict[str, Any], path: str = "solver") -> Any:
    """The snapshot as JSON. Its arrays go into the two dicts, and their names stand for them."""
    packed = {}
    for key, value in snapshot.items():
        name = f"{path}.{key}"
        if isinstance(value, Sharded):
            sharded[name], packed[key] = value.rows, {"sharded": name}
        elif isinstance(value, np.ndarray):
            shared[name], packed[key] = value, {"shared": name}
        else:
            packed[key] = {"parts": _packed(value, shared, sharded, name)} if isinstance(value, dict) else value
    return packed


def _unpacked(packed: dict[str, Any], shared: Any, sharded: Callable[[str], Array]) -> Snapshot:
    def value_of(entry: Any) -> Any:
        if not isinstance(entry, dict):
            return entry
        if "parts" in entry:
            return _unpacked(entry["parts"], shared, sharded)
        return shared[entry["shared"]] if "shared" in entry else Sharded(sharded(entry["sharded"]))

    return {key: value_of(entry) for key, entry in packed.items()}


class Checkpoint:
    def __init__(self, problem: Problem, layout: Layout, job: Job) -> None:
        self.problem, self.comm, self.interval = problem, problem.comm, job.checkpoint_interval
        self.folder = Path(job.checkpoint or "")
        self.comm.together(lambda: self.folder.mkdir(parents=True, exist_ok=True))
        self.data = {"shape": list(layout.shape), "fingerprint": fingerprint(problem)}
        self.asked: dict[str, Any] = {"lam_l": job.lam_l, "lam_s": job.lam_s, "penalty": hooks.label(job.penalty)}
        self.asked["constraint"] = job.constraint and list(job.constraint)
        self.steering = {name: getattr(job.settings, name) for name in STEERING}
        self.last = time.monotonic()

    def load(self) -> State | None:
        return self.comm.together(self._read)

    def _read(self) -> State | None:
        if not (self.folder / MANIFEST).exists():
            return None
        try:
            manifest = json.loads((self.folder / MANIFEST).read_text())
            if manifest["format"] != FORMAT:
                raise KeyError("format")
            refusal = self._refusal(manifest)
            if not refusal:
                return self._state(manifest)
        except (OSError, KeyError, TypeError, ValueError, EOFError, zipfile.BadZipFile) as error:
            refusal = f"is damaged or is not ours ({error})"
        raise ValueError(f"the checkpoint in {self.folder} {refusal}; use another folder or remove this one")

    def _refusal(self, manifest: dict[str, Any]) -> str | None:
        if manifest["format_version"] > VERSION:
            return f"has format version {manifest['format_version']}, which needs a newer splitspcp"
        if manifest["data"] != self.data:
            return "belongs to other data"
        if manifest["asked"] != self.asked:
            return f"belongs to a job with other parameters ({manifest['asked']})"
        return None

    def _own_rows(self, manifest: dict[str, Any], name: str) -> np.ndarray:
        """This rank's rows of an array, from the files of the ranks that held them."""
        generation, rows = self.folder / manifest["generation"], self.problem.shard.rows
        dtype, width = manifest["arrays"][name]
        out = np.empty((rows.shape[0], width), dtype)
        for rank, runs in enumerate(manifest["rows"]):
            stored, offset = None, 0
            for first, count in runs:
                for block, edge in zip(rows.blocks, rows.edges, strict=False):
                    lo, hi = max(first, block.start), min(first + count, block.start + block.x.shape[0])
                    if lo < hi:
                        if stored is None:
                            with np.load(generation / f"{rank}.npz") as part:
                                stored = part[name]
                        out[edge + lo - block.start :][: hi - lo] = stored[offset + lo - first :][: hi - lo]
                offset += count
        return out

    def _state(self, manifest: dict[str, Any]) -> State:
        upload, snapshot = self.problem.device.upload, None
        with np.load(self.folder / manifest["generation"] / "shared.npz") as shared:
            s, V = shared["s"], shared["V"]
            if manifest.get("steering") == self.steering:
                snapshot = _unpacked(manifest["solver"], shared, lambda name: upload(self._own_rows(manifest, name)))
        manifest.setdefault("arrays", {"U": ("float64", len(s))})
        tuner = Tuner(**{**manifest["tuner"], "miss": manifest["tuner"]["miss"] if snapshot else math.inf})
        return State(self._own_rows(manifest, "U"), s, V, tuple(manifest["lam"]), tuner, manifest["history"], snapshot)

    def watch(self, run: Run, problem: Problem, step: Step) -> None:
        if self.comm.decide(lambda: time.monotonic() - self.last >= self.interval):
            self.save(run, step)

    def save(self, run: Run, step: Step) -> None:
        problem, comm, factors = self.problem, self.comm, step.factors()
        shared, sharded = {"s": factors.s, "V": factors.V}, {"U": factors.U}
        solver = _packed(step.snapshot(), shared, sharded)
        generation = self.folder / comm.decide(lambda: PREFIX + uuid.uuid4().hex)
        manifest = {
            "format": FORMAT,
            "format_version": VERSION,
            "generation": generation.name,
            "data": self.data,
            "asked": self.asked,
            "rows": comm.gather([(int(b.start), b.x.shape[0]) for b in problem.shard.rows.blocks]),
            "lam": [problem.lam.l, problem.lam.s],
            "tuner": asdict(problem.tuner),
            "steering": self.steering,
            "solver": solver,
            "arrays": {name: (array.dtype.name, array.shape[1]) for name, array in sharded.items()},
            "history": run.history,
        }

        def write_rows() -> None:
            generation.mkdir(exist_ok=True)
            _write(generation / f"{comm.rank}.npz", **{name: problem.device.download(a) for name, a in sharded.items()})

        def publish() -> None:
            if len(list(generation.iterdir())) < comm.size:
                raise OSError(f"the checkpoint folder {self.folder} must be on a file system that all ranks share")
            _write(generation / "shared.npz", **shared)
            with (generation / MANIFEST).open("w") as file:
                json.dump(manifest, file, default=lambda number: number.item())
                file.flush()
                os.fsync(file.fileno())
            os.replace(generation / MANIFEST, self.folder / MANIFEST)
            for old in set(self.folder.glob(PREFIX + "*")) - {generation}:
                shutil.rmtree(old, ignore_errors=True)

        comm.together(write_rows)
        comm.together(publish if comm.rank == 0 else lambda: None)
        self.last = time.monotonic()
