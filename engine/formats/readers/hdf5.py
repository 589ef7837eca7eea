"""HDF5 through h5py, and the formats that are built on it: NetCDF-4, MATLAB 7.3, AnnData and 10x."""

import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ...data.places import Place
from ..errors import OnDisk, extra_module
from . import matlab, netcdf, single_cell
from .cf import decoded, text
from .cf_labels import auxiliary
from .entry import Entries, Entry, Opened, bare
from .hdf5_links import Links, RemoteLinks

MATLAB = b"MATLAB 7.3"  # such a file begins so
_NOT_A_COORDINATE = "_nc4_non_coord_"  # NetCDF's prefix for a variable that has a dimension's name
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def _members(links: Links, group: Any, prefix: str, above: list[Any], broken: list[str]) -> Iterator[tuple[str, Any]]:
    """Every group and dataset, through soft and external links too, which `visititems` passes over."""
    import h5py

    for name in group:
        item = None if name.startswith("#") else links.target(group, name)  # MATLAB's cells lie under #refs#
        if item is None and isinstance(link := group.get(name, getlink=True), h5py.ExternalLink):
            broken.append(f"{prefix}{name} links to {link.path} in {link.filename}, which cannot be opened")
        if isinstance(item, h5py.Dataset | h5py.Group) and item not in above:
            yield prefix + name, item
            if isinstance(item, h5py.Group):
                yield from _members(links, item, f"{prefix}{name}/", [*above, item], broken)


def _lacks_a_filter(dataset: Any) -> bool:
    import h5py

    layout = dataset.id.get_create_plist()
    return not all(h5py.h5z.filter_avail(layout.get_filter(i)[0]) for i in range(layout.get_nfilters()))


def _plain(path: Place, dataset: Any) -> Opened:
    if _lacks_a_filter(dataset):
        extra_module("hdf5plugin", "hdf5", "its compression")  # importing it registers the filters
    return bare(OnDisk(decoded(dataset, dataset.attrs), path))


def _datasets(path: Place, members: dict[str, Any], file: Any, links: Links) -> Entries:
    datasets = {name: item for name, item in members.items() if getattr(item, "shape", None)}
    is_netcdf = "_NCProperties" in file.attrs or any("_Netcdf4Dimid" in item.attrs for item in datasets.values())
    aside = auxiliary({"": file.attrs} | {name: item.attrs for name, item in members.items()}) if is_netcdf else set()
    engine = "netcdf4" if is_netcdf and any(map(_lacks_a_filter, datasets.values())) else "h5netcdf"
    found, seen = {}, set()
    for name, item in datasets.items():
        if is_netcdf and text(item.attrs.get("NAME", "")).startswith(_ONLY_A_DIMENSION):
            continue
        entry = Entry(item.shape, item.dtype, partial(_plain, path, item), home=links.home(item))
        if is_netcdf:
            name = name.replace(_NOT_A_COORDINATE, "")
            home, inside = links.address(item, name)
            entry.open = partial(netcdf.variable, home, engine, inside.replace(_NOT_A_COORDINATE, ""))
        if name in aside or item in seen or (item.is_scale and item.ndim == 1):
            entry.role = "aside"
        entry.virtual = item.is_virtual or bool(item.external)
        entry.verify = partial(links.check_sources, item) if entry.virtual else None
        found[name] = entry
        seen.add(item)
    return found


def _head(path: Place, length: int) -> bytes:
    if not isinstance(path, Path):
        return path.read_range(0, length)
    with path.open("rb") as file:
        return file.read(length)


def hdf5(path: Place) -> Entries:
    from_matlab = _head(path, len(MATLAB)) == MATLAB
    links = Links(path) if isinstance(path, Path) else RemoteLinks(path)
    file = links.file
    is_anndata = single_cell.is_anndata(file)
    if found := single_cell.annotated(path, file, file.__getitem__) if is_anndata else single_cell.cell_ranger(file):
        links.check_self_contained()
    if found or is_anndata:
        return found
    broken: list[str] = []
    members = dict(_members(links, file, "", [file], broken))
    for name, item in list(members.items()):
        stored_by_matlab = "MATLAB_class" in item.attrs or "MATLAB_sparse" in item.parent.attrs
        if from_matlab or stored_by_matlab or getattr(getattr(item, "dtype", None), "names", None) == ("real", "imag"):
            del members[name]
            if entry := matlab.in_version_7_3(path, item):
                found[name] = entry
    found |= _datasets(path, members, file, links)
    if broken and not any(len(entry.shape) > 1 for entry in found.values()):
        raise ValueError(broken[0])
    for fault in broken:
        warnings.warn(f"in {path}, {fault}", stacklevel=1)
    return found


def mat(path: Path) -> Entries:
    head = _head(path, 516)
    return hdf5(path) if b"\x89HDF" in (head[:4], head[512:]) else matlab.up_to_version_7(path)
