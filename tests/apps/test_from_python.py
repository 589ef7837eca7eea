"""`clean_table` and `clean_fmri`, beside the commands that do the same for files."""

import nibabel
import numpy as np
import pandas as pd
import pytest

import splitspcp
from splitspcp.cli import main


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(0)
    values = 100 + 10 * rng.normal(size=(300, 2)) @ rng.normal(size=(2, 7)) + 0.3 * rng.normal(size=(300, 7))
    frame = pd.DataFrame(values.round(1), pd.Index([f"shop {i}" for i in range(300)], name="shop"), list("abcdefg"))
    frame = frame.assign(b=frame.b.astype("float32"), c=frame.c.round().astype("Int64"), d=frame.d.round().astype(int))
    frame.insert(0, "id", rng.permutation(300) + 10_000)
    frame["town"] = pd.Categorical(rng.choice(["Ayr", "Ely"], 300))
    for row, column in [(3, "a"), (4, "b"), (5, "c")]:
        frame.loc[f"shop {row}", column] = None
    frame.loc["shop 9", "d"] += 500
    return frame


def test_a_frame_is_cleaned_as_its_file_is(sales, tmp_path):
    before = sales.copy()
    table = splitspcp.clean_table(sales)
    pd.testing.assert_frame_equal(sales, before)
    sales.to_parquet(tmp_path / "sales.parquet")
    assert main(["table", str(tmp_path / "sales.parquet"), "-o", str(tmp_path / "out"), "-q"]) == 0
    for part in ("filled", "cleaned"):
        pd.testing.assert_frame_equal(getattr(table, part), pd.read_parquet(tmp_path / "out" / f"{part}.parquet"))
    assert table.cleaned.dtypes.equals(sales.dtypes) and table.filled.notna().all(axis=None)
    assert table.outliers.loc[0, ["row", "line", "column", "replaced"]].tolist() == ["shop 9", 9, "d", True]
    assert abs(table.cleaned.loc["shop 9", "d"] + 500 - sales.loc["shop 9", "d"]) <= 2
    assert "shop 9" in table._repr_html_() and "shop 9" in table.report(tmp_path / "table.html").read_text()


def test_a_review_keeps_replaces_and_adds(sales):
    review = splitspcp.clean_table(sales).outliers
    review.loc[0, "review"] = "keep"
    added = pd.DataFrame({"row": ["shop 20"], "column": ["e"], "review": [123.4]})
    table = splitspcp.clean_table(sales, review=pd.concat([review, added], ignore_index=True))
    assert table.cleaned.loc["shop 9", "d"] == sales.loc["shop 9", "d"]
    assert table.cleaned.loc["shop 20", "e"] == 123.4
    with pytest.raises(ValueError, match="has the table changed"):
        splitspcp.clean_table(sales.iloc[::-1], review=review)
    with pytest.raises(ValueError, match="its line 9 is the row 'shop 9'"):
        splitspcp.clean_table(sales, review=review.assign(row="shop 50"))
    with pytest.raises(ValueError, match="0 rows of the frame have the label 'shop 999'"):
        splitspcp.clean_table(sales, review=added.assign(row="shop 999"))


def test_columns_that_are_numbered_keep_their_numbers(sales):
    frame = pd.DataFrame(sales[list("abcdefg")].to_numpy(float, na_value=np.nan))
    review = splitspcp.clean_table(frame).outliers
    assert review.loc[0, ["row", "column"]].tolist() == [9, 3]
    review.loc[0, "review"] = 7
    assert splitspcp.clean_table(frame, review=review).cleaned.loc[9, 3] == 7
    with pytest.raises(TypeError, match="takes a pandas DataFrame"):
        splitspcp.clean_table(frame.to_numpy())


def test_an_image_is_cleaned_as_its_file_is(tmp_path):
    values = (1000 + 10 * np.random.default_rng(0).normal(size=(12, 12, 8, 60))).astype(np.float32)
    values[:, :, 3, 20] += 200
    image = nibabel.Nifti1Image(values.copy(), np.diag([2.0, 2, 3, 1]))
    inside = nibabel.Nifti1Image((np.indices((12, 12, 8))[0] > 1).astype(np.uint8), image.affine)
    scan = splitspcp.clean_fmri(image, inside)
    np.testing.assert_array_equal(image.dataobj, values)
    assert scan.censored == [20] and abs(scan.cleaned.get_fdata()[2:, :, 3, 20].mean() - 1000) < 5

    image.to_filename(bold := tmp_path / "bold.nii.gz")
    inside.to_filename(mask := tmp_path / "mask.nii.gz")
    assert main(["fmri", str(bold), "--mask", str(mask), "-o", str(tmp_path / "out"), "-q"]) == 0
    for part in ("cleaned", "sparse", "low_rank", "mask"):
        written = nibabel.load(tmp_path / "out" / f"{part}.nii.gz")
        np.testing.assert_allclose(getattr(scan, part).get_fdata(), written.get_fdata(), atol=1e-2)
        np.testing.assert_array_equal(getattr(scan, part).affine, written.affine)
    pd.testing.assert_frame_equal(
        scan.confounds, pd.read_csv(tmp_path / "out" / "confounds.tsv", sep="\t"), atol=1e-4, check_dtype=False
    )
    assert "volume 20" in scan._repr_html_() and "volume 20" in scan.report(tmp_path / "scan.html").read_text()
    with pytest.raises(ValueError, match="the mask is on another grid"):
        splitspcp.clean_fmri(image, inside.slicer[1:])
    with pytest.raises(TypeError, match="must be a nibabel image"):
        splitspcp.clean_fmri(values)
