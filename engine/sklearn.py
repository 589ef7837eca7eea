"""Estimators for scikit-learn's pipelines. They stand on `splitspcp.fit`, so they need no tuning and no scaling.

Each takes samples in rows, with NaN for a missing entry, and judges a row by its own entries alone.
"""

from .api.estimators import RobustImputer
from .api.estimators_on_fit import PCA, OutlierDetector

__all__ = ["PCA", "OutlierDetector", "RobustImputer"]
