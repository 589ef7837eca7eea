"""Robust PCA with a proof: X = low-rank + sparse + noise.

The names in `__all__` are the public interface. They load on first use, so importing is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import penalties, tsqr
    from .api.certify import Certificate, certify
    from .api.convex import decompose, pcp, submit
    from .api.estimators import RobustPCA as RobustPCA
    from .api.handle import Handle
    from .api.result import ConvergenceWarning, Result
    from .api.stored import load
    from .apps.comparison.compare import Comparison, compare
    from .apps.video.streaming import separate_frames
    from .penalties import Penalty

__version__ = "0.1.0"
# RobustPCA is public too. It is left out so that `import *` works without scikit-learn.
__all__ = [
    "Certificate", "Comparison", "ConvergenceWarning", "Handle", "Penalty", "Result",
    "certify", "compare", "decompose", "load", "pcp", "penalties", "separate_frames", "submit", "tsqr",
]  # fmt: skip

_MODULES = {
    "api.convex": ("decompose", "pcp", "submit"),
    "api.certify": ("Certificate", "certify"),
    "apps.comparison.compare": ("Comparison", "compare"),
    "api.estimators": ("RobustPCA",),
    "api.stored": ("load",),
    "api.handle": ("Handle",),
    "penalties": ("Penalty",),
    "api.result": ("ConvergenceWarning", "Result"),
    "apps.video.streaming": ("separate_frames",),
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
