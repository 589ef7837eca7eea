"""Scratch folders that are named after their process, so that those of a killed one can be found and removed."""

import os
import re
import shutil
import socket
import zlib
from pathlib import Path


def _machine() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def own_prefix(stem: str) -> str:
    """A random word and a suffix complete the name."""
    return f"{stem}.{_machine()}-{os.getpid()}-"


def discard_abandoned(folder: Path, stem: str, suffix: str) -> None:
    """Those with this stem and suffix whose process ran on this machine, and has ended."""
    import psutil

    pattern = re.compile(rf"{re.escape(stem)}\.{_machine()}-(\d+)-\w+\.{suffix}")
    for name in os.listdir(folder):
        if (match := pattern.fullmatch(name)) and not psutil.pid_exists(int(match[1])):
            shutil.rmtree(folder / name, ignore_errors=True)
