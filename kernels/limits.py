"""How many cores and how much memory this process may use."""

import math
import os
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def _cgroup_folders(name: str) -> list[Path]:
    """Those with this control file, among this process's cgroups and all their parents."""
    root = Path("/sys/fs/cgroup")
    try:
        entries = [line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return []
    own = [(controller, Path(path.lstrip("/"))) for _, controller, path in entries]
    folders = [root / controller / folder for controller, path in own for folder in (path, *path.parents)]
    return [folder for folder in folders if os.path.exists(folder / name)]


def _cgroup_values(*names: str) -> list[list[str]]:
    """The words of the named control files in each of those folders. They are read anew, as limits can change."""
    found = []
    for folder in _cgroup_folders(names[0]):
        with suppress(OSError):
            found.append(" ".join((folder / name).read_text() for name in names).split())
    return found


def cpu_set() -> list[int]:
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def cpu_allowance(sharers: int = 1) -> int:
    """Threads to use, given affinity, the cgroup quota and the number of ranks on the same cores."""
    cores = len(cpu_set())
    for quota, period in _cgroup_values("cpu.max") + _cgroup_values("cpu.cfs_quota_us", "cpu.cfs_period_us"):
        if quota.isdigit():
            cores = min(cores, math.ceil(int(quota) / int(period)))
    return max(1, cores // sharers)


def free_memory(sharers: int = 1, ceiling: int | None = None) -> int:
    """Bytes that this process can still allocate: its share of what is free, within its own `ceiling`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free = psutil.virtual_memory().available
    for (limit,) in _cgroup_values("memory.max") + _cgroup_values("memory.limit_in_bytes"):
        if limit.isdigit():
            free = min(free, int(limit) - used.rss + getattr(used, "shared", 0))
    free = min(free / sharers, (ceiling or math.inf) - used.rss)
    if hasattr(process, "rlimit"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            allowed = process.rlimit(kind)[0]
            if allowed != psutil.RLIM_INFINITY:
                free = min(free, allowed - taken)
    return max(0, int(free))


def format_bytes(count: float) -> str:
    power = min(5, int(math.log10(max(count, 1)) // 3))
    return f"{count / 1000**power:.1f} {('B', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"
