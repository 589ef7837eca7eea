"""Which GPUs a process has opened, and their memory. As in CUDA 12, making a device the current one opens it."""

import os
import threading
from pathlib import Path

memory = {"size": 2**33, "used": 0}  # in bytes


class MemoryHook:
    active = []

    def __enter__(self):
        self.active.append(self)

    def __exit__(self, *_):
        self.active.remove(self)


class _Contexts(threading.local):
    current = None  # this thread's device
    opened = set()  # by this process

    def open(self, index):
        if index not in self.opened and (folder := os.environ.get("STANDIN_EXCLUSIVE")):
            try:
                Path(folder, str(index)).touch(exist_ok=False)
            except FileExistsError:
                raise RuntimeError("cudaErrorDevicesUnavailable: the GPU is busy") from None
        self.opened.add(index)
        self.current = index


contexts = _Contexts()


class Device:
    def __init__(self, index):
        assert index < int(os.environ.get("STANDIN_GPUS", 1))
        self.pci_bus_id = f"0000:{int(os.environ.get('STANDIN_BUS', 0)) + index:02x}:00.0"
        self.id, self.compute_capability, self.before = index, "0", []
        self.attributes = {"MultiProcessorCount": 1}

    def use(self):
        contexts.open(self.id)

    def __enter__(self):
        self.before.append(contexts.current or 0)
        self.use()

    def __exit__(self, *_):
        contexts.open(self.before.pop())

    @property
    def mem_info(self):
        return memory["size"] - memory["used"], memory["size"]
