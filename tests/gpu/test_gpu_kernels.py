"""Every kernel, in every specialisation, against the CPU."""

import itertools

import numpy as np
import pytest
from problems import relative
from row_problems import VARIANTS, assert_same_update, row_model, swept

from splitspcp.cli.doctor import disagreement, passes
from splitspcp.kernels.convex.cuda_huber import C_TYPES
from splitspcp.kernels.devices.cpu import Cpu
from splitspcp.kernels.devices.cuda import Cuda


@pytest.mark.parametrize("data", C_TYPES)
def test_kernels_match_the_cpu(cupy, data):
    rng = np.random.default_rng(0)
    for shape, real, masked in itertools.product([(1, 1), (17, 15), (1031, 13)], ("f4", "f8"), (False, True)):
        x = rng.integers(-4 * (data[0] != "u"), 6, shape).astype(data)
        if data[0] == "f":
            x[rng.random(shape) < 0.1] = np.nan
        mask = rng.random(shape) > 0.2 if masked else None
        expected = passes(Cpu(), x.astype(float), mask, real)
        assert disagreement(passes(Cuda(), x, mask, real), expected) < (1e-4 if real == "f4" else 1e-12)


def test_a_tile_with_more_entries_than_threads(cupy):
    """Each thread then takes several, on a GPU of any size."""
    X = np.random.default_rng(0).standard_normal((900 if cupy.__version__ == "stand-in" else 200_000, 23), np.float32)
    assert disagreement(passes(Cuda(), X, None, "f8"), passes(Cpu(), X, None, "f8")) < 1e-11


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("exact", [True, False])
def test_the_rows_update_matches_the_reference(cupy, exact, variant):
    for k in (0, 5, 20):
        with (device := Cuda()).active():
            assert_same_update(device, exact, k, variant)


@pytest.mark.parametrize("real", ["float32", "float64"])
def test_the_rows_update_for_each_type(cupy, real):
    """In float32 an entry at the cut may fall on its other side, so this compares the scores as a whole."""
    for data, exact in itertools.product([*C_TYPES, "complex64"], (True, False)):
        errors = VARIANTS["known errors"] if data == "complex64" else {}
        model, X = row_model(np.random.default_rng(2), 37, 5, exact=exact, dtype=np.dtype(real), **errors)
        X = (X + 1j if errors else X if data[0] == "f" else np.abs(np.nan_to_num(X)).round()).astype(data)
        with (device := Cuda()).active():
            assert relative(swept(device, model, X, None)[0][0], swept(Cpu(), model, X, None)[0][0]) < 1e-2
