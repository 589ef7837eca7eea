"""Zarr 2 and 3: bare arrays, or variables in xarray's conventions."""

import base64
import posixpath
import struct
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...data.cautions import ignoring
from ...data.places import Place, Url
from ..chunks import cut_chunks
from ..errors import OnDisk
from ..kinds import ZARR_MARKERS
from ..remote import zarr_store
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


def _group(root: Place, members: dict[str, Any], wanted: str, place: str) -> Group:
    variables = {}
    for name, item in members.items():
        if posixpath.dirname(name) == place and hasattr(item, "shape") and (dims := _dims(item)) is not None:
            values = item if name == wanted else _Checked(root, name, item)
            variables[posixpath.basename(name)] = Stored(values, dims, _attributes(item))
    return Group(variables, dict(members[place].attrs))


def _opened(root: Place, members: dict[str, Any], name: str) -> Opened:
    array = members[name]
    if _dims(array) is None:
        return bare(OnDisk(decoded(array, _attributes(array)), root / name))
    return cf_labels.opened(root / name, partial(_group, root, members, name), name, netcdf=False)


def _root(path: Path) -> Path:
    """Of the store that `path` is part of, as a variable's coordinates stand beside it or above it."""
    while path.parent != path and any((path.parent / name).exists() for name in ("zarr.json", ".zgroup")):
        path = path.parent
    return path


def _members(folder: Path, name: str = "") -> dict[str, Any]:
    """Each array and group by its path. Zarr's own listing warns of every file that it does not know."""
    import zarr

    node = zarr.open(folder, mode="r")
    found = {name: node}
    for child in sorted(folder.iterdir()) if isinstance(node, zarr.Group) else ():
        if any((child / marker).exists() for marker in ZARR_MARKERS):
            found |= _members(child, posixpath.join(name, child.name))
    return found


def zarr(path: Path) -> Entries:
    path = path.resolve()
    root = _root(path)
    members = _members(root)
    if single_cell.is_anndata(members[""]) and root == path:
        return single_cell.annotated(path, members[""])
    if hasattr(members[""], "shape"):  # a lone array, as if it stood in a group of its own
        root, members = root.parent, {"": Group({}, {}), root.name: members[""]}
    aside = cf_labels.auxiliary({name: item.attrs for name, item in members.items()})
    found = {}
    for name, item in members.items():
        folder = root / name
        if hasattr(item, "shape") and folder.is_relative_to(path):
            describes = folder != path and (name in aside or _dims(item) == (folder.name,))
            found[path.stem if folder == path else folder.relative_to(path).as_posix()] = Entry(
                item.shape,
                item.dtype,
                partial(_opened, root, members, name),
                role="aside" if describes else None,
                home=folder,
                verify=partial(_verify, root, name, item),
            )
    return found


def remote_zarr(url: Url) -> Entries:
    """Of the group or the lone array at this URL."""
    import zarr

    node = zarr.open(zarr_store(url), mode="r")
    if isinstance(node, zarr.Array):
        opened = partial(bare, OnDisk(decoded(node, _attributes(node)), url))
        return {url.name.removesuffix(url.suffix): Entry(node.shape, node.dtype, opened, home=url)}
    if single_cell.is_anndata(node):
        return single_cell.annotated(url, node)  # type: ignore[arg-type]
    with ignoring(".*"):  # of each file that Zarr does not know
        members: dict[str, Any] = {"": node, **dict(sorted(node.members(max_depth=None)))}
    aside = cf_labels.auxiliary({name: item.attrs for name, item in members.items()})
    return {
        name: Entry(
            item.shape,
            item.dtype,
            partial(_opened, url, members, name),
            role="aside" if name in aside or _dims(item) == (posixpath.basename(name),) else None,
            home=url / name,
        )
        for name, item in members.items()
        if hasattr(item, "shape")
    }
