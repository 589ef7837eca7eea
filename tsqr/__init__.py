"""QR and randomized SVD of a matrix whose rows are spread over ranks."""

from .randomized import rsvd
from .tree import tsqr

__all__ = ["rsvd", "tsqr"]
