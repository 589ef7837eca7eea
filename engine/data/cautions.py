"""Warnings about data, and the one way to silence a library's."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

# The warning filters are global, and `catch_warnings` restores whatever it found on entry. Two threads that overlap
# in it leave one's filters behind, so we take turns at it, and at the libraries that use it.
FILTERS = threading.RLock()


class DataWarning(UserWarning):
    """An answer is of little use as it stands. The message says why, and what to do.

    Examples
    --------
    >>> import warnings, splitspcp
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", splitspcp.DataWarning)  # within this block it is an exception
    """

    __module__ = "splitspcp"


@contextmanager
def ignoring(message: str) -> Iterator[None]:
    """Silence the warnings that match this regular expression."""
    with FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message)
        yield
