"""A researcher's own solver, in a form that reaches every rank without a shared disk."""

import ast
import hashlib
import inspect
import pickle
import sys
import traceback
import types
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, is_dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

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


def _with_imports(path: Path) -> list[Path]:
    """The file, and the modules and packages beside it that it imports, however indirectly."""
    files = [path]
    for file in files:  # which grows
        with suppress(SyntaxError, ValueError):  # loading it will say so
            for node in ast.walk(ast.parse(file.read_bytes())):
                names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
                names += [node.module] if isinstance(node, ast.ImportFrom) and node.module else []
                for top in (name.partition(".")[0] for name in names):
                    beside = [*path.parent.glob(f"{top}.py"), *sorted(path.parent.glob(f"{top}/**/*.py"))]
                    files += [each for each in beside if each not in files]
    return files


def from_file(text: str, folder: Path) -> OwnSolver:
    """`text` is FILE.py:FUNCTION."""
    file, _, name = text.rpartition(":")
    path = (folder / Path(file).expanduser()).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"the solver's file {path} does not exist")
    sources = b"".join(file.read_bytes() for file in _with_imports(path))
    solver = OwnSolver(name, _digest(sources), str(path), path.read_bytes())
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


def _describe(value: Any, seen: set[int]) -> str:
    """What a function's results depend on, as text that is the same in every process, which a pickle is not.

    It follows the function's defaults, its closure, the globals that it names, and the other functions of its module.
    """
    if isinstance(value, bool | int | float | complex | str | bytes | np.generic | None):
        return repr(value)
    if isinstance(value, np.ndarray):
        return f"{value.shape} {_digest(value.tobytes())}"
    if id(value) in seen:
        return "…"
    seen = seen | {id(value)}
    if isinstance(value, dict | list | tuple):
        items = value.items() if isinstance(value, dict) else value
        return f"[{', '.join(_describe(item, seen) for item in items)}]"
    if isinstance(value, partial):
        return _describe([value.func, value.args, value.keywords], seen)
    if is_dataclass(value) and not isinstance(value, type) or isinstance(value, types.SimpleNamespace):
        return _describe(getattr(value, "__dict__", None), seen)
    if not inspect.isfunction(value):
        return type(value).__name__
    codes = [value.__code__]
    for code in codes:  # which grows by the functions inside it
        codes += filter(inspect.iscode, code.co_consts)
    named = [value.__globals__.get(name) for code in codes for name in code.co_names]
    own = [each for each in named if not inspect.isfunction(each) or each.__module__ == value.__module__]
    texts = [[code.co_code, code.co_names, code.co_consts] for code in codes]
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return _describe([texts, value.__defaults__, value.__kwdefaults__, cells, own], seen)


def from_function(function: Any) -> OwnSolver:
    import cloudpickle

    name = getattr(function, "__name__", "own")
    if isinstance(function, partial):
        given = [*map(repr, function.args), *(f"{key}={value!r}" for key, value in function.keywords.items())]
        name = f"{getattr(function.func, '__name__', name)}({', '.join(given)})"
    _check(name, function)
    return OwnSolver(name, _digest(_describe(function, set()).encode()), None, cloudpickle.dumps(function))
