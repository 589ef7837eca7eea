"""Which client a job runs on."""

import atexit
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from ...data.arrays import is_dask

# Without TCP, a cluster inside one process takes no host, and its HTTP servers listen on every interface.
LOOPBACK: dict[str, Any] = {"protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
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
    from distributed import Client, LocalCluster, get_client

    from ...kernels.devices.cpu import default_threads

    if client is not None:
        if not isinstance(client, Client):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}")
        return client
    with suppress(ValueError):
        return get_client()
    options = {"n_workers": 1, "threads_per_worker": default_threads(), "memory_limit": None}
    cluster = LocalCluster(processes=False, **LOOPBACK, **options)
    _own.append(Client(cluster))
    atexit.register(_close, _own[-1], cluster)  # runs before Dask's own handlers, which would cut connections
    return _own[-1]


def standing_client(client: Any = None) -> Any:
    """The given client or the default one, for a job that another process may follow. No cluster is started."""
    from distributed import get_client

    with suppress(ValueError):
        client = get_client() if client is None else client
    if client is None or any(client is own for own in _own):
        raise ValueError("this needs a Dask cluster that is running already; connect a Client to it, or pass client=")
    return current_client(client)


def _close(client: Any, cluster: Any) -> None:
    with suppress(Exception):  # the user may have closed it
        client.close()
        cluster.close()


@contextmanager
def off_the_pool() -> Iterator[None]:
    """A job that is started inside a task gives up that task's thread, which one of its ranks may need."""
    from distributed import get_worker, rejoin, secede

    try:
        get_worker()
        secede()
    except (ValueError, AttributeError, KeyError):  # not in a task, or in one that has seceded
        yield
        return
    try:
        yield
    finally:
        rejoin()


def on_cluster(X: Any, comm: Any, client: Any) -> bool:
    if comm is not None and client is not None:
        raise ValueError("give comm (MPI) or client (Dask), not both")
    return client is not None or (comm is None and is_dask(X))
