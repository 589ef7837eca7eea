"""A device array that refuses to mix with host arrays, and a log of every transfer and wait."""

import operator
import types

import numpy as np

transfers = []  # (kind, entries), where kind is "upload", "download" or "wait"
memory = {"free": 2**33}


def unwrap(value):
    if isinstance(value, ndarray):
        value._ready()
        return value._a
    if isinstance(value, np.ndarray):
        raise TypeError("a host array was mixed with device arrays")
    if isinstance(value, tuple | list):
        return type(value)(map(unwrap, value))
    return value


def wrap(value):
    if isinstance(value, tuple):
        return tuple(map(wrap, value))
    return ndarray(np.asarray(value)) if isinstance(value, np.ndarray | np.generic) else value


def on_device(function):
    return lambda *args, **options: wrap(function(*unwrap(args), **{k: unwrap(v) for k, v in options.items()}))


class ndarray:
    __array_ufunc__ = None  # NumPy's operators defer to ours, which refuse its arrays
    device = types.SimpleNamespace(id=0)
    in_flight = []  # (array, stream, position) of copies that the compute stream has not waited for

    def __init__(self, array):
        self._a = array

    def _ready(self):
        if any(np.may_share_memory(self._a, array) for array, _, _ in self.in_flight):
            raise RuntimeError("used before the compute stream waited for its copy")

    def __array__(self, *args, **options):
        raise TypeError("implicit conversion to a host array")

    @property
    def __cuda_array_interface__(self):
        return {**self._a.__array_interface__, "version": 3}

    def __len__(self):
        return len(self._a)

    def __getitem__(self, index):
        return wrap(self._a[unwrap(index)])

    def __setitem__(self, index, value):
        self._a[unwrap(index)] = unwrap(value)

    def get(self):
        transfers.append(("download", self._a.size))
        return unwrap(self).copy()

    def set(self, arr, stream=None):
        if (arr.dtype, arr.shape) != (self.dtype, self.shape) or not self.flags.c_contiguous:
            raise ValueError("set needs a contiguous array of the same type and shape")
        transfers.append(("upload", arr.size))
        self._a[...] = arr
        if stream is not None:
            if not getattr(arr, "pinned", False):
                raise ValueError("an asynchronous copy needs pinned memory")
            stream.position += 1
            self.in_flight.append((self._a, stream, stream.position))

    def __float__(self):
        return float(self.get().item())

    def __int__(self):
        return int(self.get().item())

    def __bool__(self):
        return bool(self.get())


def _in_place(name):
    def method(self, other):
        getattr(self._a, name)(unwrap(other))
        return self

    return method


for _name in ("shape", "size", "ndim", "dtype", "nbytes", "flags", "T", "real", "imag"):
    setattr(
        ndarray,
        _name,
        property(
            lambda self, name=_name: (
                wrap(getattr(self._a, name)) if name in ("T", "real", "imag") else getattr(self._a, name)
            )
        ),
    )
for _name in ("astype", "ravel", "reshape", "sum", "min", "max", "all", "any", "copy", "conj"):
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "matmul", "and", "or", "pow"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", on_device(getattr(np.ndarray, f"__r{_name}__")))
    setattr(ndarray, f"__i{_name}__", _in_place(f"__i{_name}__"))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(operator, _name)))
