"""A remote file that is read in place, with few requests and few bytes beyond those that are wanted."""

import io
import threading
from collections import OrderedDict
from functools import lru_cache
from typing import Any

from ..data.places import Url
from .finalisers import pause_collector_during_hdf5_call

BLOCK = 1 << 14  # bytes. HDF5 scatters its metadata over the file in pieces of this size or less
KEPT_BLOCKS = 2048
LONGEST_AHEAD = 256  # blocks. A request for this many takes about as long to begin as to arrive
AHEAD_SHARE = 0.25  # of a run of reads so far is fetched ahead, so that at most this share is fetched in vain
SKIPPED = 4  # blocks. A run goes on over a hole up to this size, which is quicker to read than to ask around
OPEN_FILES = 4  # whose blocks a process keeps


class _Blocks:
    """What has been fetched of one version of a file. All its readers in this process share that."""

    def __init__(self, url: Url, size: int) -> None:
        self.url, self.size, self.count = url, size, -(-size // BLOCK)
        self.kept: OrderedDict[int, bytes] = OrderedDict()
        self.run = range(0)  # the blocks of the latest run of reads
        self.lock = threading.Lock()

    def _fetched(self, start: int, end: int) -> bytes:
        pause_collector_during_hdf5_call()
        content = self.url.read_range(start, end)
        if len(content) != min(end, self.size) - start:
            raise OSError("it changed while it was being read, or its server cut an answer short")
        return content

    def _fetch(self, first: int, end: int) -> None:
        """At least these blocks."""
        if 0 <= first - self.run.stop <= SKIPPED:
            ahead = min(int(AHEAD_SHARE * len(self.run)), LONGEST_AHEAD)
            end = min(max(end, first + ahead), self.count)
            self.run = range(self.run.start, end)
        elif end - first > 1 or len(self.run) <= SKIPPED:  # a look at metadata does not end a run
            self.run = range(first, end)
        else:
            self.run = range((self.run.start + self.run.stop) // 2, self.run.stop)
        content = self._fetched(first * BLOCK, end * BLOCK)
        for offset in range(0, len(content), BLOCK):
            self.kept[first + offset // BLOCK] = content[offset : offset + BLOCK]

    def read(self, start: int, length: int) -> bytes:
        end = min(start + length, self.size)
        blocks = range(start // BLOCK, -(-end // BLOCK))
        if end <= start:
            return b""
        if len(blocks) > LONGEST_AHEAD:
            return self._fetched(start, end)
        with self.lock:
            if missing := [block for block in blocks if block not in self.kept]:
                self._fetch(missing[0], missing[-1] + 1)
            for block in blocks:
                self.kept.move_to_end(block)
            content = b"".join(self.kept[block] for block in blocks)
            while len(self.kept) > KEPT_BLOCKS:
                self.kept.popitem(last=False)
        return content[start % BLOCK :][: end - start]


@lru_cache(OPEN_FILES)
def _blocks(url: Url, size: int, version: str) -> _Blocks:
    return _Blocks(url, size)


class RemoteFile(io.RawIOBase):
    def __init__(self, url: Url, about: dict[str, Any]) -> None:
        """`about` is what `url.info()` gave."""
        self.blocks, self.position = _blocks(url, about["size"], str(about)), 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self.position = offset + {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.blocks.size}[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        content = self.blocks.read(self.position, len(target))
        target[: len(content)] = content
        self.position += len(content)
        return len(content)
