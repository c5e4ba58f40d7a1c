"""Default `solve` on real data, beside the peer that is best at each problem."""

import functools
import math
import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import celer
import numpy as np
import scipy.optimize
import scipy.sparse
import skglm
import spams
import torch
from numpy import asfortranarray as by_columns
from numpy import ndarray

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv

from ..common import peak_memory, progress
from .real_data import Data, jasper_groups, load
from .workloads import best_time


class Row(NamedTuple):
    """A problem, and a peer that solves its first `sample` signals, or all. `tolerances` are tried in order."""

    label: str
    problem: sfp.Problem
    peer: str
    solve: Callable[..., Any]
    sample: int = 0
    tolerances: tuple[float, ...] = ()


def _spams(function: Callable, data: Data, **options: Any) -> Callable:
    b, A = by_columns(data.b.T), by_columns(data.A)
    return lambda: function(b, A, numThreads=torch.get_num_threads(), **options).T


def _unmixing(folder: str, step: int) -> Iterator[Row]:
    jasper, faces = load(folder, "jasper").every(step), load(folder, "faces")
    A, b = jasper
    few = jasper.every(50)
    nonnegative = sfp.Problem(A, np.concatenate([few.b, b[len(few.b) :]]), sfp.NonNegative())
    yield Row("jasper, x ≥ 0", nonnegative, "SciPy", lambda: [scipy.optimize.nnls(A, y)[0] for y in few.b], len(few.b))
    yield Row(
        "jasper, simplex",
        sfp.Problem(A, b, sfp.Simplex()),
        "SPAMS",
        _spams(spams.decompSimplex, jasper, computeXtX=True),
    )
    for name, data in (("jasper", jasper), ("faces", faces)):
        for share in (100, 1000):
            weight = data.gamma_max() / share
            peer = _spams(spams.lasso, data, lambda1=weight, mode=2)
            yield Row(f"{name}, lasso at γ_max/{share:,}", sfp.Problem(*data, penalty=sfp.L1(weight)), "SPAMS", peer)


def _patches(folder: str, step: int) -> Iterator[Row]:
    patches, rng = load(folder, "patches").every(step), np.random.default_rng(0)
    A, b = patches
    yield Row(
        "patches, L1 ball",
        sfp.Problem(A, b, sfp.L1Ball(0.0, 1.0)),
        "SPAMS",
        _spams(spams.lasso, patches, lambda1=1.0, mode=0),
    )
    entries = rng.uniform(0.5, 1.5, (len(b), A.shape[1]))
    peer = _spams(spams.lassoWeighted, patches, W=by_columns(entries.T), lambda1=0.1, mode=2)
    yield Row(
        "patches, weights for each sample", sfp.Problem(A, b, penalty=sfp.L1(0.1, entry_weights=entries)), "SPAMS", peer
    )

    seen = rng.random(b.shape) < 0.7
    masked, pairs = A * seen[..., None], []
    for matrix, y in zip(masked[:200], b * seen, strict=False):
        pairs.append((by_columns(y[:, None]), by_columns(matrix)))

    def one_by_one() -> list[ndarray]:
        return [spams.lasso(*pair, lambda1=0.1, mode=2, numThreads=1) for pair in pairs]

    yield Row(
        "patches, one A a sample", sfp.Problem(masked, b * seen, penalty=sfp.L1(0.1)), "SPAMS", one_by_one, len(pairs)
    )
    for k in (8, 24):
        yield Row(f"patches, Sparse({k})", sfp.Problem(A, b, sfp.Sparse(k)), "SPAMS", _spams(spams.omp, patches, L=k))

    def highs() -> list[ndarray]:
        rows, halves = np.block([[A, -A], [-A, A]]), []
        for y in b[:10]:
            halves.append(scipy.optimize.linprog(np.ones(rows.shape[1]), rows, np.concatenate([y + 0.02, 0.02 - y])).x)
        return [np.subtract(*np.split(both, 2)) for both in halves]

    boxed = sfp.Problem(A, sfp.Box(b[:10] - 0.02, b[:10] + 0.02), penalty=sfp.L1(), constrained=True)
    yield Row("patches, least L1 with Ax in a box", boxed, "HiGHS", highs)


def _wide(folder: str) -> Iterator[Row]:
    leukemia, words = load(folder, "leukemia"), load(folder, "basehock")
    A, b = leukemia
    radius, weight = 0.1 * np.linalg.norm(b), leukemia.gamma_max() / 100
    pursuit = sfp.Problem(A, sfp.L2Ball(b, radius), penalty=sfp.L1(), constrained=True)
    yield Row(
        "leukemia, basis pursuit denoising", pursuit, "SPAMS", _spams(spams.lasso, leukemia, lambda1=radius**2, mode=1)
    )
    plain, positive = (sfp.Problem(A, b, C, penalty=sfp.L1(weight)) for C in (None, sfp.NonNegative()))
    free_first = sfp.L1(weight, entry_weights=np.arange(A.shape[1] + 1) > 0)
    intercept = sfp.Problem(np.c_[np.ones(len(A)), A], b + 1, penalty=free_first)
    yield Row("leukemia, an unpenalised column", intercept, "plain", lambda: np.c_[1, sfp.solve(plain).x])
    boxed = sfp.Problem(A, b, sfp.Box(0), penalty=sfp.L1(weight))
    yield Row("leukemia, Box(0)", boxed, "NonNegative", lambda: sfp.solve(positive).x.numpy())

    def by_celer(tol: float) -> ndarray:
        model = celer.Lasso(words.gamma_max() / 1e4 / len(words.b[0]), tol=tol, fit_intercept=False, max_iter=100)
        return model.fit(words.A, words.b[0]).coef_[None]

    problem = sfp.Problem(*words, penalty=sfp.L1(words.gamma_max() / 1e4))
    yield Row("basehock at γ_max/10,000", problem, "celer", by_celer, tolerances=(1e-4, 1e-5, 1e-6, 1e-7, 1e-8))


def _groups(folder: str, step: int) -> Iterator[Row]:
    cases = {
        "leukemia, groups of 10": (load(folder, "leukemia"), np.arange(7129) // 10, 10),
        "leukemia, groups of 10, smaller γ": (load(folder, "leukemia"), np.arange(7129) // 10, 100),
        "faces, a group a person": (load(folder, "faces"), np.arange(280) // 7, 100),
        "jasper, a group a material": (load(folder, "jasper").every(50 * step), jasper_groups(folder), 100),
        "patches, groups of 4": (load(folder, "patches").every(step), np.arange(256) // 4, 10),
    }
    for label, (data, labels, share) in cases.items():
        weight = float(sfp.gamma_max(sfp.Problem(*data, penalty=sfp.GroupL1(1.0, labels))).median()) / share
        some = Data(by_columns(data.A), data.b[:10])
        peer = functools.partial(_skglm_groups, some, labels, weight)
        problem = sfp.Problem(*data, penalty=sfp.GroupL1(weight, labels))
        yield Row(label, problem, "skglm", peer, len(some.b), tuple(np.logspace(-1, -7, 7)))


def _skglm_groups(data: Data, labels: ndarray, weight: float, tol: float) -> list[ndarray]:
    alpha, order = weight / len(data.A), np.argsort(labels, kind="stable").astype(np.int32)
    pointers = np.r_[0, np.bincount(labels).cumsum()].astype(np.int32)
    datafit = skglm.datafits.QuadraticGroup(pointers, order)
    penalty = skglm.penalties.WeightedGroupL2(alpha, np.ones(len(pointers) - 1), pointers, order)
    solver = skglm.solvers.GroupBCD(max_iter=100, max_epochs=1000, tol=tol * alpha, fit_intercept=False)
    return [solver.solve(data.A, y, datafit, penalty)[0] for y in data.b]


def _excess(row: Row, ours: torch.Tensor, theirs: Any) -> tuple[float, float]:
    """The most by which our objective exceeds the peer's, and theirs ours, relatively."""
    if isinstance(theirs, list):
        theirs = np.stack([x.toarray().ravel() if scipy.sparse.issparse(x) else x for x in theirs])
    theirs = torch.from_numpy(theirs.toarray() if scipy.sparse.issparse(theirs) else theirs)
    problem = row.problem.flattened()[0].rows(slice(len(theirs)))
    own, other = problem.objective(ours[: len(theirs)]), problem.objective(theirs)
    scale = own.maximum(other).clamp(min=1e-12 * float(problem.objective(0 * theirs).max()))
    return float(((own - other) / scale).max()), float(((other - own) / scale).max())


def compare(*, data: str, only: str, step: int, output: str) -> None:
    """A peer that takes one signal at a time is timed on a sample, and credited with a perfect use of every thread.

    Args:
        data: the folder of the data sets.
        only: a pattern that a row's label must contain.
        step: use every step-th signal of the large batches.
    """
    warnings.simplefilter("ignore")
    table = []
    rows = (*_unmixing(data, step), *_patches(data, step), *_wide(data), *_groups(data, step))
    for row in progress([row for row in rows if re.search(only, row.label)], "real data"):
        solve, peer = functools.partial(sfp.solve, row.problem), row.solve
        solution, size = solve(), math.prod(row.problem.batch_shape)
        for tol in row.tolerances:  # the loosest at which the peer's objective is as good as `solve` promises
            peer = functools.partial(row.solve, tol)
            if _excess(row, solution.x, peer())[1] < 1e-6:
                break
        own, other, worse = best_time(solve, 9), best_time(peer, 9), _excess(row, solution.x, peer())[0]
        other *= size / row.sample / torch.get_num_threads() if 0 < row.sample < size else 1
        times = [f"{1e3 * own:,.0f}", row.peer, f"{1e3 * other:,.0f}", f"{other / own:.1f}×"]
        checks = [
            f"{int(solution.converged.sum()):,} of {size:,}",
            f"{max(worse, 0):.0e}",
            f"{peak_memory(solve) / 1e6:.0f}",
        ]
        table.append([row.label, *times, *checks])
    header = ["work", "ms", "peer", "peer's ms", "lead", "converged", "excess", "MB"]
    print_table(header, table)
    write_csv(output, [header, *table])
