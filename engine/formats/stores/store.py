"""Reading an answer's Zarr store: named arrays, and facts in the attributes. docs/formats.md describes each kind."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from ...data.places import Place, Url, on_each, place_of
from ..chunks import cut_chunks
from ..remote import kind_in_place, zarr_store
from .attributes import check_attributes

KEPT_CHUNKS = 3  # of an array, from its last read


def _chunks_present(place: Place, array: Any) -> int:
    if isinstance(place, Path) or not place.is_web:
        return int(array.nchunks_initialized)
    keys = map(array.metadata.encode_chunk_key, np.ndindex(array.cdata_shape))  # a web server may list no folders
    return sum(on_each(place, lambda key: (place / key).is_file(), keys))


def checked_array(folder: Place, name: str, why: str) -> Any:
    import zarr

    try:
        array = zarr.open_array(zarr_store(folder / name), mode="r", zarr_format=3)
    except (OSError, ValueError) as error:
        raise OSError(f"{why}: the array {name} is missing") from error
    missing = array.size and array.nchunks - _chunks_present(folder / name, array)
    if missing:
        raise OSError(f"{why}: {missing} of the {array.nchunks} chunks of {name} are missing")
    return array


def _values(store: Place, name: str, array: Any, index: Any) -> np.ndarray:
    try:
        return array[index]
    except (ValueError, RuntimeError) as error:
        cause = "it fails its checksum" if "checksum" in str(error) else error
        raise OSError(f"{store} is damaged: a chunk of {name} cannot be read, as {cause}") from error


class Store:
    """A saved answer, open for reading."""

    def __init__(self, path: str | os.PathLike[str] | Url) -> None:
        self.path = place_of(path).resolve()
        self.attributes = self._attributes()
        self.kind = self.attributes["format"]

    def _attributes(self) -> dict[str, Any]:
        import zarr

        if isinstance(self.path, Path) and not self.path.exists():
            raise FileNotFoundError(f"{self.path} does not exist")
        try:
            group = zarr.open_group(zarr_store(self.path), mode="r", use_consolidated=False, zarr_format=3)
            found: dict[str, Any] = dict(group.attrs)
        except Exception as error:  # each remote file system has errors of its own
            if isinstance(self.path, Url):
                kind_in_place(self.path)  # it names the cause, if the store is absent, unfinished or out of reach
                raise ValueError(f"{self.path} is not a splitspcp result") from None
            raise ValueError(f"{self.path} is not a splitspcp result") from error
        check_attributes(self.path, found)
        return found

    def _array(self, name: str) -> Any:
        array = checked_array(self.path, name, f"{self.path} is damaged")
        if isinstance(self.path, Path) and (cut := cut_chunks(self.path / name, array)):
            raise OSError(f"{self.path} is damaged: {len(cut)} of the {array.nchunks} chunks of {name} are cut short")
        return array

    def whole(self, name: str) -> np.ndarray:
        array = self._array(name)
        return _values(self.path, name, array, ...) if array.size else np.zeros(array.shape, array.dtype)

    def scattered(self, name: str, n: int, rows: slice = slice(None)) -> Any:
        from scipy.sparse import csr_array

        starts = np.append(0, np.cumsum(self.whole(f"{name}_counts")))
        lo, hi, _ = rows.indices(len(starts) - 1)
        span = slice(int(starts[lo]), int(starts[hi]))
        values, columns = (self.lazy(f"{name}_{part}")[span] for part in ("values", "columns"))
        return csr_array((values, columns, starts[lo : hi + 1] - starts[lo]), (hi - lo, n))

    def lazy(self, name: str) -> "Lazy":
        return Lazy(self, name, self._array(name))

    def is_at(self, path: Place) -> bool:
        """Whether this very store stands there now, and no later one."""
        try:
            return bool(Store(path).attributes["id"] == self.attributes["id"])
        except (OSError, ValueError):
            return False

    def check_unchanged(self) -> None:
        if self._attributes()["id"] != self.attributes["id"]:
            raise OSError(f"{self.path} has been replaced since it was loaded; load it again")


class Lazy:
    """An array of a store, read when it is sliced. Runs of rows that follow one another decode no chunk twice."""

    def __init__(self, store: Store, name: str, array: Any) -> None:
        self.store, self.name, self.array = store, name, array
        self.shape, self.dtype = array.shape, array.dtype
        self._kept = 0, np.empty((0, *self.shape[1:]), self.dtype)  # the first row of the last chunks, and their values

    def _fetched(self, index: Any) -> np.ndarray:
        """The check follows the read, so that it covers all of it. It costs a request in an object store."""
        try:
            return _values(self.store.path, self.name, self.array, index)
        finally:
            self.store.check_unchanged()

    def __getitem__(self, index: Any) -> np.ndarray:
        (rows, *rest), height = index if isinstance(index, tuple) else (index,), self.array.chunks[0]
        lo, hi, step = rows.indices(self.shape[0]) if isinstance(rows, slice) else (0, 0, 1)
        if hi <= lo or step != 1 or hi - lo == self.shape[0]:
            return self._fetched(index)
        first, end, (start, kept) = lo - lo % height, min(hi + -hi % height, self.shape[0]), self._kept
        values = kept[first - start : end - start] if first >= start else kept[:0]
        if first + len(values) < end:
            more = self._fetched(slice(first + len(values), end))
            values = np.concatenate([values, more]) if len(values) else more
            dropped = max(0, -(-len(values) // height) - KEPT_CHUNKS) * height
            self._kept = first + dropped, values[dropped:].copy() if dropped else values
        return values[lo - first : hi - first, *rest].copy()
