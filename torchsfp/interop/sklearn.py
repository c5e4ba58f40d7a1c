"""Sparse linear regression as a scikit-learn estimator."""

import math
import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray

from ..errors import ConvergenceWarning, require
from ..operators import LinearOperator, SparseMatrix
from ..penalties import L1, ElasticNet, L1MinusL2
from ..problem import Problem
from ..sets import NonNegative, Sparse
from ..solving import Status, solve

require("sklearn", "torchsfp.interop.sklearn")

import sklearn.exceptions  # noqa: E402
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["SparseRegressor"]

_DENSIFY_UP_TO = 2**22  # entries


class SparseRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Minimises ‖y − Xw − intercept‖²/(2·samples) + alpha·penalty(w), as scikit-learn's `Lasso` does.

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

    def fit(self, X: Any, y: Any) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64, multi_output=True, y_numeric=True)
        targets = np.asarray(y, dtype=np.float64).reshape(len(y), -1).T
        means = np.asarray(X.mean(0)).ravel() * self.fit_intercept
        offsets = targets.mean(1) * self.fit_intercept
        problem = Problem(_centred(X, means), targets - offsets[:, None], **self._terms(*X.shape))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            solution = solve(problem, tol=self.tol, max_iter=self.max_iter)
        # Least squares without a penalty is a feasibility problem whose sets need not meet.
        if not (solution.converged | (solution.status == Status.INFEASIBLE)).all():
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

    def _terms(self, samples: int, features: int) -> dict[str, Any]:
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


def _centred(X: Any, means: ndarray) -> Any:
    """X minus its column means. A large sparse X stays sparse, and is centred on the fly."""
    if not means.any():
        return X
    if not scipy.sparse.issparse(X) or X.shape[0] * X.shape[1] <= _DENSIFY_UP_TO:
        return (X.toarray() if scipy.sparse.issparse(X) else X) - means
    matrix, centre = SparseMatrix(X), torch.from_numpy(means)
    matrix.prepare()
    return LinearOperator(
        lambda w: matrix.matvec(w) - (w @ centre)[:, None],
        lambda r: matrix.rmatvec(r) - r.sum(-1, keepdim=True) * centre,
        X.shape,
        dtype=torch.float64,
    )
