"""One value for each piece of X's rows. It stays on the rank or the worker that made it, until it is reduced."""

from collections.abc import Callable, Iterable
from functools import cache, partial, reduce
from typing import Any, Generic, TypeVar

from ..kernels.devices.cpu import Cpu
from ..kernels.rows import cut
from .dask.allocator import freed_memory_kept
from .dask.waiting import computed
from .local import communicator

T = TypeVar("T")
S = TypeVar("S")
FAN_IN = 8  # values that one task merges


def _merged(merge: Callable[[list[T]], T], left: list[T], right: list[T]) -> list[T]:
    """Of two lists with one value at most."""
    return [merge(left + right)] if left and right else left or right


class OnRanks(Generic[T]):
    """Of one process, or of an MPI job, where every rank must make each call."""

    def __init__(self, own: Iterable[T], comm: Any, threads: int | None) -> None:
        self.own, self.comm, self.threads = list(own), comm, threads

    def _like(self, own: Iterable[S]) -> "OnRanks[S]":
        return OnRanks(own, self.comm, self.threads)

    def map(self, function: Callable[..., S], named: bool = False) -> "OnRanks[S]":
        """If `named`, the function also gets a name that no other piece has."""
        found: list[Any] = [None] * len(self.own)
        host = Cpu(self.threads)
        with communicator(self.comm) as ranks, host.active():

            def job(i: int) -> None:
                found[i] = function(self.own[i], *[f"{ranks.rank:04}-{i:05}"] * named)

            ranks.together(partial(host.deal, job, len(found)))
        return self._like(found)

    def kept(self) -> "OnRanks[T]":
        """For use more than once."""
        return self

    def beside(self, others: "OnRanks[T]") -> "OnRanks[T]":
        return self._like(self.own + others.own)

    def regrouped(self, split: Callable[[T, int], list[S]], groups: int) -> "OnRanks[list[S]]":
        """`split` cuts a value into so many parts, and each group gets its part of every value. A rank is a group."""
        with communicator(self.comm) as ranks:
            parts = [split(value, ranks.size) for value in self.own]
            received = ranks.all_to_all([[part[rank] for part in parts] for rank in range(ranks.size)])
        return self._like([[part for parts in received for part in parts]])

    def reduced(self, merge: Callable[[list[T]], T]) -> T:
        """On every rank. `merge` takes values that follow one another."""
        with communicator(self.comm) as ranks:
            return ranks.merged([merge(self.own)] if self.own else [], partial(_merged, merge))[0]

    def gathered(self) -> list[T]:
        """All the values, in order and on every rank."""
        with communicator(self.comm) as ranks:
            return reduce(list.__add__, ranks.gather(self.own))


def shared(value: Any) -> Any:
    """Dask's graph holds it once, however many tasks take it, and does not look into it."""
    import dask

    return dask.delayed(partial(_itself, value), pure=False, traverse=False)


def _itself(value: T) -> T:
    return value


def _called(function: Callable[[], Callable[..., T]], *arguments: Any) -> T:
    with freed_memory_kept():
        return function()(*arguments)


@cache
def _delayed_call(outputs: int | None) -> Any:
    import dask

    return dask.delayed(_called, name="splitspcp-piece", nout=outputs)


def task(function: Any, *arguments: Any, outputs: int | None = None) -> Any:
    """A delayed call of a `shared` function."""
    return _delayed_call(outputs)(function, *arguments)


class OnWorkers(Generic[T]):
    """The same for Dask. Nothing is computed until it is kept, reduced or gathered."""

    def __init__(self, tasks: Iterable[Any], client: Any) -> None:
        self.tasks, self.client = list(tasks), client

    def map(self, function: Callable[..., S], named: bool = False) -> "OnWorkers[S]":
        once = shared(function)
        return OnWorkers(
            (task(once, each, *[f"0000-{i:05}"] * named) for i, each in enumerate(self.tasks)), self.client
        )

    def kept(self) -> "OnWorkers[T]":
        import dask

        with _large_graphs():
            return OnWorkers(self.client.persist(self.tasks) if self.client else dask.persist(*self.tasks), self.client)

    def beside(self, others: "OnWorkers[T]") -> "OnWorkers[T]":
        return OnWorkers(self.tasks + others.tasks, self.client)

    def regrouped(self, split: Callable[[T, int], list[S]], groups: int) -> "OnWorkers[list[S]]":
        once, join = shared(split), shared(list)
        parts = [task(once, each, groups, outputs=groups) for each in self.tasks]
        return OnWorkers((task(join, [part[group] for part in parts]) for group in range(groups)), self.client)

    def reduced(self, merge: Callable[[list[T]], T]) -> T:
        once, tasks = shared(merge), self.tasks
        while len(tasks := [task(once, tasks[run]) for run in cut(len(tasks), FAN_IN)]) > 1:
            pass
        with _large_graphs():
            return computed(tasks[0], self.client)

    def gathered(self) -> list[T]:
        with _large_graphs():
            return computed(task(shared(list), self.tasks), self.client)


def _large_graphs() -> Any:
    """A graph may hold each row's date."""
    import dask

    return dask.config.set({"distributed.admin.large-graph-warning-threshold": "100 GB"})


Pieces = OnRanks | OnWorkers
