import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, ElasticNetCV, Lasso, LassoCV
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

from torchsfp.interop.sklearn import SparseRegressor, SparseRegressorCV

X, y = load_diabetes(return_X_y=True)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize("penalty", ["l1", "l1-l2", "elastic-net", "k-sparse"])
def test_check_estimator(penalty):
    results = check_estimator(SparseRegressor(penalty=penalty, sparsity=3, tol=1e-6, max_iter=300))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize(("penalty", "peer"), [("l1", Lasso), ("elastic-net", ElasticNet)])
def test_matches_scikit_learn_on_diabetes(penalty, peer, options):
    targets = np.stack([y, y**0.5], 1)
    ours = SparseRegressor(0.05, penalty=penalty, **options).fit(X + 0.01, targets)
    theirs = peer(0.05, tol=1e-13, max_iter=10**5, **options).fit(X + 0.01, targets)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


def test_a_large_sparse_x_is_centred_without_being_made_dense(monkeypatch):
    sparse = scipy.sparse.csr_array(X * (X > 0))
    expected = SparseRegressor(0.1).fit(sparse.toarray(), y).predict(sparse)
    monkeypatch.setattr("torchsfp.interop.sklearn._DENSIFY_UP_TO", 0)
    np.testing.assert_allclose(SparseRegressor(0.1).fit(sparse, y).predict(sparse), expected, atol=1e-3)


def test_grid_search():
    search = GridSearchCV(SparseRegressor(), {"alpha": [0.05, 5.0], "penalty": ["l1", "l1-l2"]}, cv=3).fit(X, y)
    assert search.best_params_["alpha"] == 0.05 and search.best_score_ > 0.45
    assert np.count_nonzero(SparseRegressor(penalty="k-sparse", sparsity=3).fit(X, y).coef_) == 3


@pytest.mark.parametrize("layout", ["dense", "sparse", "large sparse"])
@pytest.mark.parametrize("options", [{"alpha": 0.01}, {"alpha": 0.01, "positive": True}, {"alpha": 0.0}], ids=str)
def test_raw_features_constant_columns_and_weights(layout, options, monkeypatch):
    rng = np.random.default_rng(0)
    features = [1.7e12 + rng.uniform(0, 3e10, 200), rng.normal(2e5, 8e4, 200), np.full(200, 0.1), np.zeros(200)]
    raw = np.c_[np.transpose(features), rng.normal(size=(200, 6)) * (rng.random((200, 6)) < 0.3)]
    target, weights = (
        raw[:, 1] * 1e-5 + raw[:, 4:] @ rng.normal(size=6) + 0.1 * rng.normal(size=200),
        rng.integers(4, size=200),
    )
    if layout == "large sparse":
        monkeypatch.setattr("torchsfp.interop.sklearn._DENSIFY_UP_TO", 0)
        monkeypatch.setattr("torchsfp.solving.methods.exact.DENSE_ENTRIES", 0)
        monkeypatch.setattr("torchsfp.kernels.working_set.SPARSE_FACTOR_COLUMNS", 0)
    ours = SparseRegressor(**options).fit(raw if layout == "dense" else scipy.sparse.csr_array(raw), target, weights)
    peer = Lasso(**options | {"alpha": max(options["alpha"], 1e-12)}, tol=1e-13, max_iter=10**4)
    informative = np.delete(raw, 2, 1)  # scikit-learn fits the rounding error of a constant column
    np.testing.assert_allclose(
        ours.predict(raw), peer.fit(informative, target, weights).predict(informative), atol=1e-5
    )
    assert not ours.coef_[2:4].any()


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("penalty", ["l1", "l1-l2"])
def test_a_column_in_dollars_beside_a_large_sparse_support(penalty):
    rng = np.random.default_rng(0)
    words = scipy.sparse.random_array((6000, 7000), density=2e-3, rng=rng)
    raw = scipy.sparse.hstack([words, rng.normal(2e7, 8e6, (6000, 1))], format="csc")
    target = raw @ np.r_[rng.normal(size=7000) * (rng.random(7000) < 0.1), 1e-7] + 0.01 * rng.normal(size=6000)
    model = SparseRegressor(2e-5, penalty=penalty).fit(raw, target)
    assert model.score(raw, target) > 0.99 and model.n_iter_ < 1000


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_check_the_cross_validating_estimator():
    results = check_estimator(SparseRegressorCV(10, cv=3))
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("shape", [(442, 10), (25, 10), (20, 2600)], ids=["tall", "small", "wide"])
@pytest.mark.parametrize(("penalty", "peer"), [("l1", LassoCV), ("elastic-net", ElasticNetCV)])
@pytest.mark.parametrize("options", [{}, {"positive": True, "fit_intercept": False}], ids=["default", "positive"])
def test_cross_validation_matches_scikit_learn(shape, penalty, peer, options):
    rng = np.random.default_rng(0)
    features = np.c_[20 * X[: shape[0]], rng.normal(size=(shape[0], shape[1] - 10))]
    target, weights = (y[: shape[0]] - 150) / 70, rng.uniform(0.5, 2, shape[0])
    alphas = SparseRegressorCV(6, eps=0.1, penalty=penalty, **options).fit(features, target, weights).alphas_
    ours = SparseRegressorCV(alphas[::-1], cv=3, penalty=penalty, **options).fit(features, target, weights)
    theirs = peer(alphas=alphas, cv=3, tol=1e-12, max_iter=10**5, **options).fit(features, target, weights)
    np.testing.assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-4)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    at_top = [SparseRegressor(factor * alphas[0], penalty=penalty, **options) for factor in (1.001, 0.999)]
    assert [model.fit(features, target, weights).coef_.any() for model in at_top] == [False, True]


def test_cross_validation_of_l1_minus_l2_on_sparse_features_and_two_targets():
    targets, sparse = np.c_[y, y**0.5], scipy.sparse.csr_array(X * (X > 0))
    ours = SparseRegressorCV(5, cv=3, penalty="l1-l2", l2_share=0.5).fit(sparse, targets)
    model = SparseRegressor(penalty="l1-l2", l2_share=0.5)
    search = GridSearchCV(model, {"alpha": ours.alphas_}, cv=3, scoring="neg_mean_squared_error").fit(sparse, targets)
    np.testing.assert_allclose(ours.mse_path_.mean(1), -search.cv_results_["mean_test_score"], rtol=1e-4)
    with pytest.raises(ValueError, match="has no alpha"):
        SparseRegressorCV(penalty="k-sparse").fit(X, y)
