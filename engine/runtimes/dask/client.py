"""Which client a job runs on."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

_own: list[Any] = []  # a cluster that we started lives as long as the process: results refer to it


@contextmanager
def unchanged_environment() -> Iterator[None]:
    """Starting a nanny sets the BLAS thread variables to 1 in this process too."""
    before = dict(os.environ)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


def current_client(client: Any = None) -> Any:
    """The given client, the default one, or one on a new cluster inside this process."""
    from distributed import Client, get_client

    from ...kernels.cpu import default_threads

    if client is not None:
        if not isinstance(client, Client):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
        return client
    with suppress(ValueError):
        return get_client()
    options = {"n_workers": 1, "threads_per_worker": default_threads(), "dashboard_address": "127.0.0.1:0"}
    _own.append(Client(processes=False, memory_limit=None, **options))
    return _own[-1]
