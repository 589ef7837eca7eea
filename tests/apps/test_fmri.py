import nibabel as nib
import numpy as np
import pytest
from launch import spcp
from problems import data_file

from splitspcp.cli import main

AFFINE = np.diag([2.0, 2, 3, 1])


def fmri(folder, *flags):
    return main(["fmri", str(folder / "bold.nii.gz"), "-o", str(folder / "out"), *map(str, flags)])


def outputs(folder):
    return [nib.load(folder / "out" / f"{name}.nii.gz") for name in ("low_rank", "sparse")]


def test_spikes_land_in_s_and_the_geometry_stays(tmp_path):
    source = nib.load(data_file("nitime_fmri1.nii.gz"))
    data = np.asarray(source.dataobj).copy()
    spikes = (np.random.default_rng(0).random(data.shape) < 0.002) & (data > 300)
    spikes[..., 20] = data[..., 20] > 300  # and one whole volume
    data[spikes] += 400
    nib.Nifti1Image(data, source.affine, source.header).to_filename(tmp_path / "bold.nii.gz")
    assert fmri(tmp_path) == 0
    for image in outputs(tmp_path):
        assert image.shape == source.shape and (image.affine == source.affine).all()
        assert image.header.get_zooms() == source.header.get_zooms()
        assert image.header.get_xyzt_units() == source.header.get_xyzt_units()
    S = outputs(tmp_path)[1].get_fdata()
    assert np.percentile(S[spikes], 2) > 280 and np.abs(S[~spikes]).mean() < 10


@pytest.fixture
def head(tmp_path):
    """A ball in dim noise, stored scaled as int16. Returns its true signal and where it is."""
    rng, inside = np.random.default_rng(0), np.linalg.norm(np.indices((14, 14, 12)) - 6, axis=0) < 5
    signal = inside[..., None] * (900 + 30 * rng.standard_normal((14, 14, 12, 1)) * np.sin(np.arange(50) / 3))
    data = signal + 3 * rng.standard_normal(signal.shape) + 20
    data[6, 6, 6], data[:6, ..., 30] = 700, data[:6, ..., 30] + 90
    image = nib.Nifti1Image(data, AFFINE, dtype=np.int16)
    image.to_filename(tmp_path / "bold.nii.gz")
    assert nib.load(tmp_path / "bold.nii.gz").dataobj.slope != 1
    return signal + 20, inside


def test_scaling_mask_and_regions(head, tmp_path):
    signal, inside = head
    nib.Nifti1Image((inside * (1 + (np.arange(14) >= 6))[:, None, None]).astype("u1"), AFFINE).to_filename(
        tmp_path / "a.nii"
    )
    assert fmri(tmp_path, "--labels", tmp_path / "a.nii") == 0
    L = outputs(tmp_path)[0].get_fdata()
    assert (nib.load(tmp_path / "out" / "mask.nii.gz").get_fdata() == inside).all()
    assert np.median(np.abs(L - signal)[inside]) < 3 and L[6, 6, 6] == pytest.approx(700, abs=0.1)
    volumes = np.loadtxt(tmp_path / "out" / "volumes.csv", delimiter=",", skiprows=1)
    assert volumes[:, 1].argmax() == 30 and volumes[30, 2:] == pytest.approx([0.095, 0], abs=0.015)


def test_nan_voxels_under_mpirun(head, tmp_path):
    data = nib.load(tmp_path / "bold.nii.gz").get_fdata()
    data[5, 5, 5], data[7, 7, 7, 9] = np.nan, np.nan
    nib.Nifti1Image(data, AFFINE).to_filename(tmp_path / "bold.nii.gz")
    spcp("fmri", tmp_path / "bold.nii.gz", "-o", tmp_path / "out", ranks=2)
    L, S = (image.get_fdata() for image in outputs(tmp_path))
    assert np.isfinite(L + S).all() and L[7, 7, 7, 9] == pytest.approx(head[0][7, 7, 7, 9], abs=12)


@pytest.mark.parametrize(
    ("name", "shape", "affine", "cause"),
    [
        ("bold.nii.gz", (4, 4, 4), AFFINE, "3-D image"),
        ("mask.nii", (14, 14, 11), AFFINE, "another grid: its shape"),
        ("mask.nii", (14, 14, 12), np.eye(4), "another grid: its affine"),
    ],
)
def test_wrong_images(head, name, shape, affine, cause, tmp_path, capsys):
    nib.Nifti1Image(np.ones(shape), affine).to_filename(tmp_path / name)
    assert fmri(tmp_path, "--mask", tmp_path / "mask.nii") == 2 and cause in capsys.readouterr().err
