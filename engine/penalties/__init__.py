"""Penalties on S. Pass one, or its name, as `penalty=`. To write your own, subclass `Penalty`."""

from .base import Penalty
from .norms import L1, OWL, ElasticNet, GroupColumns, GroupRows, Groups, Nonnegative

__all__ = ["L1", "OWL", "ElasticNet", "GroupColumns", "GroupRows", "Groups", "Nonnegative", "Penalty"]
