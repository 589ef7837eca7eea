"""The estimators of `splitspcp.sklearn`."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn import decomposition
from sklearn.utils.estimator_checks import check_estimator

import splitspcp
from splitspcp.sklearn import PCA, OutlierDetector


def _table(seed=0):
    rng = np.random.default_rng(seed)
    L = 40 + rng.normal(size=(1500, 3)) * [5, 3, 1] @ rng.normal(size=(3, 20))
    X = L + 0.1 * rng.normal(size=L.shape)
    spoiled = np.where(rng.random(L.shape) < 0.05, np.nan, X + 30 * (rng.random(L.shape) < 0.02))
    return L, X, pd.DataFrame(spoiled).add_prefix("c")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [PCA(2), OutlierDetector()])
def test_scikit_learns_checks(estimator):
    check_estimator(estimator)


def test_the_scores_are_those_of_a_pca_of_the_truth():
    L, _, frame = _table()
    ours, theirs = PCA(3).set_output(transform="pandas").fit(frame), decomposition.PCA(3).fit(L)
    scores = ours.transform(frame)
    assert list(scores) == ["pca0", "pca1", "pca2"]
    np.testing.assert_allclose(scores.mean(), 0, atol=1e-8)
    np.testing.assert_allclose(scores.corr(), np.eye(3), atol=1e-8)
    np.testing.assert_allclose(ours.components_, theirs.components_, atol=0.01)
    np.testing.assert_allclose(ours.explained_variance_, theirs.explained_variance_, rtol=0.02)
    assert np.sqrt(np.mean((ours.inverse_transform(scores) - L) ** 2)) < 0.1
    np.testing.assert_allclose(pickle.loads(pickle.dumps(ours)).transform(frame), scores)


def test_the_detector_finds_a_broken_relation_from_a_dirty_history():
    _, X, frame = _table(1)
    detector, new = OutlierDetector().fit(frame[:1000].to_numpy()), X[1000:].copy()
    new[:20, 4] += 1.5  # far within that column's range
    found = detector.predict(new)
    assert (found[:20] == -1).all() and np.mean(found[20:] == -1) < 0.1


def test_the_convex_estimator_warns_of_unlike_scales():
    with pytest.warns(splitspcp.DataWarning, match="Scale the columns first"):
        splitspcp.RobustPCA().fit(_table()[1][:200] * np.append(1000, np.ones(19)))


@pytest.mark.parametrize("offset", [0, 20])
def test_pca_gives_as_many_real_scores_as_are_asked_for(offset):
    from sklearn.datasets import load_iris
    from sklearn.preprocessing import scale

    X = scale(load_iris().data)
    expected = np.linalg.svd(X, full_matrices=False)[0][:, :2]
    scores = PCA(2).fit_transform(X + offset)
    assert all(abs(np.corrcoef(own, plain)[0, 1]) > 0.9 for own, plain in zip(scores.T, expected.T, strict=True))
