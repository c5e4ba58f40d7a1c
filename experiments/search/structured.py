"""A seeded search over larger and structured problems, which reach the methods that small matrices never do."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import torch

import torchsfp as sfp
from torchsfp.imaging import TotalVariation
from torchsfp.operators import Diagonal, Repeated
from torchsfp.tensors import widest

from ..common import timed
from . import oracle
from .combinations import Verdict, judge


class Case(NamedTuple):
    """A as a matrix; the form that `solve` gets, from that matrix on its device; and the problem, from either."""

    label: str
    matrix: np.ndarray
    given: object
    state: object


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _functions(A):
    return sfp.LinearOperator(lambda x: x @ A.T, lambda y: y @ A.conj(), A.shape, dtype=A.dtype)


def _sparse(A):
    return scipy.sparse.csr_array(A.cpu().numpy())


def _dense(A):
    return A


def _diagonal(A):
    return Diagonal(A.diagonal())


def _measured(A, rng, density=0.05):
    """Noisy measurements of a sparse x, and a weight below the one that gives zero."""
    truth = rng.standard_normal(A.shape[1]) * (rng.random(A.shape[1]) < density)
    truth[rng.integers(len(truth))] = 1
    b = A @ truth + 0.03 * np.linalg.norm(A @ truth) * rng.standard_normal(len(A)) / len(A) ** 0.5
    return b, _pick(rng, 0.2, 0.02) * np.abs(b.conj() @ A).max()


def chains(rng):
    """Long chains of differences, along which a first-order method creeps."""
    n, blurred, order = _pick(rng, 100, 300, 800), _pick(rng, False, True), _pick(rng, None, None, 0, 1, 2)
    n = n if order is None or not blurred else min(n, 150)
    A = scipy.linalg.toeplitz(np.r_[0.4, 0.2, 0.1, np.zeros(n - 3)]) if blurred else np.diag(rng.uniform(0.5, 2, n))
    b = A @ (rng.standard_normal(n) * (rng.random(n) < 0.02)).cumsum() + 0.2 * rng.standard_normal(n)
    weight = _pick(rng, 0.1, 3.0, 100.0)
    penalty = TotalVariation(weight, (1, n)) if order is None else sfp.TrendFilter(weight, order)
    given = _pick(rng, _dense, _functions) if blurred else _diagonal
    return Case(f"{penalty}, blurred={blurred}", A, given, lambda A, like: sfp.Problem(A, like(b), penalty=penalty))


def mixed_units(rng):
    """Limits on rows whose sizes differ a millionfold. Half of the cases repeat a row with other limits."""
    m, n = _pick(rng, (30, 20), (20, 60), (300, 80))
    A, units = rng.random((m, n)) * (rng.random((m, n)) < 0.4), 10 ** rng.uniform(-3, 3, m)
    A[1], A[:, 0], apart, sparse = A[0], 1, _pick(rng, False, True), _pick(rng, False, False, True)
    image = A @ rng.random(n)
    image[1] *= 1 + apart
    lower, upper = 0.9 * image * units, 1.1 * image * units

    def state(A, like):
        penalty = sfp.L1() if sparse else None
        return sfp.Problem(A, sfp.Box(like(lower), like(upper)), sfp.NonNegative(), penalty=penalty, constrained=sparse)

    return Case(f"apart={apart}, L1={sparse}", A * units[:, None], _pick(rng, _dense, _sparse, _functions), state)


def large(rng):
    """Too large to write out at once."""
    m, n = _pick(rng, (260, 400), (330, 264))
    A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.04) * 10 ** rng.uniform(0, _pick(rng, 0, 2), n)
    (b, weight), kind = _measured(A, rng), _pick(rng, "L1", "groups", "box", "pursuit", "pursuit", "near a box")
    radius = 0.05 * np.linalg.norm(b)

    def state(A, like):
        if kind == "pursuit":
            return sfp.Problem(A, sfp.L2Ball(like(b), radius), penalty=sfp.L1(), constrained=True)
        Q = sfp.LinfBall(like(b), radius / m**0.5) if kind == "near a box" else like(b)
        penalty = sfp.GroupL1(weight, 4) if kind == "groups" else sfp.L1(weight)
        return sfp.Problem(A, Q, sfp.Box(-0.5, 1.0) if kind == "box" else None, penalty=penalty)

    return Case(kind, A, _pick(rng, _dense, _sparse, _functions, _functions), state)


def joint(rng):
    """Several measurement vectors with one support."""
    count, block = _pick(rng, 2, 5), rng.standard_normal((8, 20))
    block = block * np.exp(2j * np.pi * rng.random(block.shape)) if _pick(rng, False, True) else block
    A = np.kron(block, np.eye(count))
    b, weight = _measured(A, rng)

    def given(A):
        return Repeated(A[::count, ::count], count)

    return Case(
        f"{count} vectors", A, given, lambda A, like: sfp.Problem(A, like(b), penalty=sfp.GroupL1(weight, count))
    )


def convolutional(rng):
    n, atoms, size = _pick(rng, 24, 60), 3, 7
    filters = rng.standard_normal((atoms, size)).cumsum(1) * 10 ** rng.uniform(0, _pick(rng, 0, 1), (atoms, 1))
    A = np.hstack([scipy.linalg.circulant(np.r_[taps, np.zeros(n - size)]) for taps in filters])
    (b, weight), C = _measured(A, rng), _pick(rng, None, sfp.NonNegative())

    def given(A):
        return sfp.ConvDictionary(A[:size, ::n].T[:, None].contiguous(), n)

    return Case(f"C {C}", A, given, lambda A, like: sfp.Problem(A, like(b), C, penalty=sfp.L1(weight)))


def not_convex(rng):
    A = rng.standard_normal(_pick(rng, (15, 40), (50, 30)))
    A = A.cumsum(1) / 3 + A if _pick(rng, False, True) else A
    b, weight = _measured(A, rng, 0.1)
    options = _pick(rng, {"C": sfp.Sparse(4)}, {"penalty": sfp.L1MinusL2(weight, _pick(rng, 0.5, 1.0))})
    return Case(str(options), A, _pick(rng, _dense, _functions), lambda A, like: sfp.Problem(A, like(b), **options))


FAMILIES = (chains, mixed_units, large, joint, convolutional, not_convex)


def check_structured(seed, *, device="cpu", max_iter=10_000):
    """Solve one case. Raises AssertionError for a wrong answer that is marked converged, or a false INFEASIBLE."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    case, single = family(rng), _pick(rng, False, True) or widest(torch.empty(0, device=device)) != torch.float64
    wide = torch.from_numpy(case.matrix).dtype
    dtype = wide if not single else torch.complex64 if wide.is_complex else torch.float32

    def rounded(array):
        return torch.from_numpy(array).to(dtype)

    def there(array, shape=(-1,)):
        return rounded(array).reshape(shape).to(device)

    A = case.given(there(case.matrix, case.matrix.shape))
    problem = case.state(A, lambda array: there(array, getattr(A, "output_shape", (-1,))))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sfp.ConvergenceWarning)
        solution, seconds = timed(sfp.solve, problem, max_iter=max_iter)
    kind = f"{case.matrix.shape} {type(A).__name__}, {dtype}"
    status, label = sfp.Status(int(solution.status)), f"seed {seed}: {family.__name__}, {case.label}, {kind}"
    label, x = f"{label}: {solution.method}", solution.x.flatten().cpu().to(wide)
    exact = case.state(rounded(case.matrix).to(wide), lambda array: rounded(array).to(wide))
    assert x.isfinite().all() and status != sfp.Status.DIVERGED, label
    if status in (sfp.Status.CONVERGED, sfp.Status.INFEASIBLE):
        (judge if exact.convex else _judge_stationary)(exact, x, status, 1e-4 if single else 1e-6, label)
    return Verdict(label, status, seconds)


def _judge_stationary(problem, x, status, tol, label):
    """x must solve the convex problem that fixes its support, or that makes the concave term linear at x."""
    assert status == sfp.Status.CONVERGED and x.any(), label
    A, b = problem.A.matrix, problem.Q.b
    if problem.penalty is None:
        assert x.count_nonzero() <= problem.C.sparsity(), label
        free = torch.where(x != 0, math.inf, 0).to(x)
        best = oracle.optimum(sfp.Problem(A, b, sfp.Box(-free, free)))[1]
        assert problem.objective(x) <= best * (1 + 10 * tol), label
    else:
        weight, alpha = problem.penalty.weight, problem.penalty.alpha
        force = (b - A @ x) @ A + weight * alpha * x / x.norm()
        excess = torch.where(x != 0, force - weight * x.sign(), (force.abs() - weight).relu())
        assert excess.norm() <= 100 * tol * weight * x.count_nonzero().sqrt(), f"{label}: {excess.norm() / weight:.3g}"
