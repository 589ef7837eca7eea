"""Estimators that release 0.1 pickled name their scorer here."""

from ..legacy.scorer import Scorer

__all__ = ["Scorer"]
