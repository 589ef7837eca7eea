"""The cost model that carries a measured run on to more ranks.

    T(p) = serial + shared·(the share of the rows on a rank) + log₂p·(rounds·latency + bytes / bandwidth)

`serial` is what rank 0 does alone. The rounds and the bytes are those of one level of the tree, which do not grow with
the rows. The latency and the bandwidth are those that the launch measured. Nothing in it slows a crowded network.
"""

import math

import numpy as np
import pandas as pd

MOST_RANKS = 1024


def _levels(ranks: float) -> int:
    return math.ceil(math.log2(ranks))


def projected(runs: pd.DataFrame, weak: bool) -> tuple[np.ndarray, np.ndarray] | None:
    """Ranks and seconds, from the widest of one solver's runs that had a core for each rank. None without one."""
    done = runs[runs.seconds.notna()]
    sound, talking = done[~done.oversubscribed], done[done.ranks > 1]
    if sound.empty or talking.empty or (runs.qr == "gather").any():  # a gather sends the rows themselves
        return None
    first = int(sound.ranks.max())
    if first >= MOST_RANKS:
        return None
    base = sound[sound.ranks == first][["seconds", "serial_seconds"]].median()
    width = first if first > 1 else int(talking.ranks.min())
    traffic = talking[talking.ranks == width][["rounds", "bytes", "latency", "bandwidth"]].median()
    level = traffic.rounds / _levels(width) * traffic.latency + traffic.bytes / (width - 1) / traffic.bandwidth
    ranks = np.array([first, *(2**power for power in range(first.bit_length(), MOST_RANKS.bit_length()))])
    on_the_network = level * np.array([_levels(count) for count in ranks])
    shared = max(0.0, base.seconds - base.serial_seconds - on_the_network[0])
    fewest = int(sound.ranks.min())
    if fewest < first and not weak:  # no more divides than the measurements have shown to
        gain = sound.seconds[sound.ranks == fewest].median() - base.seconds + level * (_levels(first) - _levels(fewest))
        shared = min(shared, max(0.0, gain / (first / fewest - 1)))
    change = on_the_network - on_the_network[0] + (0 if weak else shared * (first / ranks - 1))
    return ranks, base.seconds + change
