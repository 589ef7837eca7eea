"""Collectives over any link. All ranks hold the same bits after each."""

import operator
import pickle
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..tsqr import links

T = TypeVar("T")
SHARED_ERRORS = ValueError, TypeError, OSError, MemoryError, ImportError  # that input may cause on one rank alone


class Meter:
    """Seconds by kind of work. Time in an inner section is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.bytes_sent = 0
        self.rounds = 0  # messages sent or received. On the busiest rank they follow one another, each with its latency
        self.alone = 0.0  # seconds of work that this rank did for all, while they waited
        self._open = [""]

    @contextmanager
    def section(self, kind: str) -> Iterator[None]:
        began = time.perf_counter()
        self._open.append(kind)
        try:
            yield
        finally:
            spent = time.perf_counter() - began
            self.seconds[self._open.pop()] += spent
            self.seconds[self._open[-1]] -= spent


def _encode(value: Any) -> np.ndarray:
    return np.frombuffer(pickle.dumps(value), np.uint8)  # only ever read by the job's own ranks


def _like(flat: np.ndarray, shares: Sequence[Any]) -> list[np.ndarray]:
    parts = np.split(flat, np.cumsum([share.size for share in shares[:-1]], dtype=int))
    return [part.reshape(share.shape) for part, share in zip(parts, shares, strict=True)]


def first_given(left: T | None, right: T | None) -> T | None:
    return right if left is None else left


class Communicator:
    gpu_aware = False

    def __init__(self, link: links.Link | None = None) -> None:
        self.link = link or links.Alone()
        self.rank, self.size = self.link.rank, self.link.size
        self.meter = Meter()

    def send(self, array: np.ndarray, to: int) -> None:
        self.meter.bytes_sent += array.nbytes
        self.meter.rounds += 1
        with self.meter.section("communication"):
            self.link.send(array, to)

    def receive(self, source: int) -> np.ndarray:
        self.meter.rounds += 1
        with self.meter.section("communication"):
            return self.link.receive(source)

    def swap(self, value: Any, peer: int) -> Any:
        """Give `value` to a rank that does the same, and get its value."""
        if peer == self.rank:
            return value
        plain = isinstance(value, np.ndarray)
        other = self.receive(peer) if peer < self.rank else None
        self.send(value if plain else _encode(value), peer)
        other = self.receive(peer) if other is None else other
        return other if plain else pickle.loads(other.tobytes())

    def exchange(self, value_for: Callable[[int], T]) -> Iterator[tuple[int, T]]:
        """All to all: each peer, with what it had for this rank. The ranks pair off in turns, so that each holds only
        one message at a time."""
        for turn in range(self.size):
            peer = (turn - self.rank) % self.size
            yield peer, self.swap(value_for(peer), peer)

    def all_to_all(self, values: Sequence[T]) -> list[T]:
        """The same, for values that are at hand. Both lists are in rank order."""
        found = dict(self.exchange(values.__getitem__))
        return [found[rank] for rank in range(self.size)]

    def allreduce(self, array: Any, merge: Callable[[Any, Any], Any] = np.add) -> np.ndarray:
        array, link = np.asarray(array), self.link
        plain_sum = merge is np.add and array.dtype.kind in "iuf" and array.nbytes < links.MpiLink.PIECE
        if not (plain_sum and isinstance(link, links.MpiLink) and link.sums_itself and self.size > 1):
            return links.allreduce(self, array, merge, getattr(link, "buffered", False))
        # MPI does not say what it sends, so this is counted as the tree would send it.
        parent, children = links.family(self)
        neighbours = len(children) + (parent is not None)
        self.meter.bytes_sent += neighbours * array.nbytes
        self.meter.rounds += 2 * neighbours
        with self.meter.section("communication"):
            return link.add(array)

    def add_from(self, device: Any, array: Any) -> np.ndarray:
        """The sum of an array on each rank's device, on every host. It is staged through the host unless
        `gpu_aware` is set."""
        if not (self.gpu_aware and isinstance(self.link, links.MpiLink)):
            return self.allreduce(device.download(array))
        with self.meter.section("communication"):
            self.meter.bytes_sent += array.nbytes * (self.rank > 0)
            whole = self.link.reduce(array, device.xp)
        return links.broadcast(self, device.download(whole) if self.rank == 0 else None)

    def total(self, device: Any, *shares: Any) -> list[np.ndarray]:
        """Add each array over the ranks, in one transfer from the device and one allreduce."""
        packed = shares[0].ravel() if len(shares) == 1 else device.xp.concatenate([a.ravel() for a in shares])
        return _like(self.add_from(device, packed), shares)

    def added(self, *shares: np.ndarray) -> list[np.ndarray]:
        """The same for arrays on the host."""
        return _like(self.allreduce(np.concatenate([share.ravel() for share in shares])), shares)

    def broadcast(self, value: T) -> T:
        if self.size == 1:
            return value
        raw = links.broadcast(self, _encode(value) if self.rank == 0 else None)
        return pickle.loads(raw.tobytes())

    def merged(self, value: T, merge: Callable[[T, T], T]) -> T:
        """`allreduce` for any kind of value."""
        if self.size == 1:
            return value

        def join(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return _encode(merge(pickle.loads(left.tobytes()), pickle.loads(right.tobytes())))

        return pickle.loads(self.allreduce(_encode(value), join).tobytes())

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        return self.merged([value], operator.add)

    def collect(self, value: T) -> list[T]:
        """Every rank's value, on rank 0. The others get their own."""
        (parent, children), values = links.family(self), [value]
        for child in children:
            values += pickle.loads(self.receive(child).tobytes())
        if parent is None:
            return values
        self.send(_encode(values), parent)
        return [value]

    def decide(self, compute: Callable[[], T]) -> T:
        """Compute on rank 0 alone, so that no rank can round its way into another branch."""
        began = time.perf_counter()
        value: Any = compute() if self.rank == 0 else None
        self.meter.alone += time.perf_counter() - began
        return self.broadcast(value)

    def together(self, action: Callable[[], T]) -> T:
        """Run a step that does not communicate. If input fails it on one rank, all ranks raise that error."""
        failure: Exception | None = None
        try:
            value = action()
        except SHARED_ERRORS as error:
            failure = error
        first = self.merged(failure, first_given)
        if error_to_raise := first_given(failure, first):
            raise error_to_raise
        return value
