"""Time, traffic and memory, counted only while a solver works, and the ways to stop one that is out of time."""

import ctypes
import gc
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import numpy as np

from ...kernels.compiler.preparation import preparation, working_clock
from ...kernels.devices.cuda import Cuda
from ...model.comm import Communicator
from ...model.problem import Problem

PARTS = ("kernels", "svd", "qr", "communication")
SAMPLING, SLOWEST_SAMPLING = 0.01, 0.05  # seconds between two looks at the memory and the clock: at first, and later
OVERRUN, LEAST_GRACE = 0.4, 1.0  # a solver is given up this share of its limit late, or so many seconds if that is more


class OutOfTime(BaseException):
    """Ends a step that the time limit has overtaken. No `except Exception` in a solver holds it up."""


class TimedCommunicator(Communicator):
    """Each sum of a pass also says whether any rank is out of time, so that all leave the step together."""

    def __init__(self, comm: Communicator) -> None:
        super().__init__(comm.link)
        self.gpu_aware = comm.gpu_aware
        self.overdue: Callable[[], bool] = lambda: False

    def total(self, device: Any, *shares: Any) -> list[np.ndarray]:
        *sums, overdue = super().total(device, *shares, device.xp.full(1, float(self.overdue())))
        if overdue[0]:
            raise OutOfTime
        return sums


@contextmanager
def interrupted_after(seconds: float) -> Iterator[None]:
    """Raises OutOfTime in the block once its current array operation ends. It is for plain NumPy in one process."""
    thread, lock, inside = ctypes.c_ulong(threading.get_ident()), threading.Lock(), True

    def interrupt() -> None:
        with lock:
            if inside:
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(OutOfTime))

    timer = threading.Timer(min(max(seconds, 0), threading.TIMEOUT_MAX), interrupt)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        with lock:
            inside = False
        timer.cancel()


class Stopwatch:
    """`overran` is called, on another thread, if the solver goes on far past its `limit`."""

    def __init__(self, problem: Problem, limit: float, overran: Callable[[float], None] | None) -> None:
        import psutil

        gc.collect(1)
        with suppress(OSError, AttributeError, TypeError):
            ctypes.CDLL(None).malloc_trim(0)  # or the last solver's freed memory would hide this one's
        self.problem, self.process, self.limit, self.overran = problem, psutil.Process(), limit, overran
        self.spent: dict[str, float] = defaultdict(float)
        self.origin: float | None = None  # of the solver's own clock, while that runs
        self.floor = self.peak = self.process.memory_info().rss
        self.gpu = problem.device if isinstance(problem.device, Cuda) else None
        self.gpu_floor = self.gpu_peak = self.gpu.used_memory() if self.gpu else 0

    def left(self) -> float:
        """Seconds until the limit, on this rank. No time passes while the solver is being scored."""
        origin = self.origin
        return self.limit - (self.spent["seconds"] if origin is None else working_clock() - origin)

    def _readings(self) -> dict[str, float]:
        problem, meter = self.problem, self.problem.comm.meter
        readings = {part: meter.seconds[part] for part in PARTS}
        readings["kernels"] += sum(device.seconds for device in {problem.device, problem.host}) - preparation.seconds()
        counts = {"bytes": meter.bytes_sent, "rounds": meter.rounds, "passes": problem.shard.passes}
        return {**readings, **counts, "alone": meter.alone, "seconds": working_clock()}

    def _note_gpu(self, used: int) -> None:
        self.gpu_peak = max(self.gpu_peak, used)

    def _sample(self, done: threading.Event) -> None:
        finished = False
        while not finished:
            finished = done.wait(min(SLOWEST_SAMPLING, max(SAMPLING, (self.limit - self.left()) / 10)))
            self.peak = max(self.peak, self.process.memory_info().rss)
            if self.overran and not finished and -self.left() > max(OVERRUN * self.limit, LEAST_GRACE):
                overran, self.overran = self.overran, None
                overran(self.limit - self.left())

    @contextmanager
    def running(self) -> Iterator[None]:
        """The ranks start together, and the clock stops when the last has finished."""
        done, neutral = threading.Event(), Communicator(self.problem.comm.link)
        sampler = threading.Thread(target=self._sample, args=(done,), daemon=True)
        sampler.start()
        try:
            neutral.allreduce([0])
            before = self._readings()
            self.origin = before["seconds"] - self.spent["seconds"]
            with self.gpu.watching_memory(self._note_gpu) if self.gpu else nullcontext():
                yield
            self.problem.device.download(self.problem.xp.zeros(1))  # a GPU's queue must drain
            for name, value in self._readings().items():
                self.spent[name] += value - before[name]
            slowest = float(neutral.allreduce([self.spent["seconds"]], np.maximum)[0])
            self.spent["communication"] += slowest - self.spent["seconds"]  # this rank has waited for that one
            self.spent["seconds"] = slowest
        finally:
            self.origin = None
            done.set()
            sampler.join()

    def costs(self) -> dict[str, Any]:
        """So far, over all ranks. The time split is their mean."""
        comm = self.problem.comm
        own = self.spent, self.peak - self.floor, self.gpu_peak - self.gpu_floor
        spent, on_hosts, on_gpus = zip(*comm.gather(own), strict=True)
        first, seconds = spent[0], spent[0]["seconds"]
        split = {part: max(0.0, sum(rank[part] for rank in spent) / comm.size) for part in PARTS}
        # Loading kernels was taken off the first part, though some of it may have fallen in the others.
        excess = max(1.0, sum(split.values()) / seconds) if seconds else 1.0
        split = {part: value / excess for part, value in split.items()}
        return {
            "seconds": seconds,
            "time_split": {**split, "other": max(0.0, seconds - sum(split.values()))},
            "serial_seconds": min(seconds, first["alone"]),
            "passes": int(first["passes"]),
            "bytes_sent": int(sum(rank["bytes"] for rank in spent)),
            "rounds": int(max(rank["rounds"] for rank in spent)),
            "peak_memory": sum(on_hosts) + sum(on_gpus),
            "peak_gpu_memory": sum(on_gpus),
        }
