"""A researcher's own solver, in a form that reaches every rank without a shared disk."""

import hashlib
import inspect
import pickle
import sys
import traceback
import types
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

SIGNATURE = "(X, lam_l, lam_s, total)"


@dataclass(frozen=True)
class OwnSolver:
    name: str
    digest: str  # of its source, so that an edited solver is run again
    file: str | None  # whose text `content` is. Otherwise that is the function, as this process pickled it
    content: bytes

    def load(self) -> Callable[..., Any]:
        if self.file is None:
            return pickle.loads(self.content)
        module = types.ModuleType(f"splitspcp_solver_{self.digest}")
        module.__file__, sys.modules[module.__name__] = self.file, module
        if (folder := str(Path(self.file).parent)) not in sys.path:
            sys.path.append(folder)  # it may import what lies beside it
        exec(compile(self.content, self.file, "exec"), vars(module))
        return getattr(module, self.name)


def _digest(content: bytes) -> str:
    return hashlib.sha1(content).hexdigest()[:12]


def _check(name: str, function: Any) -> None:
    if not inspect.isgeneratorfunction(inspect.unwrap(function)):
        raise TypeError(f"{name} must be a generator function, which yields (U, V) after each step")
    try:
        inspect.signature(function).bind(None, None, None, None)
    except TypeError:
        raise TypeError(f"{name} must take {SIGNATURE}, but it takes {inspect.signature(function)}") from None


def from_file(text: str, folder: Path) -> OwnSolver:
    """`text` is FILE.py:FUNCTION."""
    file, _, name = text.rpartition(":")
    path = (folder / Path(file).expanduser()).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"the solver's file {path} does not exist")
    content = path.read_bytes()
    solver = OwnSolver(name, _digest(content), str(path), content)
    try:
        function = solver.load()
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        if isinstance(error, AttributeError) and not lines:
            raise ValueError(f"{file} has no function {name!r}") from None
        where = f" in its line {lines[-1]}" if lines else ""
        raise ValueError(f"{file} fails to load{where}: {type(error).__name__}: {error}") from error
    _check(name, function)
    return solver


def from_function(function: Any) -> OwnSolver:
    import cloudpickle

    plain = getattr(function, "func", function)  # of a functools.partial
    keywords = getattr(function, "keywords", {})
    name = getattr(plain, "__name__", "own")
    name += f"({', '.join(f'{key}={value!r}' for key, value in keywords.items())})" if keywords else ""
    _check(name, function)
    content = source = cloudpickle.dumps(function)
    with suppress(OSError, TypeError):  # a pickle differs from process to process, where the source does not
        cells = [cell.cell_contents for cell in plain.__closure__ or ()]
        numbers = [value for value in cells if isinstance(value, int | float | str)]
        source = (inspect.getsource(plain) + repr(numbers)).encode()
    return OwnSolver(name, _digest(source), None, content)
