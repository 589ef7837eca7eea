"""Robust PCA with a proof: X = low-rank + sparse + noise.

The names in `__all__` are the public interface. They load on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import penalties, tsqr
    from .api import decompose, pcp, submit
    from .certification import Certificate, certify
    from .comparison import Comparison, compare
    from .estimator import RobustPCA as RobustPCA
    from .formats.store import load
    from .handle import Handle
    from .penalties import Penalty
    from .result import ConvergenceWarning, Result
    from .streaming import separate_frames

__version__ = "0.1.0"
# RobustPCA is public too. It is left out so that `import *` works without scikit-learn.
__all__ = [
    "Certificate", "Comparison", "ConvergenceWarning", "Handle", "Penalty", "Result",
    "certify", "compare", "decompose", "load", "pcp", "penalties", "separate_frames", "submit", "tsqr",
]  # fmt: skip

_MODULES = {
    "api": ("decompose", "pcp", "submit"),
    "certification": ("Certificate", "certify"),
    "comparison": ("Comparison", "compare"),
    "estimator": ("RobustPCA",),
    "formats.store": ("load",),
    "handle": ("Handle",),
    "penalties": ("Penalty",),
    "result": ("ConvergenceWarning", "Result"),
    "streaming": ("separate_frames",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__:
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
