"""Robust PCA with a proof: X = low-rank + sparse + noise.

The names in `__all__` are the public interface. They load on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import tsqr
    from .api import decompose, submit
    from .certification import Certificate, certify
    from .formats.store import load
    from .handle import Handle
    from .result import ConvergenceWarning, Result

__version__ = "0.1.0"
__all__ = [
    "Certificate",
    "ConvergenceWarning",
    "Handle",
    "Result",
    "certify",
    "decompose",
    "load",
    "submit",
    "tsqr",
]

_HOMES = {
    "Certificate": "certification",
    "ConvergenceWarning": "result",
    "Handle": "handle",
    "submit": "api",
    "Result": "result",
    "certify": "certification",
    "decompose": "api",
    "load": "formats.store",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
