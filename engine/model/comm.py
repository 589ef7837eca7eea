"""Collectives over any link. Each reduces in rank order along one tree, so all ranks hold the same bits."""

import pickle
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..tsqr import links

T = TypeVar("T")


class Meter:
    """Seconds by kind of work. Time in an inner section is not counted in the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.bytes_sent = 0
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


class Communicator:
    gpu_aware = False

    def __init__(self, link: links.Link | None = None) -> None:
        self.link = link or links.Alone()
        self.rank, self.size = self.link.rank, self.link.size
        self.meter = Meter()

    def send(self, array: np.ndarray, to: int) -> None:
        self.meter.bytes_sent += array.nbytes
        with self.meter.section("communication"):
            self.link.send(array, to)

    def receive(self, source: int) -> np.ndarray:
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

    def allreduce(self, array: Any, merge: Callable[[Any, Any], Any] = np.add) -> np.ndarray:
        return links.allreduce(self, np.asarray(array), merge, getattr(self.link, "buffered", False))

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
        whole = self.add_from(device, packed)
        parts = np.split(whole, np.cumsum([a.size for a in shares[:-1]], dtype=int))
        return [part.reshape(a.shape) for part, a in zip(parts, shares, strict=True)]

    def broadcast(self, value: T) -> T:
        if self.size == 1:
            return value
        raw = links.broadcast(self, _encode(value) if self.rank == 0 else None)
        return pickle.loads(raw.tobytes())

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]

        def join(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return _encode(pickle.loads(left.tobytes()) + pickle.loads(right.tobytes()))

        return pickle.loads(self.allreduce(_encode([value]), join).tobytes())

    def decide(self, compute: Callable[[], T]) -> T:
        """Compute on rank 0 alone, so that no rank can round its way into another branch."""
        value: Any = compute() if self.rank == 0 else None
        return self.broadcast(value)

    def together(self, action: Callable[[], T]) -> T:
        """Run a step that does not communicate. If input fails it on one rank, all ranks raise that error."""
        failure: Exception | None = None
        try:
            value = action()
        except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
            failure = error
        errors = self.gather(failure)
        if failure is not None:
            raise failure
        for other in errors:
            if other is not None:
                raise other
        return value
