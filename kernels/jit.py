"""Numba compilation with a disk cache that many processes can fill at once."""

import hashlib
import os
import tempfile
import threading
import types
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm
import numba

_numba: Any = numba
# No "nnan": NaN marks a missing entry. No runtime: kernels allocate nothing, and compile faster for it.
_OPTIONS = {"fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy", "_nrt": False}
FEATURES = set((_numba.config.CPU_FEATURES or llvm.get_host_cpu_features().flatten()).split(","))
_lock = threading.Lock()
_kept: dict[Any, Any] = {}

helper = _numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)  # called by kernels only


@cache
def _edition() -> str:
    """Names this processor and this source. Numba alone would miss a change in a helper's file."""
    digest = hashlib.sha1(repr((llvm.get_host_cpu_name(), sorted(FEATURES))).encode())
    for name in ("jit", "simd", "gemm", "huber"):
        digest.update(Path(__file__).with_name(f"{name}.py").read_bytes())
    return digest.hexdigest()[:8]


def _cached(function: Any, label: str, decorator: Callable[..., Any]) -> Any:
    """Numba numbers the entries of a function's cache as they arrive, so two processes that compile
    different signatures at once can swap them. A renamed copy for each has a cache file of its own."""
    copy = types.FunctionType(function.__code__, function.__globals__, function.__name__)
    copy.__qualname__ = f"{function.__name__}_{label}_{_edition()}"
    try:
        return decorator(cache=True, **_OPTIONS)(copy)
    except RuntimeError:  # neither the install nor the home folder is writable
        pass
    before = _numba.config.CACHE_DIR
    try:
        folder = os.path.join(tempfile.gettempdir(), f"splitspcp-kernels-{os.getuid()}")
        os.makedirs(folder, mode=0o700, exist_ok=True)
        state = os.lstat(folder)
        if state.st_uid != os.getuid() or state.st_mode & 0o077:
            raise PermissionError(folder)  # the cache holds code, so it must be ours alone
        _numba.config.CACHE_DIR = folder
        return decorator(cache=True, **_OPTIONS)(copy)
    except (OSError, RuntimeError, AttributeError):
        return decorator(**_OPTIONS)(copy)
    finally:
        _numba.config.CACHE_DIR = before


def c_function(function: Any, signature: Any) -> Any:
    """Compiled once and kept, since other code holds its address."""
    with _lock:
        if function not in _kept:
            _kept[function] = _cached(function, "c", partial(numba.cfunc, signature))
        return _kept[function]


def kernel(function: Any) -> Callable[..., Any]:
    """Compile `function` on first use, once for each pair of types of its first two arguments."""
    compiled: dict[tuple[str, str], Any] = {}

    def call(*args: Any) -> Any:
        key = (args[0].dtype.char, args[1].dtype.char)
        if key not in compiled:
            with _lock:
                decorator = partial(_numba.njit, nogil=True, no_cfunc_wrapper=True)
                compiled.setdefault(key, _cached(function, f"{args[0].dtype}_{args[1].dtype}", decorator))
        return compiled[key](*args)

    return call
