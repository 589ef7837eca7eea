"""Where pickles of `RobustPCA` from release 0.1 look for it."""

from .api.estimators import RobustPCA

__all__ = ["RobustPCA"]
