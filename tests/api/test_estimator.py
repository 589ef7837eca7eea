import numpy as np
import pandas as pd
import pytest
from problems import planted, relative
from scipy.special import huber
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from splitspcp import RobustImputer, RobustPCA
from splitspcp.model.huber_scores import newton_scores

X, L = planted(400, 40, 3, noise=0.05)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_checks():
    assert sum(check["status"] == "passed" for check in check_estimator(RobustPCA())) > 30


@pytest.mark.parametrize("noise", [0, 0.05])
def test_transform_returns_the_fitted_scores(noise):
    data = planted(400, 40, 3, noise)[0]
    model = RobustPCA()
    scores = model.fit_transform(data)
    np.testing.assert_allclose(scores, RobustPCA().fit(data).transform(data), atol=1e-9)
    assert relative(model.inverse_transform(scores), model.low_rank_) < 1e-4


def test_spikes_and_gaps_do_not_move_a_new_row():
    model, rows = RobustPCA().fit(X[:300]), L[300:].copy()
    clean = model.transform(rows)
    rows[:, 5], rows[:, 9] = 1e9, np.nan
    assert relative(model.transform(rows), clean) < 0.01
    assert model.score_samples(rows).max() < model.score_samples(L[300:]).min()


def test_data_frames_and_pipelines():
    frame, y = pd.DataFrame(X, columns=[f"c{i}" for i in range(40)], index=range(5, 405)), L[:, 0]
    pipeline = make_pipeline(RobustPCA().set_output(transform="pandas"), LinearRegression())
    assert pipeline.fit(frame[:300], y[:300]).score(frame[300:], y[300:]) > 0.99
    scores = pipeline[0].transform(frame)
    assert list(scores.columns[:2]) == ["robustpca0", "robustpca1"] and scores.index.equals(frame.index)


@pytest.mark.parametrize("model", [RobustPCA(refit=True), RobustPCA(n_components=2), RobustImputer()], ids=repr)
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.SkipTestWarning",
    "ignore::splitspcp.DataWarning",
    "ignore::splitspcp.ConvergenceWarning",
)
def test_the_checks_for_the_other_estimators(model):
    assert sum(check["status"] == "passed" for check in check_estimator(model)) > 30


def test_refit_gives_the_true_rank_and_robust_scores():
    model = RobustPCA(refit=True).fit(X[:300])
    assert model.n_components_ == 3 and relative(model.inverse_transform(model.transform(X[300:])), L[300:]) < 0.012
    for refit, count in ((True, 2), (False, 2), (False, 9)):
        assert RobustPCA(refit=refit, n_components=count).fit_transform(X).shape == (400, count)


def test_the_imputer_fills_new_rows_and_changes_nothing_else():
    gaps = np.random.default_rng(0).random(X.shape) < 0.2
    data = np.where(gaps, np.nan, X) * (units := np.geomspace(1e-3, 1e3, 40))
    filled = RobustImputer().fit(data[:300]).transform(data)
    assert relative((filled / units)[gaps], L[gaps]) < 0.015 and (filled[~gaps] == data[~gaps]).all()


@pytest.mark.parametrize("noise", [0, 0.1])
def test_newtons_scores_are_as_good_as_admms(noise):
    X = planted(120, 40, 3, noise=noise)[0]
    projection = RobustPCA().fit(X)._projection
    X[:30, :8], X[30], X[31, 5] = np.nan, np.nan, 1e30
    ridge = projection.lam_l / projection.s
    found = newton_scores(X, projection.centre, projection.Vt, ridge, projection.lam_s, projection.spread, 1e-6)
    solved = ~np.isnan(found[:, 0])
    assert solved.mean() > 0.95

    def cost(c):
        R = np.nan_to_num(X - c @ projection.Vt).clip(-1e3, 1e3)
        R[31, 5] = 1e3 - (c @ projection.Vt)[31, 5]
        return huber(projection.lam_s, R).sum(axis=1) + 0.5 * c**2 @ ridge

    admm = projection._by_admm(X)  # it may end at its limit of steps, a little short of the minimum
    assert (
        relative(found[solved], admm[solved]) < 1e-3 and (cost(found) <= cost(admm) * (1 + 1e-10) + 1e-20)[solved].all()
    )


@pytest.mark.parametrize("refit", [True, False])
def test_centred_scores_are_those_of_a_pca(refit):
    model = RobustPCA(refit=refit, n_components=4).fit(X + 5)
    theirs, scores = PCA(3).fit(model.low_rank_), model.centred_scores(X + 5)
    np.testing.assert_allclose(model.mean_, theirs.mean_)
    np.testing.assert_allclose(model.explained_variance_[:3], theirs.explained_variance_)
    assert relative(np.abs(scores[:, :3]), np.abs(theirs.transform(model.low_rank_))) < 0.02
    assert 0.9 < model.explained_variance_ratio_.sum() < 1
