"""Sparse linear regression as a scikit-learn estimator."""

import math
import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple, Self, TypedDict

import numpy as np
import scipy.linalg
import scipy.sparse
from numpy import ndarray
from numpy.typing import ArrayLike

from ..errors import ConvergenceWarning, require
from ..operators import Centred, Operator
from ..penalties import L1, ElasticNet, L1MinusL2, Penalty
from ..problem import Problem
from ..sets import NonNegative, Set, Sparse
from ..solving import solve
from ..solving.choice import Choice
from ..solving.loop.driver import Options
from ..solving.loop.observer import Observer
from ..solving.path import in_turn
from ..tensors import HostMatrix, as_count

require("sklearn", "torchsfp.interop.sklearn")

import sklearn.exceptions  # noqa: E402
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.model_selection import check_cv  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

if TYPE_CHECKING:
    from sklearn.model_selection import BaseCrossValidator
    from sklearn.utils import Tags

__all__ = ["SparseRegressor", "SparseRegressorCV"]

_DENSIFY_UP_TO = 2**22  # entries


class _Terms(TypedDict, total=False):
    penalty: Penalty
    C: Set | None


class _LeastSquares(NamedTuple):
    """Centred and weighted data, with a row of b for each target. `total` is the sum of the samples' weights."""

    A: HostMatrix | Operator
    b: ndarray
    means: ndarray
    offsets: ndarray
    total: float


class _Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    def __sklearn_tags__(self) -> "Tags":
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def predict(self, X: HostMatrix) -> ndarray:
        """Predicts the targets, as Xw + intercept.

        Args:
            X: the features `(samples, features)`, dense or sparse.

        Returns:
            An array `(samples,)`, or `(samples, targets)` if y was 2-D.
        """
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=("csr", "csc"), reset=False) @ self.coef_.T + self.intercept_

    def _checked(
        self, X: HostMatrix, y: ArrayLike, sample_weight: ArrayLike | None
    ) -> tuple[HostMatrix, ndarray, ndarray]:
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=np.float64, multi_output=True, y_numeric=True)
        targets = np.asarray(y, dtype=np.float64)
        return X, targets, _weights(sample_weight, len(targets))

    def _least_squares(self, X: HostMatrix, y: ndarray, weights: ndarray) -> _LeastSquares:
        targets = y.reshape(len(y), -1).T
        if not weights.all():
            X, targets, weights = X[weights > 0], targets[:, weights > 0], weights[weights > 0]
        shares, roots = weights / weights.sum(), np.sqrt(weights)
        means, offsets = shares @ X * self.fit_intercept, targets @ shares * self.fit_intercept
        A = _centred(X, means, roots) if self.fit_intercept else _scaled_rows(X, roots)
        return _LeastSquares(A, (targets - offsets[:, None]) * roots, means, offsets, weights.sum())

    def _fit(self, X: HostMatrix, y: ndarray, weights: ndarray, alpha: float) -> Self:
        data = self._least_squares(X, y, weights)
        problem = Problem(data.A, data.b, **self._terms(alpha, data.total, X.shape[1]))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            solution = solve(problem, tol=self.tol, max_iter=self.max_iter)
        if not solution.converged.all():
            warnings.warn(solution.summary(), sklearn.exceptions.ConvergenceWarning, stacklevel=3)
        self.coef_ = solution.x.numpy()
        self.intercept_ = data.offsets - self.coef_ @ data.means
        self.n_iter_ = max(1, int(solution.iterations.max()))
        if y.ndim == 1:
            self.coef_, self.intercept_ = self.coef_[0], self.intercept_[0]
        return self

    def _terms(self, alpha: float | ndarray, samples: float, features: int) -> _Terms:
        weight, C = alpha * samples, NonNegative() if self.positive else None
        if not (0 <= self.l1_ratio <= 1 and 0 <= np.min(alpha) <= np.max(alpha) < math.inf):
            raise ValueError(f"need 0 ≤ l1_ratio ≤ 1 and a finite alpha ≥ 0, got {self.l1_ratio} and {alpha}")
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


class SparseRegressor(_Regressor):
    """Sparse linear regression as a scikit-learn estimator, with a choice of penalty.

        minimise ‖y − Xw − intercept‖²/(2·samples) + alpha·penalty(w)

    That is the scale of scikit-learn's `Lasso`. Features need no scaling, and a large sparse X stays sparse.

    Args:
        alpha: the penalty's weight.
        penalty: "l1", "l1-l2", "elastic-net" or "k-sparse".
        l2_share: the α in ‖w‖₁ − α‖w‖₂, for "l1-l2".
        l1_ratio: as in scikit-learn's `ElasticNet`, for "elastic-net".
        sparsity: the most non-zeros for "k-sparse", which has no alpha and cannot be `positive`. By default a tenth of
            the features.
        fit_intercept: fit an intercept, which is not penalised.
        positive: require w ≥ 0.
        tol: the stopping tolerance, as for `solve`.
        max_iter: the most iterations of a solve.

    Attributes:
        coef_: w, `(features,)`, or `(targets, features)` for a 2-D y.
        intercept_: one for each target.
        n_iter_: the most iterations that a target took.

    Example:
        >>> from torchsfp.interop.sklearn import SparseRegressor
        >>> X = torch.randn(30, 6).numpy()
        >>> SparseRegressor(alpha=0.1).fit(X, 3 * X[:, 2]).coef_.nonzero()[0].tolist()
        [2]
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

    def fit(self, X: HostMatrix, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Finds `coef_` and `intercept_`.

        Args:
            X: the features `(samples, features)`, dense or sparse.
            y: the targets, `(samples,)` or `(samples, targets)`.
            sample_weight: non-negative, `(samples,)`. By default all count alike.

        Returns:
            The estimator itself.
        """
        return self._fit(*self._checked(X, y, sample_weight), self.alpha)


class SparseRegressorCV(_Regressor):
    """A `SparseRegressor` that chooses its alpha by cross-validation, as scikit-learn's `LassoCV` does.

    On each fold it goes from the largest alpha to the smallest, and starts each solve from the one before. Several
    targets share one alpha.

    Args:
        alphas: the values to try, or how many, which then fall geometrically from the least that gives w = 0.
        eps: the last of those over the first.
        cv: a number of folds, a splitter, or pairs of training and test indices, as in scikit-learn.
        penalty: "l1", "l1-l2" or "elastic-net".
        l2_share: the α in ‖w‖₁ − α‖w‖₂, for "l1-l2".
        l1_ratio: as in scikit-learn's `ElasticNet`, for "elastic-net".
        fit_intercept: fit an intercept, which is not penalised.
        positive: require w ≥ 0.
        tol: the stopping tolerance, as for `solve`.
        max_iter: the most iterations of a solve.

    Attributes:
        alpha_: the value with the least mean squared error on the held-out samples.
        alphas_: those that were tried, falling.
        mse_path_: each one's error on each fold, `(alphas, folds)`.
        coef_: as for `SparseRegressor`, fitted to all samples with `alpha_`.
        intercept_: one for each target.

    Example:
        >>> from sklearn.datasets import load_diabetes
        >>> from torchsfp.interop.sklearn import SparseRegressorCV
        >>> SparseRegressorCV(alphas=10, cv=3).fit(*load_diabetes(return_X_y=True)).mse_path_.shape
        (10, 3)
    """

    def __init__(
        self,
        alphas: int | ArrayLike = 100,
        *,
        eps: float = 1e-3,
        cv: "int | BaseCrossValidator | Iterable[tuple[ndarray, ndarray]] | None" = 5,
        penalty: str = "l1",
        l2_share: float = 1.0,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-8,
        max_iter: int = 10_000,
    ) -> None:
        self.alphas, self.eps, self.cv, self.penalty, self.l2_share = alphas, eps, cv, penalty, l2_share
        self.l1_ratio, self.fit_intercept, self.positive = l1_ratio, fit_intercept, positive
        self.tol, self.max_iter = tol, max_iter

    def fit(
        self, X: HostMatrix, y: ArrayLike, sample_weight: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Chooses `alpha_`, and then fits all the samples with it.

        Args:
            X: the features `(samples, features)`, dense or sparse.
            y: the targets, `(samples,)` or `(samples, targets)`.
            sample_weight: non-negative, `(samples,)`. By default all count alike.
            groups: each sample's group, `(samples,)`, which goes to the splitter.

        Returns:
            The estimator itself.
        """
        if self.penalty == "k-sparse":
            raise ValueError("penalty 'k-sparse' has no alpha: search SparseRegressor's sparsity with GridSearchCV")
        X, y, weights = self._checked(X, y, sample_weight)
        folds = list(check_cv(self.cv).split(X, y, groups))
        self.alphas_ = self._grid(X, y, weights)
        self.mse_path_ = np.stack([self._errors(X, y, weights, *fold) for fold in folds], 1)
        self.alpha_ = float(self.alphas_[self.mse_path_.mean(1).argmin()])
        return self._fit(X, y, weights, self.alpha_)

    def _grid(self, X: HostMatrix, y: ndarray, weights: ndarray) -> ndarray:
        if np.ndim(self.alphas):
            alphas = np.asarray(self.alphas, dtype=np.float64)
            if alphas.ndim != 1 or not len(alphas):
                raise ValueError(f"alphas must be a count or a list of numbers, got shape {alphas.shape}")
            return np.sort(alphas)[::-1].copy()
        share = self.l1_ratio if self.penalty == "elastic-net" else 1.0
        if not (0 < self.eps <= 1 and share > 0):
            raise ValueError("a count for alphas needs 0 < eps ≤ 1, and l1_ratio > 0: otherwise list the values")
        targets = y.reshape(len(y), -1)
        targets = targets - weights @ targets / weights.sum() * self.fit_intercept
        correlations = X.T @ (targets * weights[:, None]) / weights.sum()
        top = max((correlations if self.positive else np.abs(correlations)).max() / share, np.finfo(float).resolution)
        return top * np.geomspace(1, self.eps, as_count(self.alphas, "alphas", 1))

    def _errors(self, X: HostMatrix, y: ndarray, weights: ndarray, training: ndarray, test: ndarray) -> ndarray:
        """For each alpha, on one fold."""
        if not (weights[training].any() and weights[test].any()):
            raise ValueError("a fold has no sample with a weight above zero: shuffle, or use fewer folds")
        data, held, errors = self._least_squares(X[training], y[training], weights[training]), X[test], []
        A, targets = _compressed(data.A, data.b)
        terms = self._terms(self.alphas_, data.total, X.shape[1])
        for b, offset, truth in zip(targets, data.offsets, y[test].reshape(held.shape[0], -1).T, strict=True):
            stages, x, _ = Problem(A, np.tile(b, (len(self.alphas_), 1)), **terms).flattened()
            outcome = in_turn(stages, x, Choice(), Options(self.tol, self.max_iter, False, Observer(x)))
            if not outcome.all_converged():
                message = (
                    f"{int((outcome.status != 0).sum())} of a fold's alphas did not converge: raise max_iter or tol"
                )
                warnings.warn(message, sklearn.exceptions.ConvergenceWarning, stacklevel=2)
            path = outcome.iterate.x.numpy()
            misses = held @ path.T + (offset - path @ data.means) - truth[:, None]
            errors.append(weights[test] @ misses**2 / weights[test].sum())
        return np.mean(errors, 0)


def _compressed(A: HostMatrix, b: ndarray) -> tuple[HostMatrix, ndarray]:
    """Fewer rows with the same inner products, where A is so tall that each point of a path would pay for them."""
    if not isinstance(A, ndarray) or len(A) < 3 * (A.shape[1] + len(b)):
        return A, b
    both = np.c_[A, b.T]
    gram = both.T @ both
    units = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
    factor, failed = scipy.linalg.lapack.dpotrf(gram / units / units[:, None], clean=True)
    # The Gram matrix loses the digits that nearly dependent columns need.
    factor = (
        scipy.linalg.qr(both, mode="r")[0][: len(gram)] if failed or factor.diagonal().min() < 1e-4 else factor * units
    )
    return np.ascontiguousarray(factor[:, : A.shape[1]]), factor[:, A.shape[1] :].T


def _weights(sample_weight: ArrayLike | None, samples: int) -> ndarray:
    weights = np.asarray(1.0 if sample_weight is None else sample_weight, dtype=np.float64)
    if weights.shape not in ((), (samples,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but must be ({samples},)")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise ValueError("sample_weight must be finite and non-negative, and its weights must not all be zero")
    return np.broadcast_to(weights, samples)


def _scaled_rows(X: HostMatrix, factors: ndarray) -> HostMatrix:
    if (factors == 1).all():
        return X
    return (scipy.sparse.diags_array(factors) @ X).tocsc() if scipy.sparse.issparse(X) else X * factors[:, None]


def _centred(X: HostMatrix, means: ndarray, roots: ndarray) -> HostMatrix | Operator:
    """X minus its column means, with each row times its root. A large sparse X stays sparse."""
    if not scipy.sparse.issparse(X) or X.shape[0] * X.shape[1] <= _DENSIFY_UP_TO:
        X = X if isinstance(X, ndarray) else X.toarray()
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
