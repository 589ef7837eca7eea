"""The pass that judges the entries: its compiled loops, its candidates and its precision."""

from dataclasses import replace

import numpy as np
import pytest

from splitspcp import fit

pytestmark = pytest.mark.filterwarnings("ignore::splitspcp.DataWarning")


def problem(m, n, share, dtype):
    rng = np.random.default_rng(m + n)
    X = rng.normal(size=(m, 3)) @ rng.normal(size=(3, n)) + 0.1 * rng.standard_t(6, (m, n))
    X += (rng.random((m, n)) < share) * rng.uniform(2, 9, (m, n))
    X[rng.random((m, n)) < 0.05] = np.nan
    X[7], X[11, 2], X[13, 3] = np.nan, 1e12, -3e37
    return X.astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("m", "n", "share"), [(500, 37, 0.03), (45, 300, 0.03), (600, 64, 0.3)])
def test_the_compiled_loops_and_the_candidates_agree_with_the_formulas(m, n, share, dtype):
    X = problem(m, n, share, dtype)
    fitted = fit(X)._contents.fitted
    factors = fitted.U, fitted.parameters
    exact = fitted.linear.outlier_probability(X.astype(float), *factors)
    assert bool(fitted.linear.widths) == (share > 0.2) and exact[11, 2] > 0.99
    for linear in (fitted.linear, replace(fitted.linear, compiled=True)):
        found = linear.outlier_probability(X, *factors)
        assert found.dtype == dtype
        np.testing.assert_allclose(found, exact, rtol=2e-3 if dtype == np.float32 else 1e-5, atol=1e-12)
        np.testing.assert_array_equal(linear.outlying(X, *factors), found > 0.5)


@pytest.mark.parametrize(("given", "wanted"), [("f4", "f4"), ("f8", "f8"), ("i4", "f8")])
def test_the_judgements_have_the_precision_of_the_data(given, wanted):
    X = (100 * np.nan_to_num(problem(300, 20, 0.03, float)).clip(-50, 50)).astype(given)
    f = fit(X)
    assert {part().dtype for part in (f.cleaned, f.sparse, f.outlier_probability, f.standardised)} == {np.dtype(wanted)}
    np.testing.assert_allclose(f.cleaned() + f.sparse(), X, atol=1e-3)
