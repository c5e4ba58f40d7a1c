"""A seeded search over combinations of A, penalty, C and Q, solved with default settings and judged by CVXPY."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from sklearn import datasets

import torchsfp as sfp
from torchsfp.tensors import widest

from ..common import timed
from . import oracle

MATRICES = ("Gaussian", "correlated", "duplicated", "badly scaled", "degenerate", "wine", "diabetes", "digits")


class Verdict(NamedTuple):
    """`slowness` is the time against that of a plain lasso with the same dense A and b, if it was asked for."""

    label: str
    status: sfp.Status
    seconds: float = math.nan
    slowness: float = math.nan


def matrix(kind, rng):
    if kind in ("wine", "diabetes", "digits"):
        A = getattr(datasets, f"load_{kind}")(**{"scaled": False} if kind == "diabetes" else {}).data
        A = A[rng.choice(len(A), 24, replace=False)]
        return A.T[::3] if kind == "digits" else A
    m, n = [(8, 18), (20, 6), (12, 12)][rng.integers(3)]
    A = rng.standard_normal((m, n))
    match kind:
        case "correlated":
            A = A.cumsum(1) / 3 + A[:, :1]
        case "duplicated":
            A[:, 1], A[:, 3] = A[:, 0], -A[:, 2]
        case "badly scaled":
            A *= 10 ** rng.uniform(-2, 3, n)
        case "degenerate":
            A[1], A[:, 1] = 0, 0
    return A


def check(seed, *, device="cpu", max_iter=10_000, timing=False):
    """Solve one case. Raises AssertionError for a wrong answer that is marked converged, or a false INFEASIBLE."""
    rng = np.random.default_rng(seed)

    def pick(*options):
        return options[rng.integers(len(options))]

    kind, form = pick(*MATRICES), pick("dense", "dense", "dense", "sparse", "functions", "one a sample")
    single = pick(False, True) or widest(torch.empty(0, device=device)) != torch.float64
    is_complex = pick(*[False] * 5, True)
    A = matrix(kind, rng)
    A = A * np.exp(2j * np.pi * rng.random(A.shape)) if is_complex else A
    (m, n), norms = A.shape, np.linalg.norm(A, axis=0)
    truth = rng.standard_normal(n) * (rng.random(n) < 0.4) / np.where(norms > 0, norms, 1)
    b = A @ truth + pick(0, 0.01, 0.3) * rng.standard_normal(m) / m**0.5
    dtype = getattr(torch, ["float64", "float32", "complex128", "complex64"][single + 2 * is_complex])
    A, b = torch.from_numpy(A).to(dtype), torch.from_numpy(b).to(dtype)
    size, gamma = float(np.abs(truth).max()) or 1.0, pick(0.3, 0.03, 0.001) * (float((b.conj() @ A).abs().max()) or 1.0)
    radius, labels = 0.2 * float(b.abs().max()), rng.integers(n // 2, size=n)

    entries = rng.choice([0, 0.5, 1, 1, 2, math.inf], n)
    penalties = {
        "none": None,
        "L1": sfp.L1(gamma),
        "weighted L1": sfp.L1(gamma, entry_weights=entries),
        "elastic net": sfp.ElasticNet(gamma, 0.1 * gamma / size),
        "ridge": sfp.ElasticNet(0.0, 0.1 * gamma / size),
        "groups": sfp.GroupL1(gamma, labels),
        "OSCAR": sfp.OSCAR(gamma / 2, gamma / n),
    }
    within = {"anywhere": None, "L1 ball": sfp.L1Ball(0.0, size), "L2 ball": sfp.L2Ball(0.0, size / 2)}
    near = {"L2 ball": lambda b: sfp.L2Ball(b, radius), "L∞ ball": lambda b: sfp.LinfBall(b, radius)}
    if not is_complex:
        within |= {"x ≥ 0": sfp.NonNegative(), "box": sfp.Box(-size / 4, size / 2), "simplex": sfp.Simplex(size)}
        within |= {"open box": sfp.Box(upper=np.where(np.arange(n) % 2, size / 5, math.inf))}
    penalty, C, Q = pick(*penalties), pick("anywhere", "anywhere", *within), pick("b", "b", "b", "b", *near)
    constrained = penalty in ("L1", "weighted L1") and pick(False, False, True)
    label = f"seed {seed}: {form} {kind} A, {dtype}, {penalty}, C {C}, Q {Q}{', constrained' * constrained}"

    def build(A, b):
        target = b if Q == "b" else near[Q](b)
        return sfp.Problem(A, target, within[C], penalty=penalties[penalty], constrained=constrained)

    there = A.to(device)
    given = {
        "dense": lambda: there,
        "sparse": lambda: scipy.sparse.csr_array(A.numpy()),
        "functions": lambda: sfp.LinearOperator(
            lambda x: x @ there.T, lambda y: y @ there.conj(), A.shape, dtype=dtype
        ),
        "one a sample": lambda: torch.stack([there, there]),
    }[form]()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sfp.ConvergenceWarning)
        problem, lasso = build(given, b.to(device)), sfp.Problem(there, b.to(device), penalty=sfp.L1(gamma))
        solution, seconds = timed(sfp.solve, problem, max_iter=max_iter)
        plain = timed(sfp.solve, lasso)[1] if timing else math.nan
    status, label = sfp.Status(int(solution.status.flatten()[0])), f"{label}: {solution.method}"
    wide = torch.complex128 if is_complex else torch.float64
    x, exact = solution.x.reshape(-1, n)[0].cpu().to(wide), build(A.to(wide), b.to(wide))
    assert x.isfinite().all() and status != sfp.Status.DIVERGED, label
    if status in (sfp.Status.CONVERGED, sfp.Status.INFEASIBLE):
        judge(exact, x, status, 1e-4 if single else 1e-6, label)
    return Verdict(label, status, seconds, seconds / plain)


def judge(problem, x, status, tol, label):
    """Against CVXPY's point, whose own objective is an upper bound however accurately it was found."""
    (best,), least = oracle.optimum(problem)
    reach = float(problem.Q.project(problem.A(x)).norm())
    if status == sfp.Status.INFEASIBLE:
        assert not problem.least_squares, label
        assert best is None if problem.constrained else problem.residual(best).norm() > tol / 100 * reach, label
        return
    assert problem.C is None or (x - problem.C.project(x)).norm() <= 10 * tol * x.norm(), label
    if problem.constrained or (problem.penalty is None and not problem.least_squares):
        assert problem.residual(x).norm() <= 10 * tol * reach, label
    if best is not None:
        floor = (
            (1e-7 * float(problem.penalty.weight) * float(x.abs().max()))
            if problem.constrained
            else (3 * tol * reach) ** 2
        )
        excess = float(problem.objective(x)) - max(float(least), 0.0)
        assert excess <= 10 * tol * float(least) + floor + 1e-10, f"{label}: {excess:.3g} above {float(least):.3g}"
