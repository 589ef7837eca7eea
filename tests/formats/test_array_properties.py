"""Arrays, counts and tables with random options: we read what their libraries read, and export gives it back."""

import datetime
import gzip

import anndata
import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.io
import scipy.sparse
from files import assert_given_back, assert_same, exported, field, pick, saved, stored
from pyarrow import feather

SEEDS, EXPORTED = range(16), 4  # the first few are exported too


def residual_added(store, suffix, library_read):
    return sum(library_read(exported(store, suffix, part)) for part in ("low_rank", "residual"))


@pytest.mark.parametrize("seed", SEEDS)
def test_numpy(seed, tmp_path, read):
    rng = np.random.default_rng(seed)
    values = stored(rng, pick(rng, (30, 8), (8, 30), (12, 4, 5)), pick(rng, "u1", "i2", "u4", "i8", "f2", "f4", "f8"))
    values = values * (1 + 2j) if seed % 5 == 1 else values
    values = values.astype(values.dtype.newbyteorder(pick(rng, "<", ">")), order=pick(rng, "C", "F"))
    save = pick(rng, np.save, np.savez, np.savez_compressed)
    path = tmp_path / ("x.npy" if save is np.save else "x.npz")
    save(path, values)
    assert_same(read(path), values)
    if seed < EXPORTED:
        assert_same(residual_added(saved(path), ".npy", np.load), values, 1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_matlab(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.mat"
    values = stored(rng, pick(rng, (30, 8), (4, 5, 12)), pick(rng, "u1", "i2", "i4", "f4", "f8"))
    content = scipy.sparse.csc_array(values.astype(float)) if values.ndim == 2 and rng.random() < 0.4 else values
    variables = pick(rng, {"X": content, "rate": 25.0, "note": "text"}, {"run": {"X": content, "name": "a"}})
    scipy.io.savemat(path, variables, do_compression=rng.random() < 0.5)
    assert_same(read(path, unstored="zero"), values)
    if seed < EXPORTED:
        store = saved(path, unstored="zero")
        assert_same(residual_added(store, ".mat", lambda p: scipy.io.loadmat(p)[p.stem.split("-")[1]]), values, 1e-12)


@pytest.mark.parametrize("seed", SEEDS)
def test_matrix_market_and_scipy(seed, tmp_path, read):
    rng, path = np.random.default_rng(seed), tmp_path / "x.mtx"
    values = stored(rng, (14, 14), pick(rng, "i4", "f8")) // 4 * (rng.random((14, 14)) < 0.7)
    symmetry = pick(rng, "general", "symmetric")
    values = values + values.T if symmetry == "symmetric" else values
    scipy.io.mmwrite(path, pick(rng, np.asarray, scipy.sparse.coo_array)(values), symmetry=symmetry)
    if rng.random() < 0.5:
        (path := tmp_path / "x.mtx.gz").write_bytes(gzip.compress((tmp_path / "x.mtx").read_bytes()))
    kind = pick(rng, scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array, scipy.sparse.dia_array)
    scipy.sparse.save_npz(tmp_path / "x.npz", kind(values))
    for each in (path, tmp_path / "x.npz"):
        assert_same(read(each, unstored="zero"), values)
    if seed < EXPORTED:
        assert_same(residual_added(saved(path, unstored="zero"), ".npy", np.load), values, 1e-12)


def random_counts(rng):
    cells, genes = [f"AAAC{i}-1" for i in range(40)], [f"gene{j}" for j in range(15)]
    return pd.DataFrame(rng.poisson(6 * field(rng, (40, 15))), cells, genes)


def by_barcode(path):
    return pd.read_csv(path, index_col=0).rename_axis(None)


@pytest.mark.filterwarnings("ignore:Writing zarr v2", "error:X is sparse")
@pytest.mark.parametrize("seed", SEEDS)
def test_anndata(seed, tmp_path, read):
    rng = np.random.default_rng(seed)
    counts, kind = random_counts(rng), pick(rng, np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix)
    data = anndata.AnnData(counts.astype(pick(rng, "i4", "f4")), obsm={"X_pca": field(rng, (40, 20))})
    data.X, data.layers["logged"] = kind(data.X), kind(np.log1p(data.X))
    data.obs["batch"] = pd.Categorical(rng.integers(2, size=40))
    path = tmp_path / ("x.zarr" if seed % 4 == 3 else "x.h5ad")
    data.write_zarr(path) if seed % 4 == 3 else data.write_h5ad(path, compression=pick(rng, None, "gzip"))
    back = (anndata.read_zarr if seed % 4 == 3 else anndata.read_h5ad)(path)
    assert_same(read(path), back.to_df())
    assert_same(read(path, variable="layers/logged"), back.to_df("logged"))
    assert_same(read(path, variable="obsm/X_pca"), back.obsm["X_pca"])
    if seed < EXPORTED:
        table = by_barcode(assert_given_back(path, counts, ".csv", by_barcode))
        assert table.index.equals(counts.index) and table.columns.equals(counts.columns)


@pytest.mark.parametrize("seed", SEEDS[:8])
def test_cell_ranger(seed, tmp_path, read):
    """Written as 10x Genomics describes it: genes × cells by columns, in version 3's layout or in the one before."""
    rng, path = np.random.default_rng(seed), tmp_path / "filtered_feature_bc_matrix.h5"
    counts, modern = random_counts(rng), seed % 2 == 0
    types = np.where(rng.random(15) < 0.3 * modern, "Antibody Capture", "Gene Expression")
    matrix, names = scipy.sparse.csc_array(counts.to_numpy("i4").T), counts.columns.to_numpy("S")
    members = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}
    members["barcodes"] = counts.index.to_numpy("S")
    members |= {"features/name": names, "features/feature_type": types.astype("S")} if modern else {"gene_names": names}
    with h5py.File(path, "w") as file:
        for name, values in members.items():
            file.create_dataset(f"{'matrix' if modern else 'GRCh38'}/{name}", data=values, compression="gzip")
    expected = counts.loc[:, types == "Gene Expression"]
    assert_same(read(path), expected)
    if modern:
        assert_same(read(path, variable="Antibody Capture"), counts.drop(columns=expected.columns))
    if seed < EXPORTED:
        table = by_barcode(assert_given_back(path, expected, ".csv", by_barcode))
        assert table.index.equals(counts.index) and table.columns.equals(expected.columns)


def random_table(rng, labels):
    """Eight columns of numbers, with these labels and enough others to pass ten among them."""
    numbers = pd.DataFrame(stored(rng, (30, 8), "f8").round(4)).rename(columns="v{}".format)
    numbers = numbers.mask(rng.random(numbers.shape) < 0.04)
    notes = {f"note{i}": [f"{chr(97 + i)}{chr(97 + j % 26)}" for j in range(30)] for i in range(10)}
    frame = numbers.assign(**notes, **labels)
    return frame[rng.permutation(frame.columns)], list(numbers)


def assert_table_given_back(read, path, frame, numeric, suffix, library_read):
    in_order = [name for name in frame if name in numeric]
    assert_same(read(path), frame[in_order])
    back = library_read(assert_given_back(path, frame[in_order], suffix, lambda p: library_read(p)[in_order]))
    assert list(back) == list(frame)
    pd.testing.assert_frame_equal(back.drop(columns=numeric), frame.drop(columns=numeric))


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_parquet_and_feather(seed, tmp_path, read):
    rng = np.random.default_rng(seed)
    keys = pd.array(2**60 + rng.permutation(30), pick(rng, "int64", "Int64", "uint64"))
    if keys.dtype == "Int64":
        keys[3] = None
    labels = {
        pick(rng, "id", "customer"): keys,
        "when": pd.date_range("2020-03-28", periods=30, freq="5h", tz=pick(rng, None, "Europe/Berlin", "UTC")),
        "day": [datetime.date(2020, 1, 1 + i) for i in range(30)],
        "site": pd.Categorical(rng.choice(["north", "south"], 30)),
        "ok": rng.random(30) < 0.5,
    }
    frame, numeric = random_table(rng, labels)
    frame = frame.set_index(pick(rng, "when", ["site", "day"])) if seed % 3 else frame
    path, table = tmp_path / ("x.feather" if seed % 2 else "x.parquet"), pa.Table.from_pandas(frame)
    if seed % 2:
        feather.write_feather(table, path, compression=pick(rng, "lz4", "zstd", "uncompressed"))
    else:
        pq.write_table(table, path, row_group_size=7, compression=pick(rng, "snappy", "zstd", "none"))
    frame = (pd.read_feather if seed % 2 else pd.read_parquet)(path)
    assert_table_given_back(read, path, frame, numeric, ".parquet", pd.read_parquet)


@pytest.mark.parametrize("seed", SEEDS[:6])
def test_text_and_spreadsheets(seed, tmp_path, read):
    rng, dates = np.random.default_rng(seed), pd.date_range("2020-03-28 06:00", periods=30, freq="5h")
    labels = {"when": dates, "zip": [f"{2100 + i:05}" for i in range(30)], "key": [str(2**60 + i) for i in range(30)]}
    frame, numeric = random_table(rng, labels)
    if seed % 3 == 2:
        frame.to_excel(path := tmp_path / pick(rng, "x.xlsx", "x.ods"), index=False)
    else:
        separator, decimal = pick(rng, ",.", ";,", "\t.")
        options = {"sep": separator, "decimal": decimal, "na_rep": pick(rng, "", "NA", "?")}
        frame.to_csv(path := tmp_path / pick(rng, "x.csv", "x.csv.gz", "x.csv.xz"), index=False, **options)

    def as_written(path):
        back = pd.read_csv(path, dtype={"zip": str, "key": str}, parse_dates=["when"], float_precision="round_trip")
        return back.astype({"when": dates.dtype})

    assert_table_given_back(read, path, frame, numeric, ".csv", as_written)
