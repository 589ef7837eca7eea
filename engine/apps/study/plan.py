"""A plan, checked whole before any run, and the runs that it asks for."""

import hashlib
import itertools
import json
import math
import os
import shlex
import shutil
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

from ...runtimes.job import DEVICES, one_of, positive, share_of
from ...solvers.start import QR_METHODS
from ..comparison.entrants import ENTRANTS
from ..comparison.rivals import RIVALS, SHARDED_RIVALS
from . import own_solver
from .located import Located, from_python, from_yaml, suggestion
from .own_solver import OwnSolver
from .problems import Matrix, count, read_problem

RUNTIMES = ("local", "mpi", "dask")
DEFAULTS: dict[str, Any] = {
    "solvers": ["split", "admm", "lagqn", "fit"],
    "ranks": 1,
    "threads": 1,
    "device": "cpu",
    "qr": "tsqr",
    "repeats": 1,
    "time_limit": 30,
    "tolerances": [1e-2, 1e-3, 1e-4, 1e-6],
}
KEYS = ("problems", "runtimes", *DEFAULTS, "launcher")
MOST_RUNS = 100_000  # each is a file
TIGHTEST = 1e-8  # our solvers aim no further in a race


def _digest(facts: Any) -> str:
    return hashlib.sha1(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:16]


class Launch(NamedTuple):
    """Processes that are started once, for many runs."""

    runtime: str
    ranks: int
    threads: int
    device: str


@dataclass(frozen=True)
class Run:
    launch: Launch
    matrix: Matrix
    solver: str
    own: OwnSolver | None
    qr: str
    time_limit: float
    tolerances: tuple[float, ...]
    repeat: int

    def keys(self) -> dict[str, Any]:
        launch = self.launch._asdict()
        own = {"repeat": self.repeat, "qr": self.qr, "time_limit": self.time_limit}
        return {"solver": self.solver, **launch, **own, **self.matrix.keys()}

    @cached_property
    def id(self) -> str:
        """It stays the same while the plan around it grows, and changes with anything that bears on the run."""
        return _digest([self.keys(), self.matrix.contents, self.tolerances, self.own and self.own.digest])

    @cached_property
    def reference_id(self) -> str:
        return _digest([self.matrix.identity(), self.time_limit, min(self.tolerances)])

    @property
    def on_objective(self) -> bool:
        return bool(self.own) or ENTRANTS[self.solver].on_objective

    @property
    def is_told(self) -> bool:
        """Whether it is a rival, which may take a rank and a share of outliers."""
        return self.solver in RIVALS or self.solver in SHARDED_RIVALS

    @property
    def needs_reference(self) -> bool:
        """Methods that only take a rank and a share of outliers need none where the plan states those."""
        if self.on_objective or ENTRANTS[self.solver].dense:
            return True
        return ENTRANTS[self.solver].needs_reference and None in (self.matrix.rank, self.matrix.outliers)


@dataclass
class Plan:
    runs: list[Run]
    launcher: list[str] | None  # the user's own command that starts {ranks} ranks
    notes: list[str]  # on what was left out
    places: dict[str, Located]  # where each key stands
    path: Path | None


def _choice(name: str, choices: Any, value: Any) -> str:
    one_of(name, value, choices)
    return value


def _solver(folder: Path, value: Any) -> str | OwnSolver:
    if callable(value):
        return own_solver.from_function(value)
    if isinstance(value, str) and ".py:" in value:
        return own_solver.from_file(value, folder)
    if not isinstance(value, str) or value.lower() not in ENTRANTS:
        raise ValueError(f"unknown solver {value!r}; {suggestion(str(value), ENTRANTS)}, or name FILE.py:FUNCTION")
    return value.lower()


def _solvers(given: Located, folder: Path) -> dict[str, OwnSolver | None]:
    found: dict[str, OwnSolver | None] = {}
    for item in given.each("solvers"):
        solver = item.checked(partial(_solver, folder))
        name, own = (solver, None) if isinstance(solver, str) else (solver.name, solver)
        if own and (name in ENTRANTS or found.get(name, own) != own):
            item.refuse(f"another solver is called {name} already; rename the function")
        found[name] = own
    return found


def _tolerance(value: Any) -> float:
    if share_of("a tolerance", value) < TIGHTEST:
        raise ValueError(f"a tolerance of {value} is below {TIGHTEST}, which is as far as a bound is proved")
    return float(value)


def _launcher(value: Any) -> list[str]:
    if not isinstance(value, str) or "{ranks}" not in value:
        raise ValueError('launcher must be a quoted command with {ranks} in it, such as "mpirun -n {ranks}"')
    words = shlex.split(value)
    if not shutil.which(words[0]):
        raise FileNotFoundError(f"the launcher {words[0]} was not found")
    return words


def _launches(keys: dict[str, Located], notes: list[str]) -> list[Launch]:
    """Those with the most ranks come first, so that they solve the references."""
    ranks = sorted(keys["ranks"].swept("ranks", partial(count, "ranks")), reverse=True)
    runtimes = ["local" if ranks == [1] else "mpi"]
    if "runtimes" in keys:
        runtimes = keys["runtimes"].swept("runtimes", partial(_choice, "runtime", RUNTIMES))
    if ranks != [1] and runtimes == ["local"]:
        keys["runtimes"].refuse(f"the local runtime has one rank, so {ranks[0]} ranks need mpi or dask")
    if ranks != [1] and "local" in runtimes:
        notes.append("The local runtime runs on one rank only.")
    threads = keys["threads"].swept("threads", partial(count, "threads"))
    devices = keys["device"].swept("device", partial(_choice, "device", DEVICES))
    launches = (
        Launch(runtime, 1 if runtime == "local" else size, each, device)
        for size, runtime, each, device in itertools.product(ranks, runtimes, threads, devices)
    )
    return list(dict.fromkeys(launches))


def read_plan(plan: str | os.PathLike[str] | Mapping[str, Any]) -> Plan:
    """Files are named from the plan's own folder."""
    path = None if isinstance(plan, Mapping) else Path(plan)
    if path and not path.is_file():
        raise FileNotFoundError(f"the plan {path} {'is not a file' if path.exists() else 'does not exist'}")
    whole, folder = (from_yaml(path), path.resolve().parent) if path else (from_python(plan), Path.cwd())
    keys, notes = from_python(DEFAULTS).value | whole.keys("a plan", KEYS), list[str]()
    if "problems" not in keys:
        whole.refuse("a plan needs problems, such as `problems: [{rows: 10000, columns: 200, rank: 5}]`")
    launches, solvers = _launches(keys, notes), _solvers(keys["solvers"], folder)
    methods = keys["qr"].swept("qr", partial(_choice, "qr", QR_METHODS))
    limits = keys["time_limit"].swept("time_limit", partial(positive, "time_limit"))
    tolerances = tuple(sorted(keys["tolerances"].swept("tolerances", _tolerance), reverse=True))
    repeats = range(1, 1 + keys["repeats"].checked(partial(count, "repeats")))
    launcher = keys["launcher"].checked(_launcher) if "launcher" in keys else None
    fewest, entries = min(launch.ranks for launch in launches), keys["problems"].each("problems")
    matrices = dict.fromkeys(matrix for entry in entries for matrix in read_problem(entry, folder, fewest, MOST_RUNS))
    dense = [name for name, own in solvers.items() if not own and ENTRANTS[name].dense]
    if dense and fewest > 1:
        keys["solvers"].refuse(f"{dense[0]} runs in one process only, and ranks does not list 1")
    if dense and any(launch.ranks > 1 for launch in launches):
        notes.append(f"These run on one rank only: {', '.join(dense)}.")
    sweeps: list[Any] = [launches, matrices, limits, repeats, methods, solvers]
    if (total := math.prod(map(len, sweeps))) > MOST_RUNS:
        whole.refuse(f"its lists make {total:,} runs, and a study takes {MOST_RUNS:,} at most")
    # Repeats take turns, so that a machine which drifts treats all solvers alike.
    runs = [
        Run(launch, matrix.on(launch.ranks), name, solvers[name], qr, limit, tolerances, repeat)
        for launch, matrix, limit, repeat, qr, name in itertools.product(*sweeps)
        if launch.ranks == 1 or name not in dense
    ]
    return Plan(runs, launcher, notes, keys, path and path.resolve())
