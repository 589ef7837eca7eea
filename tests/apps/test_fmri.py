import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from launch import spcp
from problems import data_file
from scipy import ndimage, stats

from splitspcp.apps.fmri.timeline import timeline_of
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


def cleaned(folder, data, like):
    nib.Nifti1Image(data.astype("f4"), like.affine).to_filename(folder / "bold.nii.gz")
    assert fmri(folder, "--force", "-q") == 0
    return nib.load(folder / "out" / "cleaned.nii.gz").get_fdata()


@pytest.fixture
def scan(tmp_path):
    """The shared scan, and what cleaning makes of it."""
    image = nib.load(data_file("nitime_fmri1.nii.gz"))
    return image, image.get_fdata(), cleaned(tmp_path, image.get_fdata(), image)


@pytest.mark.parametrize("size", [0.02, 0.3])
def test_a_block_response_stays(size, scan, tmp_path):
    image, data, plain = scan
    response = np.zeros_like(data)
    response[3:6, 3:6, 8:11] = size * data.mean(axis=3)[3:6, 3:6, 8:11, None] * (np.arange(40) // 5 % 2)
    kept = np.sum((cleaned(tmp_path, data + response, image) - plain) * response) / np.sum(response**2)
    assert kept >= 0.9


@pytest.mark.parametrize("where", [np.s_[..., 20], np.s_[:, :, 9, 13]], ids=["volume", "slice"])
@pytest.mark.parametrize("size", [-0.05, 0.2])
def test_a_spike_in_a_slice_or_a_volume_goes(where, size, scan, tmp_path):
    image, data, plain = scan
    spike = np.zeros_like(data)
    spike[where] = size * data[where]
    left = np.sum((cleaned(tmp_path, data + spike, image) - plain) * spike) / np.sum(spike**2)
    confounds = pd.read_csv(tmp_path / "out" / "confounds.tsv", sep="\t").filter(like="outlier")
    assert abs(left) < 0.15 and (confounds.sum() == 1).all() and where[-1] in confounds.idxmax().tolist()


@pytest.mark.filterwarnings("ignore")
def test_cleaning_changes_little_and_invents_no_activation(scan, tmp_path):
    from nilearn.glm.first_level import FirstLevelModel

    image, data, plain = scan
    rng, counts, mask = np.random.default_rng(0), np.zeros(2), nib.load(tmp_path / "out" / "mask.nii.gz")
    model = FirstLevelModel(t_r=1.35, mask_img=mask, minimize_memory=True)
    for _ in range(20):
        events = pd.DataFrame({"onset": np.sort(rng.uniform(0, 45, 4)), "duration": 4.0, "trial_type": "a"})
        for i, values in enumerate((data, plain)):
            z = model.fit(nib.Nifti1Image(values, image.affine), events).compute_contrast("a").get_fdata()
            counts[i] += (np.abs(z) > 3.1).sum()
    assert np.mean(plain != data) < 0.01 and counts[1] <= 1.25 * counts[0]
    model.fit(tmp_path / "out" / "cleaned.nii.gz", events, confounds=str(tmp_path / "out" / "confounds.tsv"))
    assert "std_dvars" in model.design_matrices_[0]
    assert "not use low_rank.nii.gz for statistics" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize("suffix", ["dtseries.nii", "func.gii"])
def test_surfaces(suffix, tmp_path):
    values = (900 + np.random.default_rng(0).normal(0, 5, (50, 300))).astype("f4")
    values[17] -= 45
    if suffix == "func.gii":
        image = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(row, "time series") for row in values])
    else:
        places = nib.cifti2.BrainModelAxis.from_surface(np.arange(300), 300, "cortex_left")
        image = nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 0.72, 50), places))
    image.to_filename(tmp_path / f"x.{suffix}")
    assert main(["fmri", str(tmp_path / f"x.{suffix}"), "-o", str(tmp_path / "out")]) == 0
    out = nib.load(tmp_path / "out" / f"cleaned.{suffix}")
    back = np.array([a.data for a in out.darrays]) if suffix == "func.gii" else out.get_fdata()
    assert np.flatnonzero((back != values).mean(axis=1) > 0.05).tolist() == [17] and abs(back[17].mean() - 900) < 2
    assert suffix == "func.gii" or (out.header.get_axis(0).step, out.header.get_axis(1)) == (0.72, places)


def facts_of(folder, data, like, capsys):
    nib.Nifti1Image(data.astype("f4"), like.affine).to_filename(folder / "bold.nii.gz")
    assert fmri(folder, "--force", "-q", "--json") == 0
    out, err = capsys.readouterr()
    confounds = pd.read_csv(folder / "out" / "confounds.tsv", sep="\t")
    assert np.linalg.matrix_rank(confounds) == confounds.shape[1]
    return json.loads(out), confounds, nib.load(folder / "out" / "cleaned.nii.gz").get_fdata(), err


def shifted(data, voxels, axis=0):
    return ndimage.shift(data, np.eye(data.ndim)[axis] * voxels, order=1, mode="nearest")


@pytest.mark.parametrize(("axis", "path"), [(0, [1] * 4), (2, [1] * 4), (1, [0.5, 1, 1.5, 1, 0.5]), (0, [0.5] * 9)])
def test_dummy_scans_and_a_nod_are_censored_whole(axis, path, tmp_path, capsys):
    image = nib.load(data_file("nitime_fmri1.nii.gz"))
    data, response = image.get_fdata(), np.zeros(image.shape)
    response[3:6, 3:6, 8:11] = 0.05 * data.mean(axis=3)[3:6, 3:6, 8:11, None] * (np.arange(40) // 5 % 2)
    both, nod = np.array([data, data + response]), range(20, 20 + len(path))
    both[..., :3] *= [1.3, 1.15, 1.07]
    for volume, voxels in zip(nod, path, strict=True):
        both[..., volume] = shifted(both[..., volume], voxels, axis + 1)
    (_, _, plain, _), (facts, confounds, active, _) = (facts_of(tmp_path, each, image, capsys) for each in both)
    assert facts["censored"] == [0, 1, 2, *nod] and not facts["moves"] + facts["joins"]
    assert confounds.filter(like="non_steady_state_outlier").idxmax().tolist() == [0, 1, 2]
    assert np.mean(active[..., 3] != both[1, ..., 3].astype("f4")) < 0.01
    response[..., facts["censored"]] = 0
    assert np.sum((active - plain) * response) / np.sum(response**2) > 0.9


def test_a_lasting_move_is_marked_and_stays(tmp_path, capsys):
    image = nib.load(data_file("nitime_fmri1.nii.gz"))
    data = image.get_fdata()[..., 1:]
    data[..., 17:] = shifted(data[..., 17:], 1)
    facts, confounds, out, _ = facts_of(tmp_path, data, image, capsys)
    assert facts["censored"] == facts["moves"] == [17] and not facts["joins"] and np.mean(out != data) < 0.005
    assert (confounds["step00"] == (np.arange(39) >= 17)).all()


@pytest.mark.parametrize(("gain", "dummies"), [(1.05, []), (0.9, []), (1, [1.3, 1.12, 1.05]), (1.1, [1.25, 1.1])])
def test_a_join_of_runs_is_said_and_left(gain, dummies, tmp_path, capsys):
    image = nib.load(data_file("nitime_fmri1.nii.gz"))
    data = image.get_fdata()[..., 1:]
    data[..., 20:] *= gain
    data[..., 20 : 20 + len(dummies)] *= dummies
    facts, _, out, err = facts_of(tmp_path, data, image, capsys)
    assert facts["joins"] == [20] and "several runs" in err
    assert facts["censored"] == facts["non_steady_state"] == list(range(20, 20 + len(dummies)))
    assert np.delete(out != data.astype("f4"), facts["censored"], axis=3).mean(axis=(0, 1, 2)).max() < 0.01


def test_a_wide_strong_response_in_a_single_slice_is_no_motion(tmp_path, capsys):
    data = np.random.default_rng(0).normal(1000, 5, (30, 30, 1, 80))
    data[:10] += 40 * (np.arange(80) // 8 % 2)
    data[..., 52] *= 1.1
    facts = facts_of(tmp_path, data, nib.Nifti1Image(data, AFFINE), capsys)[0]
    assert facts["censored"] == [52] and not facts["moves"] + facts["joins"]


def timeline_after(change):
    """Of a textured head in noise of 1%, whose noise-free series `change` alters."""
    rng, grid = np.random.default_rng(1), np.indices((20, 20, 10)).T - [9.5, 9.5, 4.5]
    inside = (((grid / [8, 8, 4]) ** 2).sum(axis=-1) < 1).T
    texture = 1000 + 900 * ndimage.gaussian_filter(rng.normal(size=inside.shape), 1.2)
    data = np.repeat(ndimage.gaussian_filter(inside * texture, 0.6)[..., None], 90, axis=3)
    change(data)
    return timeline_of((data + rng.normal(0, 10, data.shape))[inside].astype("f4"), inside)


@pytest.mark.parametrize("step", [1, 2, 3])
@pytest.mark.parametrize(("front", "back"), [(0.05, -0.03), (0.04, 0), (0.03, 0.03)])
def test_a_wide_haemodynamic_response_is_no_motion(step, front, back):
    times = np.arange(0, 32, step)
    kernel = stats.gamma.pdf(times, 6) - stats.gamma.pdf(times, 16) / 6
    course = np.convolve(np.arange(90) * step // 20 % 2, kernel / kernel.sum())[:90]

    def respond(data):
        data[:10] *= 1 + front * course
        data[10:] *= 1 + back * course

    assert not any(timeline_after(respond))


@pytest.mark.parametrize(("first", "gains"), [(0, [1.1] * 3), (0, [1.2, 1.25, 1.1]), (40, [1.1, 1.05])])
def test_dummy_scans_need_not_fade_and_a_spike_that_fades_is_no_join(first, gains):
    def brighten(data):
        data[..., first : first + len(gains)] *= gains

    assert timeline_after(brighten) == ([] if first else [0, 1, 2], [], [], [])


def test_a_missing_volume_does_not_split_a_nod():
    def nod(data):
        data[..., 48:54] = shifted(data[..., 48:54], 0.3)
        data[..., 50] = np.nan

    assert timeline_after(nod).nods == list(range(48, 54))
