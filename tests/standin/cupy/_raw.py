"""RawModule on the host: g++ builds the CUDA source, and each launch is checked against its signature."""

import ctypes
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from ._array import launches, ndarray, unwrap

TYPES = {
    "unsigned char": "u1",
    "short": "i2",
    "unsigned short": "u2",
    "float": "f4",
    "double": "f8",
    "bool": "?",
    "Index": "i8",
}


class RawModule:
    def __init__(self, *, code):
        macros = dict(re.findall(r"#define (\w+) (.+)", code))
        self.block, self.signatures, launchers = int(macros["BLOCK"]), {}, []
        for name, parameters in re.findall(r'extern "C" __global__ void (\w+)\(([^)]*)\)', code):
            kinds = [" ".join(p.split()[:-1]).removeprefix("const ") for p in parameters.split(",")]
            self.signatures[name] = [(np.dtype(TYPES[macros.get(k.strip("*"), k.strip("*"))]), "*" in k) for k in kinds]
            arguments = ", ".join(f"*({kind}*)args[{i}]" for i, kind in enumerate(kinds))
            launchers.append(
                f'extern "C" int launch_{name}(unsigned blocks, unsigned threads, void** args) '
                f"{{ return run_grid(blocks, threads, [=] {{ {name}({arguments}); }}); }}"
            )
        text = "\n".join([Path(__file__).with_name("shim.h").read_text(), code, *launchers])
        with tempfile.TemporaryDirectory() as scratch:
            built = Path(os.environ.get("STANDIN_CACHE", scratch)) / f"{hashlib.sha1(text.encode()).hexdigest()}.so"
            if not built.exists():
                own = built.with_suffix(f".{os.getpid()}")
                subprocess.run(
                    ["g++", "-O1", "-shared", "-fPIC", "-xc++", "-", "-o", own], input=text, text=True, check=True
                )
                own.replace(built)
            self.library = ctypes.CDLL(str(built))

    def get_function(self, name):
        def launch(grid, block, args):
            assert block == (self.block,) and grid[0] > 0
            launches.append(name)
            cells = []
            for arg, (dtype, pointer) in zip(args, self.signatures[name], strict=True):
                if not isinstance(arg, ndarray if pointer else np.generic) or arg.dtype != dtype:
                    raise TypeError(f"{name} wants {dtype}{'*' * pointer}, not {type(arg)} {getattr(arg, 'dtype', '')}")
                if not arg.flags.c_contiguous:
                    raise ValueError(f"{name} got an array that is not contiguous")
                cells.append(np.array(unwrap(arg).ctypes.data, np.uintp) if pointer else np.array(arg))
            addresses = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
            if getattr(self.library, f"launch_{name}")(grid[0], block[0], addresses):
                raise RuntimeError(f"the threads of {name} disagree about a barrier")

        return launch
