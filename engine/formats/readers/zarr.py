"""Zarr 2 and 3: bare arrays, or variables in xarray's conventions."""

import base64
import posixpath
import struct
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...data.cautions import ignoring
from ...data.places import Place, Url, on_each
from ..chunks import cut_chunks
from ..errors import OnDisk
from ..kinds import ZARR_MARKERS
from ..remote import is_zarr, zarr_store
from . import cf_labels, single_cell
from .cf import decoded
from .cf_labels import Group, Stored
from .entry import Entries, Entry, Opened, bare


def _dims(array: Any) -> tuple[str, ...] | None:
    names = array.attrs.get("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    return tuple(names or ()) if not array.ndim or (names and None not in names) else None


def _attributes(array: Any) -> dict[str, Any]:
    """With the fill value where xarray finds it: Zarr 2's own, or in Zarr 3 an attribute, in base 64 for a float."""
    found = {name: value for name, value in array.attrs.items() if name != "_ARRAY_DIMENSIONS"}
    if array.metadata.zarr_format == 2 and _dims(array) is not None and array.metadata.fill_value is not None:
        found["_FillValue"] = array.metadata.fill_value
    elif isinstance(fill := found.get("_FillValue"), str) and array.dtype.kind == "f" and fill.endswith("="):
        found["_FillValue"] = struct.unpack("<d", base64.b64decode(fill))[0]
    return found


def _verify(root: Place, name: str, array: Any) -> None:
    """An object store never holds part of a chunk."""
    if isinstance(root, Url):
        return
    for chunk in cut_chunks(root / name, array)[:1]:
        raise ValueError(f"{root / name} is damaged: its chunk {chunk.relative_to(root / name)} is cut short")


class _Checked:
    """A coordinate, whose chunks are looked over when it is read."""

    def __init__(self, root: Place, name: str, array: Any) -> None:
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.verify = partial(_verify, root, name, array)

    def __getitem__(self, index: Any) -> np.ndarray:
        self.verify()
        return self.array[index]


class _Nodes(dict[str, Any]):
    """A store's arrays and groups by their paths, each opened when it is first asked for.

    Each is read from its own metadata, since the consolidated copy is stale once an array has grown.
    """

    def __init__(self, root: Place) -> None:
        self.root = root

    def __missing__(self, name: str) -> Any:
        import zarr

        if ".." in name.split("/") or not is_zarr(self.root / name):
            raise KeyError(name)
        node = self[name] = zarr.open(zarr_store(self.root / name), mode="r", use_consolidated=False)
        return node

    def _consolidated(self) -> list[str]:
        """The paths in the root's consolidated metadata, for a server that lists no folders."""
        import zarr

        with ignoring(".*"):
            group = zarr.open_group(zarr_store(self.root), mode="r")
        if group.metadata.consolidated_metadata is None:
            raise ValueError(
                f"the server of {self.root} lists no folders, and the store has no consolidated metadata; "
                "give the URL of the variable itself, or run zarr.consolidate_metadata on the store"
            )
        return list(group.metadata.consolidated_metadata.flattened_metadata)

    def _children(self, name: str) -> list[str]:
        """Zarr's own listing warns of every file that it does not know."""
        try:
            paths = [posixpath.join(name, child.name) for child in (self.root / name).iterdir()]
        except (FileNotFoundError, PermissionError):
            paths = []
        if not paths and isinstance(self.root, Url):  # a web server may also hide the files that begin with a dot
            paths = self._consolidated() if not name or not (self.root / name).info() else []
        return sorted(p for p in paths if posixpath.dirname(p) == name and posixpath.basename(p) not in ZARR_MARKERS)

    def names(self, group: str) -> list[str]:
        """Those in a group, or none if they cannot be listed."""
        try:
            return [posixpath.basename(path) for path in self._children(group)]
        except ValueError:
            return []

    def _below(self, name: str) -> dict[str, Any]:
        import zarr

        # Most are arrays in the root's format, which takes far fewer requests to confirm than to find out.
        with suppress(OSError, ValueError, KeyError):
            version = self[""].metadata.zarr_format
            self[name] = zarr.open_array(zarr_store(self.root / name), mode="r", zarr_format=version)
        try:
            return self.tree(name)
        except KeyError:  # some other file or folder
            return {}

    def tree(self, name: str) -> dict[str, Any]:
        """The node of this path and all below it."""
        found = {name: self[name]}
        for branch in () if hasattr(self[name], "shape") else on_each(self.root, self._below, self._children(name)):
            found |= branch
        return found


class _Variables(dict[str, Stored]):
    """Those of a group that have named dimensions. They are looked up by name, which needs no listing."""

    def __init__(self, root: Place, nodes: dict[str, Any], wanted: str, group: str) -> None:
        self.root, self.nodes, self.wanted, self.group = root, nodes, wanted, group

    def __missing__(self, name: str) -> Stored:
        path = posixpath.join(self.group, name)
        array = self.nodes[path]
        if not hasattr(array, "shape") or (dims := _dims(array)) is None:
            raise KeyError(name)
        return Stored(array if path == self.wanted else _Checked(self.root, path, array), dims, _attributes(array))


def _opened(root: Place, nodes: dict[str, Any], name: str) -> Opened:
    def group(path: str) -> Group:
        return Group(_Variables(root, nodes, name, path), dict(nodes[path].attrs))

    array = nodes[name]
    if _dims(array) is None:
        return bare(OnDisk(decoded(array, _attributes(array)), root / name))
    return cf_labels.opened(root / name, group, name, netcdf=False)


def _root(path: Place) -> tuple[Place, str]:
    """The store that `path` is part of, and its path in there. A variable's coordinates stand beside it or above it."""
    inner = ""
    while path.parent != path and any((path.parent / name).is_file() for name in ("zarr.json", ".zgroup")):
        path, inner = path.parent, f"{path.name}/{inner}"
    return path, inner.rstrip("/")


def zarr(path: Place) -> Entries:
    path = path.resolve()
    root, inner = _root(path)
    store = _Nodes(root)
    if not inner and single_cell.is_anndata(store[""]):
        return single_cell.annotated(path, store[""], store.names)
    nodes: dict[str, Any] = store
    members = store.tree(inner)
    if hasattr(store[""], "shape"):  # a lone array, as if it stood in a group of its own
        root, inner = root.parent, root.name
        nodes = members = {"": Group({}, {}), inner: store[""]}
    aside = cf_labels.auxiliary({name: item.attrs for name, item in members.items()})
    found = {}
    for name, item in members.items():
        if hasattr(item, "shape"):
            describes = name != inner and (name in aside or _dims(item) == (posixpath.basename(name),))
            title = path.name.removesuffix(path.suffix) if name == inner else posixpath.relpath(name, inner or ".")
            found[title] = Entry(
                item.shape,
                item.dtype,
                partial(_opened, root, nodes, name),
                role="aside" if describes else None,
                home=root / name,
                verify=partial(_verify, root, name, item),
            )
    return found
