"""Default `solve` beside the specialist for each of the papers' other problems, on one thread."""

import functools
import logging
import re
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.optimize
import scipy.sparse
import torch
from numpy import ndarray
from scipy.sparse.linalg import LinearOperator

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv

from ..common import progress


class Row(NamedTuple):
    """`error` judges either side's x. A peer with `tolerances` gets the loosest that brings its error to `bound`."""

    label: str
    ours: Callable[[], Any]
    peer: str
    theirs: Callable[..., Any]
    error: Callable[[Any], float]
    tolerances: tuple[float, ...] = ()
    bound: float = 0.0


def _solver(problem: sfp.Problem, **options: Any) -> Callable[[], ndarray]:
    return lambda: sfp.solve(problem, **options).x.numpy()


def _feasibility(folder: str) -> Iterator[Row]:
    for path in sorted(Path(folder, "feasibility").glob("*.npz")):
        file = dict(np.load(path))
        A = scipy.sparse.csr_array((file["data"], file["indices"], file["indptr"]), tuple(file["shape"]))
        rows, entries = (file["row_lower"], file["row_upper"]), (file["lower"], file["upper"])
        problem = sfp.Problem(A, sfp.Box(*rows), sfp.Box(*entries))
        highs = functools.partial(
            scipy.optimize.milp, 0 * entries[0].clip(0, 0), bounds=entries, constraints=(A, *rows)
        )

        def wrong(result: Any, feasible: bool = bool(file["feasible"])) -> float:
            return float(int(result.status) != (0 if feasible else 4 if isinstance(result, sfp.Solution) else 2))

        yield Row(f"feasibility, {path.stem}", functools.partial(sfp.solve, problem), "HiGHS", highs, wrong)


def sampled_transform(shape: tuple[int, ...], kept: ndarray, is_complex: bool = False) -> LinearOperator:
    """From the coefficients of an orthonormal DCT, or DFT, to the samples that are `kept`."""
    analyse, synthesise = (scipy.fft.fftn, scipy.fft.ifftn) if is_complex else (scipy.fft.dctn, scipy.fft.idctn)
    places, dtype = np.flatnonzero(kept), complex if is_complex else float

    def adjoint(y: ndarray) -> ndarray:
        full = np.zeros(kept.size, dtype)
        full[places] = y.ravel()
        return analyse(full.reshape(shape), norm="ortho").ravel()

    def forward(x: ndarray) -> ndarray:
        return synthesise(x.reshape(shape), norm="ortho").ravel()[places]

    return LinearOperator((len(places), kept.size), forward, adjoint, dtype=dtype)


def _pursuit(label: str, A: Any, b: ndarray, radius: float, tol: float) -> Row:
    """The error is the larger of the relative duality gap and the misfit's excess over the radius."""
    import spgl1

    def error(x: ndarray) -> float:
        residual = b - A @ x
        back = A.H @ residual if isinstance(A, LinearOperator) else A.conj().T @ residual
        sizes, correlations = (np.linalg.norm(part.reshape(len(x), -1), axis=1) for part in (x, back))
        least = (np.vdot(residual, b).real - radius * np.linalg.norm(residual)) / correlations.max()
        return max(1 - least / sizes.sum(), np.linalg.norm(residual) / radius - 1)

    def peer(loose: float) -> ndarray:
        options = {"opt_tol": loose, "bp_tol": 1e-12, "ls_tol": 1e-12, "iter_lim": 10_000}
        size, search = np.linalg.norm(b), spgl1.spg_mmv if b.ndim > 1 else spgl1.spg_bpdn  # its tolerances are absolute
        return size * search(A, b / size, radius / size, iscomplex=np.iscomplexobj(b), **options)[0]

    given, penalty = (A, sfp.L1()) if b.ndim == 1 else (sfp.Repeated(A, b.shape[1]), sfp.GroupL1(1.0, b.shape[1]))

    def ours() -> ndarray:
        problem = sfp.Problem(given, sfp.L2Ball(b.ravel(), radius), penalty=penalty, constrained=True)
        return sfp.solve(problem, tol=tol).x.numpy()

    return Row(f"pursuit, {label}, to {tol:g}", ours, "SPGL1", peer, error, tuple(np.logspace(-3, -12, 10)), tol)


def _pursuits(folder: str) -> Iterator[Row]:
    from skimage.data import camera

    rng = np.random.default_rng(0)

    def noise(like: ndarray, share: float) -> ndarray:
        draw = rng.standard_normal(like.shape) + (1j * rng.standard_normal(like.shape) if np.iscomplexobj(like) else 0)
        return draw * share * np.linalg.norm(like) / np.linalg.norm(draw)

    picture, gather = camera()[::2, ::2] / 255, np.load(f"{folder}/regression/seismic.npz")["gather"].astype(float)
    traces = np.broadcast_to((rng.random(len(gather)) < 0.6)[:, None], gather.shape)
    cases = [
        (label, sampled_transform(signal.shape, kept), signal[kept], share * np.linalg.norm(signal[kept]))
        for label, signal, kept, share in (
            ("a picture with half its pixels", picture, rng.random(picture.shape) < 0.5, 0.03),
            ("seismic traces", gather, traces, 0.05),
        )
    ]
    for label, shape, is_complex in (("a partial DCT", (16384,), False), ("a complex scene", (128, 128), True)):
        A, x = sampled_transform(shape, rng.random(shape) < 1 / 8, is_complex), np.zeros(16384, complex)
        x[rng.choice(len(x), 200, replace=False)] = 10 ** rng.random(200) * np.exp(2j * np.pi * rng.random(200))
        clean = A @ (x if is_complex else x.real)
        cases.append((label, A, clean + noise(clean, 0.01), 0.01 * np.linalg.norm(clean)))
    steering = np.exp(1j * np.pi * np.outer(np.arange(16), np.sin(np.radians(np.arange(-90, 90))))) / 4
    for label, snapshots in (("a steering dictionary", ()), ("50 snapshots", (50,))):
        clean = steering[:, [60, 85, 120]] @ noise(np.ones((3, *snapshots), complex), 1)
        cases.append((label, steering, clean + noise(clean, 0.1), 0.1 * np.linalg.norm(clean)))
    for case in cases:
        for tol in (1e-3, 1e-6):
            yield _pursuit(*case, tol)


def _oscar(folder: str, name: str, share: float) -> Row:
    from sortedl1 import Slope

    file = np.load(f"{folder}/regression/{name}.npz")
    A, b = file["X"] - file["X"].mean(0, dtype=float), file["y"].ravel() - file["y"].mean()
    A, weights = np.asfortranarray(A / np.linalg.norm(A, axis=0)), np.linspace(2, 1, A.shape[1])
    weights *= share * (np.sort(np.abs(A.T @ b))[::-1].cumsum() / weights.cumsum()).max()

    def gap(x: ndarray) -> float:
        residual = b - A @ x
        dual = residual / max(1, (np.sort(np.abs(A.T @ residual))[::-1].cumsum() / weights.cumsum()).max())
        return 1 - (dual @ b - dual @ dual / 2) / (residual @ residual / 2 + weights @ np.sort(np.abs(x))[::-1])

    def peer(tol: float) -> ndarray:
        model = Slope(lam=weights / len(b), alpha=1.0, fit_intercept=False, tol=tol, max_iter=1_000_000)
        return np.ravel(model.fit(A, b).coef_)

    ours = _solver(sfp.Problem(A, b, penalty=sfp.OSCAR(weights[-1], weights[0] - weights[1])))
    return Row(f"OSCAR, {name} at {share:g} of γ_max", ours, "sortedl1", peer, gap, (1e-5, 1e-6, 1e-7), 1e-6)


def _trend(n: int, order: int, weight: float) -> Row:
    import cvxpy

    t = np.linspace(0, 1, n)
    b = np.sin(9 * t) + 3 * np.abs(t - 0.4) + (t > 0.7) + 0.2 * np.random.default_rng(0).standard_normal(n)
    ours = _solver(sfp.Problem(sfp.Identity(n), b, penalty=sfp.TrendFilter(weight, order)))

    def objective(x: ndarray) -> float:
        return np.sum((x - b) ** 2) / 2 + weight * np.abs(np.diff(x, order + 1)).sum()

    def peer() -> ndarray:
        x = cvxpy.Variable(n)
        cost = cvxpy.sum_squares(x - b) / 2 + weight * cvxpy.norm1(cvxpy.diff(x, order + 1))
        cvxpy.Problem(cvxpy.Minimize(cost)).solve("CLARABEL")
        return x.value

    return Row(
        f"trend, order {order} on {n:,} points", ours, "Clarabel", peer, lambda x: objective(x) / objective(ours()) - 1
    )


def _cross_validation(folder: str) -> Iterator[Row]:
    from sklearn.datasets import load_diabetes, load_digits
    from sklearn.linear_model import LassoCV

    from torchsfp.interop.sklearn import SparseRegressorCV

    sets = {"diabetes": load_diabetes(return_X_y=True), "digits": load_digits(return_X_y=True)}
    for name in ("colon", "leukemia"):
        file = np.load(f"{folder}/regression/{name}.npz")
        sets[name] = file["X"].astype(float), file["y"].ravel().astype(float)
    for name, (X, y) in sets.items():
        ours, theirs = (functools.partial(kind(cv=5).fit, X, y) for kind in (SparseRegressorCV, LassoCV))
        yield Row(f"cross-validation, {name}", ours, "LassoCV", theirs, lambda model: model.mse_path_.mean(1).min())


def _matching_pursuit() -> Row:
    rng, k = np.random.default_rng(0), 200
    A, x = sampled_transform((16384,), rng.random(16384) < 1 / 8), np.zeros(16384)
    x[rng.choice(len(x), k, replace=False)] = rng.choice([-1, 1], k) * 10 ** rng.random(k)
    b = A @ x + 0.005 * rng.standard_normal(A.shape[0])

    def plain() -> ndarray:
        basis, triangle, chosen, residual, x = np.zeros((k, len(b))), np.zeros((k, k)), [], b, np.zeros(A.shape[1])
        for step in range(k):
            chosen.append(np.abs(A.H @ residual).argmax())
            atom = A @ np.eye(1, len(x), chosen[-1])[0]
            triangle[:step, step] = basis[:step] @ atom
            atom = atom - triangle[:step, step] @ basis[:step]
            triangle[step, step] = np.linalg.norm(atom)
            basis[step] = atom / triangle[step, step]
            residual = residual - (basis[step] @ residual) * basis[step]
        x[chosen] = scipy.linalg.solve_triangular(triangle, basis @ b)
        return x

    ours = _solver(sfp.Problem(A, b, sfp.Sparse(k)))
    return Row("Sparse(200), a partial DCT", ours, "OMP in NumPy", plain, lambda x: np.linalg.norm(A @ x - b))


def _least_time(function: Callable[[], Any]) -> tuple[float, Any]:
    """In seconds of this process, after a warm-up unless the run is long."""
    times: list[float] = []
    while len(times) < 5 and sum(times) < 2:
        start, result = time.process_time(), function()
        times.append(time.process_time() - start)
    return min(times), result


def compare(*, data: str, only: str, output: str) -> None:
    """Run it with OMP_NUM_THREADS=1.

    Args:
        data: the folder that holds `regression` and `feasibility`.
        only: a pattern that a row's label must contain.
    """
    warnings.simplefilter("ignore")
    logging.getLogger("spgl1").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    kinds = {
        "trend": lambda: (_trend(10_000, order, weight) for order, weight in enumerate((3.0, 100.0, 7000.0))),
        "feasibility": lambda: _feasibility(data),
        "pursuit": lambda: _pursuits(data),
        "OSCAR": lambda: (_oscar(data, name, share) for name in ("colon", "leukemia") for share in (0.3, 0.1, 0.02)),
        "cross-validation": lambda: _cross_validation(data),
        "Sparse": lambda: [_matching_pursuit()],
    }
    wanted = [kind for name, kind in kinds.items() if re.search(only.partition(",")[0], name)]
    table = []
    for row in progress([row for kind in wanted for row in kind() if re.search(only, row.label)], "specialists"):
        row.ours()
        (own, found), peer = _least_time(row.ours), row.theirs
        for tol in row.tolerances:
            peer, start = functools.partial(row.theirs, tol), time.process_time()
            if row.error(peer()) <= row.bound or time.process_time() - start > 10:
                break
        other, theirs = _least_time(peer)
        errors = (f"{row.error(result):.2g}" for result in (found, theirs))
        table.append([row.label, f"{1e3 * own:,.0f}", row.peer, f"{1e3 * other:,.0f}", f"{other / own:.2g}×", *errors])
    header = ["work", "ms", "peer", "peer's ms", "lead", "error", "peer's error"]
    print_table(header, table)
    write_csv(output, [header, *table])
