"""Random data for a format's own library to write, and the ways in and out that the tests of files share."""

import warnings
from itertools import count

import numpy as np

from splitspcp import fit
from splitspcp.cli import main
from splitspcp.data.places import place_of
from splitspcp.formats.matrix import open_input

_NUMBERS = count()


def pick(rng, *options):
    return options[rng.integers(len(options))]


def field(rng, shape):
    """Values between 0 and 1, of rank 2 along every axis, with a little noise."""
    parts = [np.prod(np.meshgrid(*(rng.uniform(0.5, 1, n) for n in shape), indexing="ij"), axis=0) for _ in range(2)]
    return 0.48 * sum(parts) + 0.02 * rng.random(shape)


def stored(rng, shape, dtype):
    """The same in this type. Integers span most of its range, or all that float64 holds exactly."""
    dtype, values = np.dtype(dtype), field(rng, shape)
    if dtype.kind == "f":
        return (300 * values - 20).astype(dtype)
    low, high = max(np.iinfo(dtype).min, -(2**40)), min(np.iinfo(dtype).max, 2**40)
    return (low + 5 + values * (high - low - 10)).astype(dtype)


def spcp(*words):
    return main(list(map(str, words)))


def read(path, **options):
    """What we read, in the file's own shape."""
    held = open_input(path, **options)
    return np.asarray(held.form.folded(np.asarray(held.matrix)))


def assert_same_input(url, path, **options):
    ours, theirs = (open_input(place, **options) for place in (place_of(url), path))
    np.testing.assert_array_equal(np.asarray(ours.matrix), np.asarray(theirs.matrix), strict=True)
    for field in ("shape", "axis", "name", "dims", "header"):
        assert str(getattr(ours.form, field)) == str(getattr(theirs.form, field))
    assert theirs.form.labels() is None or ours.form.labels().identical(theirs.form.labels())


def with_nan(values):
    return np.ma.filled(np.ma.asanyarray(values).astype(complex if np.iscomplexobj(values) else float), np.nan)


def assert_same(found, expected, rtol=0.0):
    """With gaps in the same places. `rtol` is relative to the largest value."""
    found, expected = with_nan(found), with_nan(expected)
    assert found.shape == expected.shape
    np.testing.assert_allclose(found, expected, rtol=0, atol=rtol * np.nanmax(np.abs(expected)))


def saved(path, **options):
    """A store of the file's fit. It spares the command's report, which takes longer than all the rest."""
    store = path.with_name(f"store{next(_NUMBERS)}")
    with warnings.catch_warnings(action="ignore"):
        fit(open_input(path, **options), rank=2).save(store)
    return store


def exported(store, suffix, part="cleaned", *flags):
    target = store.with_name(f"{store.name}-{part}{suffix}")
    assert spcp("export", store, "-o", target, "--part", part, *flags) == 0
    return target


def assert_given_back(path, expected, suffix, library_read, rtol=1e-12, **options):
    """The cleaned and the sparse part add up to the input where it has a value. Returns the former's file."""
    store = saved(path, **options)
    cleaned, sparse = (exported(store, suffix, part) for part in ("cleaned", "sparse"))
    total, expected = with_nan(library_read(cleaned)) + with_nan(library_read(sparse)), with_nan(expected)
    assert total.shape == expected.shape
    assert_same(np.where(np.isnan(expected), np.nan, total), expected, rtol)
    return cleaned
