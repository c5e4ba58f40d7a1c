"""Each library's lasso, at the fastest settings found for it, as a function of a workload and a tolerance."""

import math
from collections.abc import Callable
from typing import NamedTuple

import celer
import numpy as np
import pylops
import pyproximal
import scipy.sparse
import skglm
import sklearn.linear_model
import spams
import torch

from .workloads import Workload


class Peer(NamedTuple):
    """`prepare` lays the data out as the peer likes it, untimed, and returns the call that is timed."""

    prepare: Callable[[Workload], Callable[[float], np.ndarray] | None]
    batched: bool = False
    exact: bool = False


def _by_columns(A: np.ndarray) -> np.ndarray:
    return A if scipy.sparse.issparse(A) else np.asfortranarray(A)


def _spams(work: Workload) -> Callable | None:
    if scipy.sparse.issparse(work.A) or len(work.weights) > 1:
        return None
    A, b = _by_columns(work.A), np.asfortranarray(work.b.T)
    options = {"lambda1": float(work.weights[0]), "mode": 2, "numThreads": torch.get_num_threads()}
    return lambda tol: spams.lasso(b, D=A, **options).T


def _sklearn(work: Workload) -> Callable:
    A = _by_columns(work.A)
    gram = np.ascontiguousarray(A.T @ A) if len(work.b) > 1 else False  # shared by a batch, so left untimed

    def solve(b: np.ndarray, tol: float) -> np.ndarray:
        options = {"precompute": gram, "Xy": None if gram is False else A.T @ b, "tol": tol, "max_iter": 20_000}
        return sklearn.linear_model.lasso_path(A, b, alphas=work.weights / len(b), check_input=False, **options)[1].T

    return lambda tol: np.concatenate([solve(b, tol) for b in work.b])


def _celer(work: Workload) -> Callable:
    A, alphas = _by_columns(work.A), work.weights / work.A.shape[0]
    return lambda tol: np.concatenate(
        [
            celer.celer_path(A, b, "lasso", alphas=alphas, tol=tol, max_iter=100, max_epochs=5000, prune=True)[1].T
            for b in work.b
        ]
    )


def _skglm(work: Workload) -> Callable:
    A, m = _by_columns(work.A), work.A.shape[0]

    def solve(b: np.ndarray, tol: float) -> np.ndarray:
        model = skglm.Lasso(work.weights[0] / m, tol=tol / m, fit_intercept=False, max_iter=100, max_epochs=5000)
        if len(work.weights) > 1:
            return model.path(A, b, work.weights / m)[1].T
        solver = skglm.solvers.AndersonCD(100, 5000, tol=tol / m, fit_intercept=False)
        return solver.solve(A, b, skglm.datafits.Quadratic(), skglm.penalties.L1(work.weights[0] / m))[0][None]

    return lambda tol: np.concatenate([solve(b, tol) for b in work.b])


def _pyproximal(work: Workload) -> Callable | None:
    if scipy.sparse.issparse(work.A) or len(work.weights) > 1:
        return None
    (_, n), count, step = work.A.shape, len(work.b), 1 / np.linalg.norm(work.A, 2) ** 2
    misfit = pyproximal.L2(pylops.MatrixMult(work.A, otherdims=(count,)), work.b.T.ravel())
    misfit.grad = lambda x: misfit.Op.H @ (misfit.Op @ x - misfit.b)  # its default goes through AᵀA

    def solve(tol: float) -> np.ndarray:
        options = {"tau": step, "niter": round(100 * 2 ** (-math.log10(tol) - 2)), "acceleration": "fista"}
        x = pyproximal.optimization.primal.ProximalGradient(
            misfit, pyproximal.L1(work.weights[0]), np.zeros(n * count), **options
        )
        return x.reshape(n, count).T

    return solve


PEERS = {
    "SPAMS": Peer(_spams, batched=True, exact=True),
    "scikit-learn": Peer(_sklearn),
    "celer": Peer(_celer),
    "skglm": Peer(_skglm),
    "PyProximal": Peer(_pyproximal),
}
