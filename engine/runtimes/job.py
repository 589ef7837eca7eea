"""A job's description. Every argument is checked here, once."""

import math
import numbers
import os
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..data.input import UNSTORED
from ..data.places import is_url
from ..penalties.norms import L1, Penalty, resolve
from ..solvers.base import Settings
from ..solvers.course import SOLVERS
from ..solvers.start import QR_METHODS, STARTS

DEVICES = ("cpu", "cuda", "auto")


def positive(name: str, value: Any, zero: bool = False) -> float:
    if getattr(value, "size", None) == 1:
        value = value.item()  # as a .mat file holds a scalar
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value) or float(value) < 0 or (value == 0 and not zero):
        problem = "negative" if float(value) < 0 else "zero" if value == 0 else "not finite"
        raise ValueError(f"{name} is {problem} ({value}); it must be a positive number")
    return float(value)


def share_of(name: str, value: Any) -> float:
    if positive(name, value) >= 1:
        raise ValueError(f"{name} is {value}; it is a share, and must lie between 0 and 1")
    return float(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Any) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")


def _chosen_workers(value: Any) -> int | tuple[str, ...]:
    if isinstance(value, numbers.Number):
        return whole("on_workers", value)
    names = (value,) if isinstance(value, str) else tuple(map(str, value))
    if not names:
        raise ValueError("on_workers is empty; give a number of workers, or some of their names")
    return names


class Worker(NamedTuple):
    """What a Dask worker allows a job."""

    memory: int | None  # the whole process's
    scratch: Path


@dataclass
class Job:
    lam_l: float | None = None
    lam_s: float | None = None
    settings: Settings = field(default_factory=Settings)
    seed: int | None = 0
    threads: int | None = None
    penalty: Penalty = field(default_factory=L1)
    constraint: tuple[float | None, float] | None = None  # λ and ε of `pcp`
    device: str | None = None
    gpu_aware_mpi: bool = False
    worker: Worker | None = None
    on_workers: int | tuple[str, ...] | None = None  # how many of a Dask cluster's workers it may take, or which
    checkpoint: str | None = None
    checkpoint_interval: float = 60.0
    unstored: str | None = None
    order: bool = True  # whether a fit may use the order of the rows and the columns
    known_errors: bool = False  # whether X comes paired with them, as X + iσ
    keep_gaps: bool = False  # whether L is NaN in a row where nothing was observed
    compiled: bool = False  # whether even a small job loads the compiled kernels, as when that is off the clock

    @property
    def sparse(self) -> bool:
        return self.unstored == "missing"


def describe(**options: Any) -> Job:
    """A Job from the keyword arguments of `decompose`."""
    names = {f.name for f in fields(Settings)}
    internal = {"settings", "constraint", "worker", "keep_gaps", "known_errors", "compiled"}
    unknown = set(options) - names - ({f.name for f in fields(Job)} - internal)
    if unknown:
        raise TypeError(f"unexpected argument {min(unknown)!r}")
    for name, value in options.items():
        if value is None and name not in ("solver", "tol", "max_iter", "memory", "init", "qr", "penalty"):
            continue
        if name in ("lam_l", "lam_s", "tol", "time_limit", "checkpoint_interval"):
            options[name] = positive(name, value, zero=name == "checkpoint_interval")
        elif name in ("rank", "max_rank", "max_iter", "threads", "memory", "seed"):
            options[name] = whole(name, value, 0 if name in ("memory", "seed") else 1)
        elif name == "order" and not isinstance(value, bool | np.bool_):
            raise TypeError(f"order must be True or False, not {value!r}")
        elif name == "checkpoint":
            if is_url(value):
                raise ValueError("a checkpoint needs a folder that all ranks share, not a URL")
            options[name] = os.path.abspath(value)  # workers may stand in another folder
        elif name == "on_workers":
            options[name] = _chosen_workers(value)
        elif name == "penalty":
            options[name] = resolve(value)
        elif name == "device":
            for part in str(value).split(","):
                one_of(name, part, DEVICES)
        elif name in _CHOICES:
            one_of(name, value, _CHOICES[name])
    if not 1e-12 <= options.get("tol", 1e-4) < 1:
        raise ValueError(f"tol must lie between 1e-12 and 1, not {options['tol']}")
    settings = Settings(**{name: options.pop(name) for name in names & set(options)})
    return Job(settings=settings, **options)


_CHOICES = {"solver": SOLVERS, "init": STARTS, "qr": QR_METHODS, "unstored": UNSTORED}
