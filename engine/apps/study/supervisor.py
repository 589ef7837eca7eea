"""Starts each launch, records its runs as they end, and starts it again after a run that has brought it down."""

import json
import pickle
import queue
import subprocess
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from itertools import groupby
from pathlib import Path
from typing import IO, Any

from ...formats.leftovers import discard_abandoned, own_prefix
from ...formats.signals import held_back
from .child import PREFIX
from .launcher import command, environment
from .plan import Launch, Plan, Run
from .program import Event, Order
from .records import FAILED, OVERRAN, Records

# Ranks report an overrun themselves. This is for those that cannot, and allows for loading, a reference and scoring.
SILENCE, SILENT_LIMITS = 900.0, 40  # seconds, and time limits
TERM_WAIT, EXIT_WAIT = 3.0, 20.0  # seconds for processes to end: when told to, and when they have finished
DEATHS = 2  # of a launch, before a run is blamed. A signal that is meant for the whole job may reach the ranks first
LOG_END = 2000  # bytes


def _read_events(stream: IO[str], events: "queue.SimpleQueue[Event | None]") -> None:
    with stream, suppress(ValueError):  # a line that a death has cut short
        for line in stream:
            if PREFIX in line:
                events.put(json.loads(line.partition(PREFIX)[2]))
    events.put(None)


def _end(process: subprocess.Popen[str], patience: float) -> None:
    """With all that it has started here. A launcher ends its ranks on other hosts when it is told to end."""
    import psutil

    with suppress(subprocess.TimeoutExpired):
        process.wait(patience)
    if process.poll() is None:
        family = []
        with suppress(psutil.Error):
            family = psutil.Process(process.pid).children(recursive=True)
        process.terminate()
        with suppress(subprocess.TimeoutExpired):
            process.wait(TERM_WAIT)
        process.kill()
        for member in family:
            with suppress(psutil.Error):
                member.kill()
        process.wait()
    assert process.stdin
    process.stdin.close()


class Supervisor:
    def __init__(self, plan: Plan, records: Records, cluster: dict[str, Any], recorded: Callable[[Run], None]) -> None:
        self.plan, self.records, self.cluster, self.recorded = plan, records, cluster, recorded
        self.deaths = Counter[str]()
        self.so_far: dict[str, dict[str, Any]] = {}  # what runs have reached, in case they then fail

    def _record(self, run: Run, record: dict[str, Any]) -> None:
        if run.id not in self.records.runs:
            with held_back():
                self.records.add(run.id, {"keys": run.keys(), **self.so_far.pop(run.id, {}), **record})
            self.recorded(run)

    def _events(self, order: Order, log: Path) -> Iterator[Event]:
        """Of one launch. The last says `died`, unless the caller has seen enough before."""
        # It lies in the study's folder, which the first rank of a cluster can read too.
        discard_abandoned(self.records.folder, ".order", "partial")
        folder = self.records.folder / f".{own_prefix('order')}{uuid.uuid4().hex[:8]}.partial"
        folder.mkdir(mode=0o700)
        (file := folder.resolve() / "order").write_bytes(pickle.dumps(order))
        silence = SILENCE + SILENT_LIMITS * max(run.time_limit for run in order.runs)
        events: queue.SimpleQueue[Event | None] = queue.SimpleQueue()
        with log.open("a") as errors:
            pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": errors}
            words, variables = command(order.launch, self.plan.launcher, file), environment(order.launch)
            # In a session of its own, so that Ctrl-C reaches only the study.
            process = subprocess.Popen(words, env=variables, errors="replace", start_new_session=True, **pipes)
        threading.Thread(target=_read_events, args=(process.stdout, events), daemon=True).start()
        started = False  # until then it may wait in a queue, for however long
        try:
            while event := events.get(timeout=silence if started else None):
                started = True
                yield event
            _end(process, TERM_WAIT)
            status = process.returncode
            yield {"died": f"its processes ended with {f'signal {-status}' if status < 0 else f'status {status}'}"}
        except queue.Empty:
            yield {"failed": f"its processes were silent for {silence:.0f} s", "fatal": True}
        finally:
            finished = all("time_split" in self.records.runs.get(run.id, {}) for run in order.runs)
            _end(process, EXIT_WAIT if finished else 0)
            file.unlink()
            folder.rmdir()

    def _blame(self, runs: list[Run], cause: str, log: Path) -> None:
        for run in runs:
            self._record(run, {"ended": FAILED, "message": cause, "log": f"logs/{log.name}"})

    def _launch(self, launch: Launch, runs: list[Run]) -> None:
        """It ends with at least one more run recorded, or one more death counted."""
        known = {name: facts for name in {run.reference_id for run in runs} if (facts := self.records.reference(name))}
        by_id, in_hand, started = {run.id: run for run in runs}, runs, False
        log = self.records.folder / "logs" / f"{'-'.join(map(str, launch))}-{runs[0].id[:8]}.log"
        log.parent.mkdir(exist_ok=True)
        with closing(self._events(Order(launch, runs, known, self.cluster), log)) as events:  # type: ignore[type-var]
            for event in events:
                left = self._left(runs)
                if "working_on" in event:
                    in_hand, started = [by_id[run] for run in event["working_on"]], True
                elif "reference" in event:
                    self.records.add_reference(event["reference"], event["facts"])
                elif "so_far" in event:
                    self.so_far[event["so_far"]] = event["record"]
                elif "run" in event:
                    self._record(by_id[event["run"]], event["record"])
                elif "overran" in event:
                    cause = "it did not stop at its time limit, so its processes were ended"
                    self._record(
                        by_id[event["overran"]], {"ended": OVERRAN, "seconds": event["seconds"], "message": cause}
                    )
                    break
                elif "failed" in event:
                    self._blame(self._left(in_hand) or left[:1], event["failed"], log)
                    if event.get("fatal"):
                        break
                elif left:
                    self._died(left if not started else left[:1], event["died"], log)
        if log.exists() and not log.stat().st_size:
            log.unlink()

    def _died(self, suspects: list[Run], cause: str, log: Path) -> None:
        time.sleep(0.5)  # for a signal that is on its way to this process too
        self.deaths[suspects[0].id] += 1
        if self.deaths[suspects[0].id] >= DEATHS:
            lines = [line for line in log.read_bytes()[-LOG_END:].decode(errors="replace").splitlines() if line.strip()]
            self._blame(suspects, cause + (f": {lines[-1].strip()}" if lines else "; was it out of memory?"), log)

    def _left(self, runs: list[Run]) -> list[Run]:
        return [run for run in runs if run.id not in self.records.runs]

    def run(self, runs: list[Run]) -> None:
        for launch, group in groupby(runs, lambda run: run.launch):
            wanted = list(group)
            while left := self._left(wanted):
                # After a death the suspect runs alone, as the last events before a death may be lost with it.
                self._launch(launch, left[:1] if self.deaths[left[0].id] else left)
