"""QR and randomized SVD of a matrix whose rows are spread over ranks."""

from .qr import tsqr
from .randomized import rsvd

__all__ = ["rsvd", "tsqr"]
