"""Robust PCA: X = low-rank + sparse + noise.

The names in `__all__` are the public interface. They load on first use, so importing is instant.
"""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import penalties, tsqr
    from .api.answers.applied import Applied
    from .api.answers.fit import Fit
    from .api.answers.model import Model
    from .api.certify import Certificate, certify
    from .api.convex import decompose, pcp
    from .api.estimators import RobustImputer as RobustImputer
    from .api.estimators import RobustPCA as RobustPCA
    from .api.fit import fit
    from .api.handle import Handle, attach
    from .api.result import ConvergenceWarning, DataWarning, Result
    from .api.stored import load
    from .apps.comparison.compare import Comparison, compare
    from .apps.fmri.images import CleanedScan, clean_fmri
    from .apps.study.study import Study, study
    from .apps.submitting import submit
    from .apps.table.frames import CleanedTable, clean_table
    from .apps.video.streaming import separate_frames
    from .penalties import Penalty

__version__ = "0.3.0"
# RobustPCA, RobustImputer and the module sklearn are public too.
# They are left out so that `import *` works without scikit-learn.
__all__ = [
    "Applied", "Certificate", "CleanedScan", "CleanedTable", "Comparison", "ConvergenceWarning", "DataWarning", "Fit",
    "Handle", "Model", "Penalty", "Result", "Study", "attach", "certify", "clean_fmri", "clean_table", "compare",
    "decompose", "fit", "load", "pcp", "penalties", "separate_frames", "study", "submit", "tsqr",
]  # fmt: skip

_MODULES = {
    "api.convex": ("decompose", "pcp"),
    "api.answers.applied": ("Applied",),
    "api.fit": ("fit",),
    "api.answers.fit": ("Fit",),
    "api.answers.model": ("Model",),
    "api.certify": ("Certificate", "certify"),
    "apps.comparison.compare": ("Comparison", "compare"),
    "api.estimators": ("RobustImputer", "RobustPCA"),
    "api.stored": ("load",),
    "api.handle": ("Handle", "attach"),
    "apps.fmri.images": ("CleanedScan", "clean_fmri"),
    "apps.table.frames": ("CleanedTable", "clean_table"),
    "apps.study.study": ("Study", "study"),
    "apps.submitting": ("submit",),
    "penalties": ("Penalty",),
    "api.result": ("ConvergenceWarning", "DataWarning", "Result"),
    "apps.video.streaming": ("separate_frames",),
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in __all__ or name == "sklearn":
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


def _blank(kind: str | type) -> Any:
    """An instance of a public class, or of a user's own, that a pickle then fills. Pickles name this function."""
    home = sys.modules[__name__] if kind in _HOMES else None
    found: Any = getattr(home or import_module(".sklearn", __name__), kind) if isinstance(kind, str) else kind
    return found.__new__(found)


class _OldModules:
    """Finds the modules that old pickles name. It is asked last, so only for a module that does not exist."""

    @staticmethod
    def find_spec(name: str, path: Any = None, target: Any = None) -> Any:
        return import_module(".legacy.aliases", __name__).spec_of(name) if name.startswith(f"{__name__}.") else None


sys.meta_path.append(_OldModules())
