"""The problems of a plan: planted ones, which each rank generates, and files, of which each rank reads its rows."""

import itertools
import math
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.input import Held
from ...data.masks import outlines
from ...formats.matrix import open_beside, open_input
from ...runtimes import agreement
from ...runtimes.job import one_of, positive, whole
from ..synthetic import Synthetic
from .located import Located

DTYPES = ("float32", "float64")


@dataclass(frozen=True)
class Matrix:
    """What is None does not apply."""

    rows: int
    columns: int
    rows_per_rank: int | None = None  # if set, `rows` is this times the ranks
    rank: int | None = None
    outliers: float | None = None
    noise: float | None = None
    gaps: float | None = None
    condition: float | None = None
    dtype: str = "float32"
    seed: int = 0
    lam_l: float | None = None
    lam_s: float | None = None
    file: str | None = None  # as the plan names it
    truth: str | None = None
    variable: str | None = None
    folder: str | None = None  # of the plan
    contents: str | None = None  # the files' fingerprints

    def on(self, ranks: int) -> "Matrix":
        return replace(self, rows=self.rows_per_rank * ranks) if self.rows_per_rank else self

    def keys(self) -> dict[str, Any]:
        """As the plan and runs.csv have them."""
        return {name: value for name, value in asdict(self).items() if name not in ("folder", "contents")}

    def identity(self) -> dict[str, Any]:
        """All that decides the convex problem."""
        return {**self.keys(), "rows_per_rank": None, "contents": self.contents}

    def planted(self) -> Synthetic:
        given = {name: getattr(self, name) for name in ("rank", "seed", "outliers", "noise", "gaps", "condition")}
        return Synthetic(range(self.rows), self.columns, dtype=np.dtype(self.dtype), **given)

    def opened(self) -> tuple[Held, Held | None]:
        """X and the truth, from their files."""
        assert self.file and self.folder
        held = open_input(_path(self.folder, self.file), self.variable, unstored="zero")
        return held, open_beside(_path(self.folder, self.truth), outlines(held.form)) if self.truth else None


def _path(folder: str, name: str) -> Path:
    return (Path(folder) / Path(name).expanduser()).resolve()


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, which may be written as 1e6."""
    return whole(name, int(value) if isinstance(value, float) and value.is_integer() else value, least)


def _share(name: str, value: Any) -> float:
    if positive(name, value, zero=True) >= 1:
        raise ValueError(f"{name} is {value}; it is a share of the entries, at least 0 and below 1")
    return float(value)


def _condition(name: str, value: Any) -> float:
    if positive(name, value) < 1:
        raise ValueError(f"{name} is {value}; a condition number is at least 1")
    return float(value)


def _dtype(name: str, value: Any) -> str:
    one_of(name, value, DTYPES)
    return value


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be a name, not {'an array' if np.ndim(value) else repr(value)}")
    return os.fspath(value)


_SHARED: dict[str, Callable[[str, Any], Any]] = {
    "rank": count,
    "outliers": _share,
    "seed": partial(count, least=0),
    "lam_l": positive,
    "lam_s": positive,
}
_OF_PLANTED: dict[str, Callable[[str, Any], Any]] = {
    "rows": count,
    "rows_per_rank": count,
    "columns": count,
    "noise": partial(positive, zero=True),
    "gaps": _share,
    "condition": _condition,
    "dtype": _dtype,
}
_OF_FILES = {"file": _text, "truth": _text, "variable": _text}
CHECKS: dict[str, Any] = {**_OF_PLANTED, **_SHARED, **_OF_FILES}


def _planted(given: dict[str, Any], fewest_ranks: int) -> Matrix:
    if ("rows" in given) == ("rows_per_rank" in given):
        raise ValueError("a problem needs one of rows, rows_per_rank and file, and only one")
    for name in ("columns", "rank"):
        if name not in given:
            raise ValueError(f"a planted problem needs {name}")
    defaults = {name: getattr(Synthetic, name) for name in ("outliers", "noise", "gaps")}
    return Matrix(**{"rows": 0, **defaults, **given}).on(fewest_ranks)


def _from_files(given: dict[str, Any], folder: Path, edition: Callable[[Path], str]) -> Matrix:
    paths = [_path(str(folder), given[name]) for name in ("file", "truth") if name in given]
    for path in paths:
        if not path.exists():
            raise FileNotFoundError(f"{path} does not exist")
    matrix = Matrix(0, 0, folder=str(folder), contents=" ".join(map(edition, paths)), **given)
    held, truth = matrix.opened()
    (m, n), dtype = held.matrix.shape, np.dtype(held.matrix.dtype)
    if truth and truth.matrix.shape != (m, n):
        raise ValueError(f"the truth has shape {truth.matrix.shape}, but that of X is {(m, n)}")
    if dtype.kind == "c" or not m * n:
        raise ValueError(f"{given['file']} is {'complex' if m * n else 'empty'}; a study takes real matrices")
    return replace(matrix, rows=m, columns=n, dtype=dtype.name)


def _matrix(given: dict[str, Any], folder: Path, fewest_ranks: int, edition: Callable[[Path], str], _: Any) -> Matrix:
    matrix = _from_files(given, folder, edition) if "file" in given else _planted(given, fewest_ranks)
    if (matrix.rank or 0) > min(matrix.rows, matrix.columns):
        raise ValueError(f"rank {matrix.rank} exceeds a side of {matrix.rows}×{matrix.columns}")
    return matrix


def read_problem(entry: Located, folder: Path, fewest_ranks: int, most: int) -> list[Matrix]:
    """One for each combination of the entry's lists, of which there may be `most`."""
    keys = entry.keys("a problem", CHECKS)
    for name in keys.keys() & (_OF_PLANTED if "file" in keys else _OF_FILES):
        keys[name].refuse(f"{name} is for {'a planted problem, not for a file' if 'file' in keys else 'a file'}")
    lists = {name: item.swept(name, partial(CHECKS[name], name)) for name, item in keys.items()}
    if len(lists.get("truth", ())) > 1:
        keys["truth"].refuse("each file has one truth; write a problem for each pair")
    if (total := math.prod(map(len, lists.values()))) > most:
        entry.refuse(f"its lists make {total:,} problems, and a study takes {most:,} runs at most")
    combinations = (dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values()))
    here, editions = Located(None, entry.place), cache(agreement.edition)
    return [here.checked(partial(_matrix, given, folder, fewest_ranks, editions)) for given in combinations]
