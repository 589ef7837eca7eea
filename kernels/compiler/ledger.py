"""Whether a job waits for the compiler, or runs on NumPy and BLAS.

A job that would end before the compiler does goes without it, and notes in the cache how long that made it take. Once
such jobs have lost as much as compiling costs, the next one compiles. So at most twice the least time is ever spent.
"""

import os
from contextlib import suppress

CHOICES = "auto", "always", "never"
COMPILING = {"fit": 10.0, "decompose": 4.5, "judge": 1.0}  # seconds for each method's kernels, for one type of data
LOST = {"fit": 1.7e-7, "decompose": 1.7e-7, "judge": 4e-9}  # seconds of one core for each entry, without them


def policy() -> str:
    found = os.environ.get("SPLITSPCP_KERNELS") or "auto"
    if found not in CHOICES:
        raise ValueError(f"SPLITSPCP_KERNELS is {found!r}; choose from {', '.join(CHOICES)}")
    return found


def pays(method: str, dtype: str, entries_a_core: float, note: bool) -> bool:
    """Whether the kernels are at hand or worth compiling. One process on each machine is to `note` the outcome."""
    if policy() == "never":
        return False
    from .jit import cache_file

    lost, file = LOST[method] * entries_a_core, cache_file(f"{method}-{dtype}.lost")
    if file is None:  # nothing is kept, so each job must pay for its own
        return policy() == "always" or lost >= COMPILING[method]
    before = 0.0
    with suppress(OSError, ValueError):
        before = float(file.read_text())
    total = COMPILING[method] if policy() == "always" else before + lost
    if note and before < COMPILING[method]:
        with suppress(OSError):
            file.write_text(f"{total:.6f}")
    return total >= COMPILING[method]
