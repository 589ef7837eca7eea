"""A solver's whole state between two steps, from which it goes on as if it had never stopped.

A snapshot is a dict of numbers, lists, host arrays that all ranks share, `Sharded` arrays and further such dicts. It
holds no objects, so a checkpoint can store it without pickling, and deal its rows out to any number of ranks.
"""

from typing import Any, NamedTuple

from ..kernels.protocols import Array

Snapshot = dict[str, Any]


class Sharded(NamedTuple):
    """A matrix with a row for each of this rank's rows of X, on its device."""

    rows: Array


class Resumable:
    """For an object whose changing attributes are plain values. `STATE` names them."""

    STATE: tuple[str, ...] = ()

    def snapshot(self) -> Snapshot:
        return {name: getattr(self, name) for name in self.STATE}

    def restore(self, snapshot: Snapshot) -> None:
        for name in self.STATE:
            setattr(self, name, snapshot[name])


def snapshots(**parts: Resumable) -> Snapshot:
    return {name: part.snapshot() for name, part in parts.items()}


def restore(snapshot: Snapshot, **parts: Resumable) -> None:
    for name, part in parts.items():
        part.restore(snapshot[name])
