"""Point-to-point messages, and the binary tree that every collective here is built on."""

import ctypes
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Protocol

import numpy as np

from .collectives import prefers_mpi_sums


class Link(Protocol):
    """Messages between two ranks arrive in the order in which they were sent."""

    rank: int
    size: int

    def send(self, array: np.ndarray, to: int) -> None: ...

    def receive(self, source: int) -> np.ndarray: ...


class RankFailure(RuntimeError):
    """Another rank of the job failed; this is its message."""


class Alone:
    rank, size = 0, 1

    def send(self, array: np.ndarray, to: int) -> None:
        raise ValueError(f"there is no rank {to} in a job of one process")

    def receive(self, source: int) -> np.ndarray:
        raise ValueError(f"there is no rank {source} in a job of one process")


class MpiLink:
    """Arrays as mpi4py buffers, on a duplicate of the caller's communicator.

    Every wait also listens for another rank's failure, so an exception ends all ranks and hangs none.
    """

    DATA, FAILURE = 1, 2
    PIECE = 1 << 30  # messages over 2 GiB fail before MPI-4
    _abandoned: list[Any] = []  # buffers of unfinished transfers, which MPI may still touch

    def __init__(self, comm: Any) -> None:
        from mpi4py import MPI

        self.mpi, self.comm = MPI, comm.Dup()
        self.rank, self.size = comm.Get_rank(), comm.Get_size()
        self.sums_itself = prefers_mpi_sums(comm)

    def wait(self, request: Any, buffer: Any) -> None:
        began, heard = time.monotonic(), None
        try:
            while not request.Test():
                if heard is None and self.comm.Iprobe(self.mpi.ANY_SOURCE, self.FAILURE):
                    heard = time.monotonic()
                # What is on its way may bring the same error, which this rank should then raise as its own.
                if heard is not None and time.monotonic() > heard + 2:
                    raise RankFailure(self.comm.recv(source=self.mpi.ANY_SOURCE, tag=self.FAILURE))
                if time.monotonic() - began < 2e-3 and hasattr(os, "sched_yield"):
                    os.sched_yield()
                else:
                    time.sleep(5e-5)  # leave the core to a rank that has work
        except BaseException:
            self._abandoned.append((request, buffer))
            raise

    def _move(self, start: Callable[..., Any], array: np.ndarray, peer: int) -> None:
        raw = array.reshape(-1).view(np.uint8)
        for lo in range(0, raw.size, self.PIECE):
            self.wait(start([raw[lo : lo + self.PIECE], self.mpi.BYTE], peer, self.DATA), raw)

    def send(self, array: np.ndarray, to: int) -> None:
        header = np.zeros(4, np.int64)
        header[: 2 + array.ndim] = ord(array.dtype.char), array.ndim, *array.shape
        self._move(self.comm.Isend, header, to)
        self._move(self.comm.Isend, np.ascontiguousarray(array), to)

    def receive(self, source: int) -> np.ndarray:
        header = np.zeros(4, np.int64)
        self._move(self.comm.Irecv, header, source)
        array = np.empty(tuple(header[2 : 2 + header[1]]), chr(header[0]))
        self._move(self.comm.Irecv, array, source)
        return array

    def reads_gpu_memory(self) -> bool | None:
        """What the library says of itself at run time, or None if it has no way to say."""
        with suppress(OSError, AttributeError, TypeError):
            return bool(ctypes.CDLL(self.mpi.__file__).MPIX_Query_cuda_support())
        return None

    @contextmanager
    def _all_present(self) -> Iterator[None]:
        """Around blocking collectives, which are the ones that libraries tune and the only ones for device buffers.

        They would wait for ever for a rank that has failed, so a barrier that hears of failures comes first. The
        others may pass it once this rank has joined it, so an exception from a signal waits for the block's end.
        """
        barrier = self.comm.Ibarrier()
        try:
            self.wait(barrier, None)
        except RankFailure:
            raise
        except BaseException:
            self.wait(barrier, None)
            yield
            raise
        yield

    def reduce(self, array: Any, xp: Any) -> Any:
        """MPI's own sum onto rank 0, straight from the array's memory."""
        array = xp.ascontiguousarray(array, dtype=np.float64)
        whole = xp.empty_like(array)
        if xp is not np:
            xp.cuda.get_current_stream().synchronize()  # MPI knows nothing of streams
        with self._all_present():
            self.comm.Reduce(array, whole, root=0)
        return whole

    def add(self, array: np.ndarray) -> np.ndarray:
        """MPI's own sum of real host arrays, in float64. It is int64 if every rank gave integers.

        `Allreduce` need not give every rank the same bits, so rank 0 takes the sum and broadcasts it.
        """
        share = np.empty(array.size + 1)
        share[:-1], share[-1] = array.ravel(), array.dtype.kind == "f"
        whole = np.empty_like(share)
        with self._all_present():
            self.comm.Reduce(share, whole, root=0)
            self.comm.Bcast(whole, root=0)
        values = whole[:-1].reshape(array.shape)
        return values if whole[-1] else values.astype(np.int64)

    def fail(self, error: BaseException) -> None:
        message = f"rank {self.rank} failed: {str(error) or type(error).__name__}"[:2000]
        notices = [self.comm.isend(message, to, self.FAILURE) for to in range(self.size) if to != self.rank]
        self._abandoned.append(notices)
        deadline = time.monotonic() + 2
        while not self.mpi.Request.Testall(notices) and time.monotonic() < deadline:
            time.sleep(1e-3)


@contextmanager
def connect(comm: Any) -> Iterator[Link]:
    """A Link for None, for an mpi4py communicator, or for something that is one already."""
    if comm is None:
        yield Alone()
    elif not hasattr(comm, "Get_rank"):
        if not hasattr(comm, "receive"):
            raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        yield comm
    else:
        link = MpiLink(comm)
        try:
            yield link
            allreduce(link, np.zeros(1))  # nobody returns while another may yet fail
        except RankFailure:
            raise
        except BaseException as error:
            link.fail(error)
            raise
        link.comm.Free()


def family(link: Link) -> tuple[int | None, list[int]]:
    """This rank's parent (None at the root), and its children from the lowest level up."""
    children, gap = [], 1
    while gap < link.size and not link.rank & gap:
        if link.rank + gap < link.size:
            children.append(link.rank + gap)
        gap *= 2
    return (link.rank - gap if link.rank else None), children


def broadcast(link: Link, array: Any) -> np.ndarray:
    """Rank 0's array, bit for bit, on every rank."""
    parent, children = family(link)
    if parent is not None:
        array = link.receive(parent)
    for child in reversed(children):
        link.send(array, child)
    return array


def allreduce(
    link: Link, array: np.ndarray, merge: Callable[[Any, Any], Any] = np.add, buffered: bool = False
) -> np.ndarray:
    """The reduction in rank order, with the same bits on every rank.

    Where `send` never waits for the receiver (`buffered`), the two halves of the tree swap their sums and both do
    the last merge, which saves a message's time.
    """
    parent, children = family(link)
    top = 1 << (link.size - 1).bit_length() >> 1  # the root of the upper half
    peer = {0: top, top: 0}.get(link.rank) if top and buffered else None
    children = [child for child in children if child != peer]
    for child in children:
        array = merge(array, link.receive(child))
    if peer is not None:
        link.send(array, peer)
        other = link.receive(peer)
        array = merge(other, array) if link.rank else merge(array, other)
    elif parent is not None:
        link.send(array, parent)
        array = link.receive(parent)
    for child in reversed(children):
        link.send(array, child)
    return array
