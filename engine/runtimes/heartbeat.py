"""Ends an MPI job whose host is cut off. MPI itself would wait for TCP to give up, or for ever.

A thread on each rank tells the next rank that it is alive, whatever its own rank is computing. A rank that stops
hearing from the one before aborts the job.
"""

import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np

SILENCE = 120.0  # seconds, unless SPCP_SILENCE says otherwise. A library that holds the interpreter stops the beats too
BEAT = 0.5  # seconds
LAST_BEAT = 0.002  # seconds between two looks for the farewell of the rank before
ABORT_WAIT = 5  # seconds
LOST = 3  # the exit status
ALIVE, DONE, GIVEN_UP = 1, 2, 3  # tags
_NOTHING = np.empty(0, np.uint8)
_active = threading.Lock()  # an inner job leaves it to the outer one


def _allowed_silence(comm: Any) -> float:
    """Rank 0's, since Open MPI does not pass the variable to other hosts."""
    text = comm.bcast(os.environ.get("SPCP_SILENCE", str(SILENCE)))
    if not text.replace(".", "", 1).isdigit():
        raise ValueError(f"SPCP_SILENCE must be a number of seconds, or 0 for no limit, not {text!r}")
    return float(text)


@cache
def _keyval() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval()


def _machines(comm: Any) -> list[str]:
    from mpi4py import MPI

    if comm.Get_attr(_keyval()) is None:
        comm.Set_attr(_keyval(), comm.allgather(MPI.Get_processor_name()))
    return comm.Get_attr(_keyval())


class _Heart(threading.Thread):
    def __init__(self, comm: Any, silence: float) -> None:
        super().__init__(name="splitspcp-heartbeat", daemon=True)
        self.machines, self.comm, self.silence = _machines(comm), comm.Dup(), silence
        self.before, self.after = ((comm.Get_rank() + step) % comm.Get_size() for step in (-1, 1))
        self.leaving, self.failed, self.requests = threading.Event(), False, list[Any]()

    def _send(self, tag: int) -> None:
        self.requests = [request for request in self.requests if not request.Test()]
        self.requests.append(self.comm.Isend(_NOTHING, self.after, tag))

    def _heard(self, tag: int) -> bool:
        found = False
        # A probe may only drive the transfer that the next one finds.
        while self.comm.Iprobe(self.before, tag) or self.comm.Iprobe(self.before, tag):
            self.comm.Recv(_NOTHING, self.before, tag)
            found = True
        return found

    def _give_up(self, why: str) -> None:
        print(
            f"spcp: error: rank {self.before} on {self.machines[self.before]} {why}, so the job ends. "
            "With a checkpoint, the same command resumes it",
            file=sys.stderr,
            flush=True,
        )
        self._abort()

    def _abort(self) -> None:
        """A launcher that has lost a host may not end all ranks, so the word goes round the ring too."""
        from mpi4py import MPI

        # These end the process, should the launcher be the one that is out of reach. Neither needs the GIL.
        # MPICH's launcher gives up a lost host only if a rank dies of a signal, which Windows cannot arrange.
        if alarm := getattr(signal, "alarm", None):
            alarm(ABORT_WAIT)
        faulthandler.dump_traceback_later(2 * ABORT_WAIT, file=os.open(os.devnull, os.O_WRONLY), exit=True)
        with suppress(MPI.Exception):
            self._send(GIVEN_UP)
            threading.Event().wait(2 * BEAT)  # the next rank must pass it on before the launcher ends this host
        self.comm.Abort(LOST)

    def _beat(self) -> None:
        """Silence is counted in beats, so that a job which was suspended as a whole goes on."""
        silent, watching, beating = 0.0, True, True
        while (beating or watching) and not (self.failed and not beating):
            if beating:
                beating = not self.leaving.wait(BEAT)
                self._send(ALIVE if beating else DONE)
            else:
                threading.Event().wait(LAST_BEAT)
            if self._heard(GIVEN_UP):
                self._abort()
            watching = watching and not self._heard(DONE)
            silent = 0.0 if self._heard(ALIVE) or not watching else silent + (BEAT if beating else LAST_BEAT)
            if silent > self.silence:
                self._give_up(f"has been silent for {self.silence:g} s (SPCP_SILENCE)")

    def run(self) -> None:
        from mpi4py import MPI

        try:
            self._beat()
        except MPI.Exception as error:
            self._give_up(f"or rank {self.after} cannot be reached ({error.Get_error_string().splitlines()[0]})")


@contextmanager
def beating(comm: Any) -> Iterator[None]:
    """Every rank must enter this. On one machine the launcher sees to a dead rank, and it does nothing."""
    if not hasattr(comm, "Get_rank") or not _active.acquire(blocking=False):
        yield
        return
    try:
        from mpi4py import MPI

        silence = _allowed_silence(comm)
        if not silence or MPI.Query_thread() < MPI.THREAD_MULTIPLE or len(set(_machines(comm))) == 1:
            yield
            return
        (heart := _Heart(comm, silence)).start()
        try:
            yield
        except BaseException:
            heart.failed = True  # the others may be waiting for this rank to end
            raise
        finally:
            heart.leaving.set()
            heart.join()
        heart.comm.Free()
    finally:
        _active.release()
