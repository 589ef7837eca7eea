"""Single-cell counts as cells × genes: AnnData through its library, and Cell Ranger's HDF5 as Scanpy reads it."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from ...data import margins
from ...data.forms import TableForm
from ...data.places import Place
from ..errors import OnDisk, extra_module
from .cf import text
from .entry import Entries, Entry, Opened, bare

GENES = "Gene Expression"  # Cell Ranger's type of feature that is read unless another is named
_OF_A_10X_MATRIX = {"barcodes", "data", "indices", "indptr", "shape"}


def _labelled(values: Any, cells: Any, title: str, genes: Any) -> Opened:
    kept = margins.of_columns(genes, [title], [np.asarray(cells, object)], [0])
    return values, TableForm(tuple(values.shape), kept=kept)


def is_anndata(root: Any) -> bool:
    marked = text(root.attrs.get("encoding-type", "")) == "anndata"
    return marked or (hasattr(root, "keys") and "obs" in root and "var" in root and "_index" in root["obs"].attrs)


def _annotated(path: Place, root: Any, name: str) -> Opened:
    stored = root[name]
    dense = hasattr(stored, "shape")
    if dense and not find_spec("anndata"):
        warnings.warn(
            f"the names in {path} are not kept, which needs anndata: install splitspcp[anndata]", stacklevel=1
        )
        return bare(OnDisk(stored, path))
    read = extra_module("anndata.io", "anndata", "AnnData").read_elem
    values, cells = OnDisk(stored, path) if dense else read(stored), read(root["obs"]).index
    if name.startswith("obsm/"):
        genes = np.arange(values.shape[1])
    else:
        genes = read(root["raw/var" if name == "raw/X" else "var"]).index
    return _labelled(values, cells, cells.name or "obs_names", genes)


def annotated(path: Place, root: Any, listed: Callable[[str], Iterable[str]]) -> Entries:
    """X, and by name `raw/X`, the layers and the embeddings. `root` is an HDF5 or a Zarr group, and `listed` gives the
    names in one of its groups."""
    names = ["X", "raw/X", *(f"{kind}/{name}" for kind in ("layers", "obsm") if kind in root for name in listed(kind))]
    found = {}
    for name in names:
        stored: Any = root.get(name) if name != "raw/X" or hasattr(root.get("raw"), "keys") else None
        opener, role = partial(_annotated, path, root, name), "main" if name == "X" else None
        if len(getattr(stored, "shape", None) or ()) == 2:
            found[name] = Entry(stored.shape, stored.dtype, opener, role=role)
        elif hasattr(stored, "keys") and "indptr" in stored:
            shape, data = tuple(map(int, stored.attrs["shape"])), stored["data"]
            found[name] = Entry(shape, data.dtype, opener, role=role, sparse=data.shape[0], zeros=True)
    return found


def _words(dataset: Any) -> np.ndarray:
    return np.array([text(word) for word in dataset[...].tolist()], object)


def _counts(group: Any, chosen: np.ndarray) -> Opened:
    from scipy.sparse import csr_array

    genes, cells = group["shape"][...].tolist()
    # Genes × cells by columns is cells × genes by rows.
    matrix = csr_array((group["data"][...], group["indices"][...], group["indptr"][...]), (cells, genes))
    matrix.check_format()
    names = _words(group["features/name" if "features" in group else "gene_names"])
    return _labelled(matrix if chosen.all() else matrix[:, chosen], _words(group["barcodes"]), "barcode", names[chosen])


def cell_ranger(file: Any) -> Entries:
    """A matrix for each type of feature or, before version 3, for each genome. Empty for any other HDF5 file."""
    found = {}
    for name in file:
        group = file.get(name)
        if not hasattr(group, "keys") or not set(group) >= _OF_A_10X_MATRIX:
            continue
        genes, cells = group["shape"][...].tolist()
        types = _words(group["features/feature_type"]) if "features" in group else np.full(genes, name, object)
        for kind in dict.fromkeys(types):
            chosen, data = types == kind, group["data"]
            shape, role = (cells, int(chosen.sum())), "main" if kind == GENES else None
            opener = partial(_counts, group, chosen)
            found[kind] = Entry(shape, data.dtype, opener, role=role, sparse=data.shape[0], zeros=True)
    return found
