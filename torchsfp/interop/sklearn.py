"""Sparse linear regression as a scikit-learn estimator."""

import math
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
from numpy import ndarray

from ..errors import ConvergenceWarning, require
from ..operators import Centred
from ..penalties import L1, ElasticNet, L1MinusL2
from ..problem import Problem
from ..sets import NonNegative, Sparse
from ..solving import solve

require("sklearn", "torchsfp.interop.sklearn")

import sklearn.exceptions  # noqa: E402
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseRegressor"]

_DENSIFY_UP_TO = 2**22  # entries


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Minimises ‖y − Xw − intercept‖²/(2·samples) + alpha·penalty(w), as scikit-learn's `Lasso` does.

    `fit` takes `sample_weight`. Features need no scaling, and a sparse X stays sparse.

    Args:
        alpha: the penalty's weight.
        penalty: "l1", "l1-l2", "elastic-net" or "k-sparse".
        l2_share: the α in ‖w‖₁ − α‖w‖₂, for "l1-l2".
        l1_ratio: as in scikit-learn's `ElasticNet`, for "elastic-net".
        sparsity: the most non-zeros for "k-sparse", which has no alpha. By default a tenth of the features.
        positive: require w ≥ 0.
        tol: as for `solve`.

    Attributes:
        coef_: `(features,)`, or `(targets, features)` for a 2-D y.
        intercept_: one for each target.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        penalty: str = "l1",
        l2_share: float = 1.0,
        l1_ratio: float = 0.5,
        sparsity: int | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-8,
        max_iter: int = 10_000,
    ) -> None:
        self.alpha, self.penalty, self.l2_share, self.l1_ratio = alpha, penalty, l2_share, l1_ratio
        self.sparsity, self.fit_intercept, self.positive = sparsity, fit_intercept, positive
        self.tol, self.max_iter = tol, max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64, multi_output=True, y_numeric=True)
        targets, weights = np.asarray(y, dtype=np.float64).reshape(len(y), -1).T, _weights(sample_weight, len(y))
        if not weights.all():
            X, targets, weights = X[weights > 0], targets[:, weights > 0], weights[weights > 0]
        shares, roots = weights / weights.sum(), np.sqrt(weights)
        means, offsets = shares @ X * self.fit_intercept, targets @ shares * self.fit_intercept
        A = _centred(X, means, roots) if self.fit_intercept else _scaled_rows(X, roots)
        problem = Problem(A, (targets - offsets[:, None]) * roots, **self._terms(weights.sum(), X.shape[1]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            solution = solve(problem, tol=self.tol, max_iter=self.max_iter)
        if not solution.converged.all():
            warnings.warn(solution.summary(), sklearn.exceptions.ConvergenceWarning, stacklevel=2)
        self.coef_ = solution.x.numpy()
        self.intercept_ = offsets - self.coef_ @ means
        self.n_iter_ = max(1, int(solution.iterations.max()))
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def predict(self, X: Any) -> ndarray:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=("csr", "csc"), reset=False) @ self.coef_.T + self.intercept_

    def _terms(self, samples: float, features: int) -> dict[str, Any]:
        weight, C = self.alpha * samples, NonNegative() if self.positive else None
        if not (0 <= self.l1_ratio <= 1 and 0 <= self.alpha < math.inf):
            raise ValueError(f"need 0 ≤ l1_ratio ≤ 1 and a finite alpha ≥ 0, got {self.l1_ratio} and {self.alpha}")
        match self.penalty:
            case "l1":
                return {"C": C, "penalty": L1(weight)}
            case "l1-l2":
                return {"C": C, "penalty": L1MinusL2(weight, self.l2_share)}
            case "elastic-net":
                return {"C": C, "penalty": ElasticNet(weight * self.l1_ratio, weight * (1 - self.l1_ratio))}
            case "k-sparse" if not self.positive:
                return {"C": Sparse(max(1, features // 10) if self.sparsity is None else self.sparsity)}
        raise ValueError(f"penalty must be l1, l1-l2, elastic-net or (unless positive) k-sparse, got {self.penalty!r}")


def _weights(sample_weight: Any, samples: int) -> ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.shape not in ((), (samples,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but must be ({samples},)")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError("sample_weight must be finite and non-negative, and its weights must not all be zero")
    return np.broadcast_to(weights, samples)


def _scaled_rows(X: Any, factors: ndarray) -> Any:
    if (factors == 1).all():
        return X
    return (scipy.sparse.diags_array(factors) @ X).tocsc() if scipy.sparse.issparse(X) else X * factors[:, None]


def _centred(X: Any, means: ndarray, roots: ndarray) -> Any:
    """X minus its column means, with each row times its root. A large sparse X stays sparse."""
    if not scipy.sparse.issparse(X) or X.shape[0] * X.shape[1] <= _DENSIFY_UP_TO:
        X = X.toarray() if scipy.sparse.issparse(X) else X
        # What rounding leaves of a constant column would be fitted like any other.
        return _scaled_rows(np.where((X[0] == X).all(0), 0, X - means), roots)
    # Only a nearly full column can have a mean that swamps its spread, and centring it takes little more room.
    X = scipy.sparse.csc_array(X)
    full = np.flatnonzero(np.diff(X.indptr) > X.shape[0] / 2)
    if len(full):
        others, block = np.setdiff1d(np.arange(X.shape[1]), full), X[:, full].toarray()
        block = scipy.sparse.csc_array(np.where((block == block[0]).all(0), 0, block - means[full]))
        X = scipy.sparse.hstack([X[:, others], block], format="csc")[:, np.argsort(np.concatenate([others, full]))]
    return Centred(_scaled_rows(X, roots), roots / np.linalg.norm(roots))
