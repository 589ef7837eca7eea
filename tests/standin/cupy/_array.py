"""A device array that refuses to mix with host arrays, and a log of every transfer, wait and launch."""

import contextlib
import operator
import weakref

import numpy as np

from ._contexts import MemoryHook, contexts, memory

transfers = []  # (kind, entries), where kind is "upload", "download" or "wait"
launches = []  # the name of each call that would put work on the GPU's queue, copies too
namespace = {}  # the functions that NumPy may hand over, as it does to CuPy
_counted = set()  # the ids of the host arrays that stand for allocations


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


def _owner(array):
    return _owner(array.base) if isinstance(array.base, np.ndarray) else array


def on_device(function):
    """A call is a launch unless it gives a view. Joining arrays takes one for each."""

    def call(*args, **options):
        args, options = unwrap(args), {k: unwrap(v) for k, v in options.items()}
        value, name = function(*args, **options), function.__name__
        arrays = isinstance(value, np.ndarray) and args and isinstance(args[0], np.ndarray)
        if not (arrays and _owner(value) is _owner(args[0]) and "out" not in options):
            launches.extend([name] * (len(args[0]) if name in ("concatenate", "stack") else 1))
        return wrap(value)

    return call


def _free(identity, size):
    _counted.discard(identity)
    memory["used"] -= size


def _allocate(owner):
    if memory["used"] + owner.nbytes > memory["size"]:
        raise MemoryError("the stand-in's GPU is out of memory")
    _counted.add(id(owner))
    memory["used"] += owner.nbytes
    for hook in MemoryHook.active:
        hook.malloc_postprocess(mem_size=owner.nbytes)
    weakref.finalize(owner, _free, id(owner), owner.nbytes)


class _Place(contextlib.nullcontext):
    id = 0


class ndarray:
    device = _Place()
    in_flight = []  # (array, stream, position) of copies that the compute stream has not waited for

    def __array_ufunc__(self, ufunc, method, *args, **options):
        return self.__array_function__(ufunc, (), args, options) if method == "__call__" else NotImplemented

    def __array_function__(self, function, types, args, options):
        if function.__name__ not in namespace:
            raise TypeError(f"the stand-in has no {function.__name__}")
        return namespace[function.__name__](*args, **options)

    def __init__(self, array):
        self._a = array
        contexts.open(contexts.current or 0)
        if id(owner := _owner(array)) not in _counted:
            _allocate(owner)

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

    def __iter__(self):
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index):
        if any(isinstance(part, ndarray | list) for part in (index if isinstance(index, tuple) else (index,))):
            launches.append("take")
        return wrap(self._a[unwrap(index)])

    def __setitem__(self, index, value):
        launches.append("assign")
        self._a[unwrap(index)] = unwrap(value)

    def get(self):
        transfers.append(("download", self._a.size))
        return unwrap(self).copy()

    def set(self, arr, stream=None):
        if (arr.dtype, arr.shape) != (self.dtype, self.shape) or not self.flags.c_contiguous:
            raise ValueError("set needs a contiguous array of the same type and shape")
        transfers.append(("upload", arr.size))
        launches.append("upload")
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
        launches.append(name)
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
for _name in ("astype", "view", "transpose", "ravel", "reshape", "sum", "min", "max", "all", "any", "copy", "conj"):
    setattr(ndarray, _name, on_device(getattr(np.ndarray, _name)))
for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "matmul", "and", "or", "pow"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", on_device(getattr(np.ndarray, f"__r{_name}__")))
    setattr(ndarray, f"__i{_name}__", _in_place(f"__i{_name}__"))
for _name in ("lt", "le", "gt", "ge", "eq", "ne", "neg", "abs", "invert"):
    setattr(ndarray, f"__{_name}__", on_device(getattr(operator, _name)))
