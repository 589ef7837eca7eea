"""Whether an output is this very command's own, left unfinished by a limit or by Ctrl-C."""

import hashlib
from argparse import Namespace
from contextlib import suppress

from ..data.unwrapping import origins_of
from ..formats.stores.store import Store

UNFINISHED = "max_iter", "time_limit", "interrupted"
_FILES = "input", "mask", "groups", "warm_start"
_OF_THE_READING = "variable", "sep", "decimal", "encoding", "header", "missing", "label_columns", "axis", "unstored"
_OF_THE_SOLVE = "lam_l", "lam_s", "penalty", "solver", "tol", "rank", "max_rank", "seed", "init"


def command_hash(args: Namespace) -> str:
    """Of `spcp decompose`. Its limits and where it runs do not count. Files count by their size and their time."""
    files = [(getattr(args, name) is None, origins_of(getattr(args, name))) for name in _FILES]
    flags = [getattr(args, name) for name in (*_OF_THE_READING, *_OF_THE_SOLVE)]
    return hashlib.sha1(repr((files, flags)).encode()).hexdigest()[:16]


def is_own_unfinished(args: Namespace) -> bool:
    with suppress(OSError, ValueError):  # there is no output, or it is no store
        facts = Store(args.output).attributes.get("result", {})
        return facts.get("status") in UNFINISHED and facts.get("command_hash") == args.command_hash
    return False
