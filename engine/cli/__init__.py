"""The `spcp` command. Nothing heavy is imported until a command runs."""

import gc
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib import import_module, util
from typing import Any, cast

from ..data.places import explained, input_of, redacted
from .arguments import parser

EXPECTED = (ValueError, TypeError, OSError, MemoryError, ImportError, RuntimeError)
REMOTE = ("botocore", "aiobotocore", "aiohttp", "s3fs", "gcsfs", "adlfs", "fsspec")  # whose errors are expected too


def _defer_numpy_extras() -> None:
    """Importing SciPy touches every part of NumPy. These two, which nothing here uses, take a tenth of a small job."""
    import numpy

    for name in ("f2py", "testing"):
        spec = None if f"numpy.{name}" in sys.modules else util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = util.LazyLoader(spec.loader)
            sys.modules[spec.name] = vars(numpy)[name] = util.module_from_spec(spec)
            spec.loader.exec_module(vars(numpy)[name])


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0 if the output was written, 2 after an error, and 130 after Ctrl-C."""
    args = parser().parse_args(argv)
    args.comm = None
    _defer_numpy_extras()

    def say(text: str) -> None:
        if args.comm is None or args.comm.Get_rank() == 0:
            print(f"spcp: {redacted(text)}", file=sys.stderr)

    try:
        from ..runtimes.heartbeat import beating
        from ..runtimes.mpi import world

        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            args.comm = world(args.mpi)
            for flag in ("input", "data"):
                if isinstance(words := getattr(args, flag, None), list):
                    setattr(args, flag, input_of(words) if words else None)
            module, name = args.run.split(".")
            with beating(args.comm):
                return int(getattr(import_module(f".{module}", __name__), name)(args) or 0)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except Exception as error:
        if args.debug or not (isinstance(error, EXPECTED) or type(error).__module__.split(".")[0] in REMOTE):
            raise
        unnamed = "out of memory" if isinstance(error, MemoryError) else type(error).__name__
        say(f"error: {explained(error) or unnamed}")
        return 2


def program() -> int:
    """`main` as a process of its own. Collecting garbage among the libraries' objects, while they load and
    again at exit, would take a quarter of a small job's time."""
    gc.set_threshold(200_000, 10, 10)
    if not any("cuda" in word or "auto" in word or word == "doctor" for word in sys.argv):
        sys.modules.setdefault("cupy", cast(Any, None))  # or Zarr would load it, if it is installed
    cast(Any, sys.stdout).reconfigure(errors="backslashreplace")  # for a terminal that has only ASCII
    try:
        status = main()
    except Exception:  # Python would exit with 1, which is the status of an alarm
        traceback.print_exc()
        status = 2
    gc.freeze()
    return status
