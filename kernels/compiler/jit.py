"""Numba compilation with a disk cache that many processes can fill at once."""

import hashlib
import logging
import os
import tempfile
import time
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, cast

import llvmlite.binding as llvm
import numba

from .preparation import preparation

_numba: Any = numba
# No "nnan": NaN marks a missing entry. No runtime: kernels allocate nothing, and compile faster for it.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_OPTIONS |= {"_nrt": False} if hasattr(getattr(_numba.core.cpu, "CPUTargetOptions", None), "_nrt") else {}
_ASKED = _numba.config.CPU_FEATURES  # empty for NUMBA_CPU_NAME=generic
FEATURES = set((llvm.get_host_cpu_features().flatten() if _ASKED is None else _ASKED).split(","))
PATIENCE = 30.0  # seconds to wait for another process's compiler
_kept: dict[Any, Any] = {}
_kernels: list[dict[tuple[str, str], Any]] = []

helper = _numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)  # called by kernels only


@cache
def _edition() -> str:
    """Names this processor and this source. Numba alone would miss a change in a helper's file."""
    digest = hashlib.sha1(repr((_numba.config.CPU_NAME or llvm.get_host_cpu_name(), sorted(FEATURES))).encode())
    for name in ("compiler/jit", "compiler/simd", "compiler/gemm", "compiler/lanes", "convex/huber", "fitting/problem"):
        digest.update((Path(__file__).parents[1] / f"{name}.py").read_bytes())
    return digest.hexdigest()[:8]


def _quick_to_load(compiled: Any) -> Any:
    """Before it reads its cache, Numba imports its whole compiler, which takes longer than a small solve.
    Our kernels use no part of its runtime, so skip that, if this Numba is built as we know it."""
    store = getattr(compiled, "_cache", None)
    if store is not None and hasattr(store, "_load_overload") and hasattr(store, "load_overload"):

        def load(signature: Any, context: Any) -> Any:
            with suppress(OSError, TypeError, AttributeError):
                if (found := store._load_overload(signature, context)) is not None:
                    return found
            return usual(signature, context)

        usual, store.load_overload = store.load_overload, load
    return compiled


def _private_folder() -> str | None:
    """A temporary one. It holds code, so it must be this user's alone."""
    if not (getuid := getattr(os, "getuid", None)):  # Windows
        return None
    folder = os.path.join(tempfile.gettempdir(), f"splitspcp-kernels-{getuid()}")
    os.makedirs(folder, mode=0o700, exist_ok=True)
    state = os.lstat(folder)
    return folder if state.st_uid == getuid() and not state.st_mode & 0o077 else None


def _cached(function: Any, label: str, wrap: Callable[[Any], Any]) -> Any:
    """Numba numbers the entries of a function's cache as they arrive, so two processes that compile
    different signatures at once can swap them. A renamed copy for each has a cache file of its own."""
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{label}_{_edition()}"
    compiled, before = wrap(copy), _numba.config.CACHE_DIR
    compiled.__qualname__ = copy.__qualname__
    try:
        compiled.enable_caching()
    except RuntimeError:  # neither the install nor the home folder is writable
        with suppress(OSError, RuntimeError):
            if folder := _private_folder():
                _numba.config.CACHE_DIR = folder
                compiled.enable_caching()
        _numba.config.CACHE_DIR = before
    return _quick_to_load(compiled)


def _nothing() -> None:
    pass


def cache_file(name: str) -> Path | None:
    """Beside the kernels of this processor and this source, or None if they cannot be kept."""
    folder = getattr(getattr(_cached(_nothing, "", _numba.njit), "_cache", None), "cache_path", None)
    return Path(folder, f"{_edition()}-{name}") if folder else None


@cache
def _announce() -> None:
    logging.getLogger("splitspcp").warning(
        "splitspcp is compiling its kernels for this processor; later runs reuse them"
    )


@contextmanager
def _one_compiler(compiled: Any) -> Iterator[None]:
    """Of the processes that miss a kernel at once, one compiles it while the others wait to read it.

    This only saves time, so it gives way if files cannot be locked, or if the wait grows long.
    """
    with ExitStack() as stack:
        with suppress(OSError, ImportError, AttributeError, TypeError):
            fcntl = import_module("fcntl")  # Windows has none
            folder, name = Path(compiled._cache.cache_path), compiled.__qualname__
            deadline, file = time.monotonic() + PATIENCE, None
            while not any(folder.glob(f"*.{name}-*.nbc")) and time.monotonic() < deadline:
                file = file or stack.enter_context((folder / f"{name}.lock").open("w"))
                with suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.05)
            if not any(folder.glob(f"*.{name}-*.nbc")):
                _announce()
        yield


def _cached_c_function(function: Any, signature: Any) -> Any:
    from numba.core.ccallback import CFunc

    kinds, make = (signature.args, signature.return_type), cast(Any, CFunc)
    compiled = _cached(function, "c", lambda copy: make(copy, kinds, locals={}, options=dict(_OPTIONS)))
    with _one_compiler(compiled):
        compiled.compile()
    return compiled


def c_function(function: Any, signature: Any) -> Any:
    """Compiled once and kept, since other code holds its address."""
    with preparation.turn():
        if function not in _kept:
            try:
                _kept[function] = _cached_c_function(function, signature)
            except (ImportError, AttributeError, TypeError):  # its class is not public, and may change
                _kept[function] = _numba.cfunc(signature, **_OPTIONS)(function)
        return _kept[function]


def kernel(function: Any) -> Callable[..., Any]:
    """Compile `function` on first use, once for each pair of types of its first two arguments."""
    compiled: dict[tuple[str, str], Any] = {}
    _kernels.append(compiled)

    def call(*args: Any) -> Any:
        key = (args[0].dtype.char, args[1].dtype.char)
        if key not in compiled:
            with preparation.turn():
                if key not in compiled:
                    decorator = _numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)
                    fresh = _cached(function, f"{args[0].dtype}_{args[1].dtype}", decorator)
                    with _one_compiler(fresh):
                        fresh.compile(tuple(map(_numba.typeof, args)))
                    compiled[key] = fresh
        return compiled[key](*args)

    return call


def compilations() -> int:
    """How many kernels this process has had to compile."""
    return sum(len(each.stats.cache_misses) for compiled in _kernels for each in list(compiled.values()))
