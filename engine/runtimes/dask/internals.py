"""Every use of a part of Dask that is not its public interface. A later Dask may change any of them.

Each function here then fails with DaskChanged, which says so and is never taken for a lost worker.
"""

import asyncio
import pickle
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from concurrent.futures import Future
from contextlib import asynccontextmanager, contextmanager
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
NEWEST_TESTED = "2026.11.0"


class DaskChanged(RuntimeError):
    pass


@contextmanager
def _private_parts() -> Iterator[None]:
    try:
        yield
    except (AttributeError, TypeError, ImportError) as error:
        import distributed

        raise DaskChanged(
            f"Dask {distributed.__version__} has changed a private part that splitspcp uses ({error}); "
            f"upgrade splitspcp, or install 'dask[distributed]<={NEWEST_TESTED}'"
        ) from error


def _private(function: F) -> F:
    @wraps(function)
    def guarded(*args: Any) -> Any:
        with _private_parts():
            return function(*args)

    return cast(F, guarded)


# On the client


def may_adapt(cluster: Any) -> bool:
    """Whether a cluster adds workers when tasks wait. Should the private name go, we take it that it may."""
    return cluster is not None and getattr(cluster, "_adaptive", True) is not None


def is_scaled_to_zero(cluster: Any) -> bool:
    return getattr(cluster, "worker_spec", None) == {}


@_private
def adopt(client: Any, sizes: dict[str, dict[str, int]]) -> dict[str, Any]:
    """Futures of data that workers hold already, as a scatter ends. `sizes` has each worker's keys and their bytes."""
    from distributed import Future

    who_has = {key: [worker] for worker in sizes for key in sizes[worker]}
    futures: dict[str, Any] = {key: Future(key, client) for key in who_has}
    nbytes = {key: size for held in sizes.values() for key, size in held.items()}
    client.sync(client.scheduler.update_data, who_has=who_has, nbytes=nbytes, client=client.id)
    return futures


@_private
def ask_scheduler(client: Any, handler: str, request: bytes) -> bytes:
    """What one of the scheduler's `handlers` replies."""
    if client.status != "running":
        raise RuntimeError("the Dask client was closed, or lost its scheduler")
    return bytes(client.sync(getattr(client.scheduler, handler), request=request))


@_private
def dumps(value: Any) -> bytes:
    """As Dask pickles a task."""
    from distributed.protocol.pickle import dumps

    return bytes(dumps(value))


# On the scheduler


class WorkerView(NamedTuple):
    address: str
    names: set[str]  # by which a user may ask for it: its name, its address and its host
    threads: int
    paused: bool
    running: set[Any]  # the keys of the tasks that take up its threads


@_private
def workers_of(scheduler: Any) -> list[WorkerView]:
    return [
        WorkerView(
            address,
            {str(worker.name), address, worker.host},
            worker.nthreads,
            worker.status.name == "paused",
            {task.key for task in worker.executing if task in worker.processing and task not in worker.long_running},
        )
        for address, worker in scheduler.workers.items()
    ]


@_private
def is_connected(scheduler: Any, client: str) -> bool:
    return client in scheduler.clients


@_private
def task_state(scheduler: Any, key: Any) -> str | None:
    return cast(str | None, scheduler.get_task_status([key])[key])


@_private
def unfinished(scheduler: Any, keys: list[Any]) -> tuple[set[Any], set[str]]:
    """The keys of the tasks that these still need, and the workers on which some of those wait for their turn."""
    pending, workers = set(), set[str]()
    stack = [scheduler.tasks[key] for key in keys if key in scheduler.tasks]
    while stack:
        task = stack.pop()
        if task.key in pending or task.state == "memory":
            continue
        pending.add(task.key)
        stack += task.dependencies
        if task.processing_on and task not in task.processing_on.long_running:
            workers.add(task.processing_on.address)
        elif task.state == "no-worker":
            workers |= task.worker_restrictions or set()
    return pending, workers


# On a worker


@_private
def threads(worker: Any) -> int:
    return int(worker.state.nthreads)


@_private
def memory_limit(worker: Any) -> int | None:
    return cast(int | None, worker.memory_manager.memory_limit)


@_private
def held_bytes(worker: Any) -> int:
    return sum(task.nbytes or 0 for task in worker.state.tasks.values() if task.state == "memory")


@_private
def is_abandoned(worker: Any, key: Any) -> bool:
    """Whether this task was cancelled, or its worker is closing."""
    task = worker.state.tasks.get(key)
    return task is None or task.state == "cancelled" or worker.status.name in ("closing", "closed")


@_private
def handlers(worker: Any) -> dict[str, Any]:
    """What a worker's server, or the scheduler's, does with each kind of message."""
    return cast(dict[str, Any], worker.handlers)


@_private
def run_profiler(worker: Any, running: bool) -> None:
    profiler = worker.periodic_callbacks.get("profile")
    if profiler and profiler.is_running() != running:
        profiler.start() if running else profiler.stop()


@_private
def hold(worker: Any, data: dict[str, Any]) -> None:
    """As plain data on this worker, which `adopt` then tells the scheduler of."""
    worker.update_data(data)


@_private
def event_loop(worker: Any) -> asyncio.AbstractEventLoop:
    return cast(asyncio.AbstractEventLoop, worker.loop.asyncio_loop)


def on_event_loop(worker: Any, coroutine: Coroutine[Any, Any, Any]) -> Future[Any]:
    return asyncio.run_coroutine_threadsafe(coroutine, event_loop(worker))


@_private
def serialized(array: Any) -> Any:
    """Marked for Dask's own serialisation within a message."""
    from distributed.protocol import to_serialize

    return to_serialize(array)


@asynccontextmanager
async def connection(worker: Any, address: str) -> AsyncIterator[Callable[[dict[str, Any]], Any]]:
    """Yields a way to write messages to another worker, on one of this one's pooled connections."""
    with _private_parts():
        comm = await worker.rpc.connect(address)
        try:
            yield comm.write
        finally:
            worker.rpc.reuse(address, comm)


async def is_wanted(worker: Any, key: str) -> bool:
    """Whether the scheduler still knows this key."""
    with _private_parts():
        return (await worker.scheduler.get_task_status(keys=[key]))[key] is not None


async def run_on_peer(worker: Any, address: str, function: Callable[..., Any], *args: Any) -> Any:
    """As `Client.run`, from one worker to another."""
    with _private_parts():
        if address not in await worker.scheduler.ncores(workers=[address]):  # connecting would wait for half a minute
            raise ConnectionError("it has left the cluster")
        reply = await worker.rpc(address).run(function=pickle.dumps(function), args=pickle.dumps(args))
    if reply["status"] != "OK":
        raise OSError(reply["exception_text"])
    return reply["result"]
