"""Trend filtering, basis pursuit denoising, joint supports, OSCAR and matching pursuit, against independent answers."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import isotonic_regression

import torchsfp as sfp
from experiments.bench.specialists import sampled_transform
from experiments.search import oracle
from tests.helpers import close, instance, randn

pytestmark = pytest.mark.filterwarnings("error::torchsfp.ConvergenceWarning")


def trend(b, weight, order, A=None, **options):
    return sfp.Problem(
        sfp.Identity(b.shape[-1]) if A is None else A, b, penalty=sfp.TrendFilter(weight, order), **options
    )


@given(
    seed=st.integers(0, 999), order=st.integers(0, 3), n=st.integers(5, 60), level=st.floats(-3, 4), ties=st.booleans()
)
def test_trend_filtering_matches_cvxpy_in_any_units(seed, order, n, level, ties):
    b, unit = randn(n, seed=seed).cumsum(0), 10.0 ** (seed % 41 - 20)
    b = b.round() if ties else b
    solution = sfp.solve(trend(unit * b, unit * 10**level, order))
    assert solution.converged and solution.method == "trend filtering"
    close(solution.x / unit, oracle.prox(b, sfp.TrendFilter(10**level, order)), 1e-4)


@pytest.mark.parametrize("order", range(4))
def test_a_large_weight_gives_the_best_polynomial_and_none_gives_b(order):
    t, b = np.linspace(-1, 1, 3000), randn(3000).cumsum(0)
    solution = sfp.solve(trend(b.expand(2, -1), torch.tensor([1e30, 0], dtype=b.dtype), order))
    close(solution.x, np.stack([np.polyval(np.polyfit(t, b.numpy(), order), t), b]), 1e-6)
    assert sfp.solve(trend(torch.tensor(t**order), 1.0, order)).converged


@pytest.mark.parametrize("order", [0, 1, 2])
def test_trend_filtering_has_the_gradient_of_finite_differences(order):
    inputs = randn(2, 15).cumsum(-1).requires_grad_(), torch.tensor([0.4, 2.0], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda b, weight: sfp.solve(trend(b, weight, order)).x, inputs, fast_mode=True)


def test_trends_run_along_the_last_axis_and_take_any_operator():
    b = randn(3, 20).cumsum(-1)
    close(sfp.solve(trend(b, 1.0, 1, sfp.Identity((3, 20)))).x, sfp.solve(trend(b, 1.0, 1)).x)
    seen = torch.eye(20, dtype=b.dtype)[torch.arange(20) % 3 > 0]
    for problem in (trend(b @ seen.T, 1.0, 1, seen), trend(b @ seen.T, 1.0, 0, seen, C=sfp.NonNegative())):
        close(sfp.solve(problem).objective, oracle.optimum(problem)[1], 1e-5)
    for build, message in (
        (lambda: trend(b[:, :2], 1.0, 1), "at least 3 points"),
        (lambda: trend(1j * b, 1.0, 1), "real"),
    ):
        with pytest.raises(ValueError, match=message):
            build()


def pursuit(A, b, radius, penalty=None, C=None):
    return sfp.Problem(A, sfp.L2Ball(b, radius), C, penalty=penalty or sfp.L1(), constrained=True)


@pytest.mark.parametrize("is_complex", [False, True])
def test_pursuit_on_a_partial_transform_is_certified_by_weak_duality_in_few_steps(is_complex):
    rng = np.random.default_rng(0)
    A = sampled_transform((4096,), rng.random(4096) < 0.125, is_complex)
    b = A @ (rng.standard_normal(4096) * (rng.random(4096) < 0.01)) + 0.002 * rng.standard_normal(A.shape[0])
    radius = 0.002 * len(b) ** 0.5
    solution = sfp.solve(pursuit(A, b, radius))
    residual = b - A @ (x := solution.x.numpy())
    least = (np.vdot(residual, b).real - radius * np.linalg.norm(residual)) / np.abs(A.H @ residual).max()
    assert np.linalg.norm(residual) <= (1 + 2e-6) * radius and np.abs(x).sum() <= (1 + 2e-6) * least
    assert solution.iterations < 300


@pytest.mark.parametrize(
    "options",
    [{"penalty": sfp.GroupL1(2.0, 4)}, {"penalty": sfp.OSCAR(1.0, 0.05), "C": sfp.NonNegative()}],
    ids=["groups", "OSCAR"],
)
@pytest.mark.parametrize("layout", [lambda A: A, torch.Tensor.to_sparse], ids=["dense", "sparse"])
def test_pursuit_with_other_norms_and_a_radius_for_each_sample(options, layout):
    A, _, x = instance()
    b, radius = x.abs() @ A.T, torch.tensor([0.01, 0.5, 100.0], dtype=A.dtype)
    solution = sfp.solve(pursuit(layout(A), b, radius, **options))
    assert "weight" in solution.method and not solution.x[2].any()
    close(solution.objective, oracle.optimum(pursuit(A, b, radius, **options))[1], 1e-5)


def test_a_radius_below_the_least_misfit_is_infeasible():
    A, b, _ = instance(30, 8, 1, noise=0.1, dtype=torch.complex128)
    with pytest.warns(sfp.ConvergenceWarning, match="infeasible"):
        sfp.solve(pursuit(A, b, 0.01), max_iter=600)


STEERING = torch.exp(1j * torch.pi * torch.arange(6).outer(torch.linspace(-1.4, 1.4, 90).double().sin())) / 6**0.5


@pytest.mark.parametrize("snapshots", [1, 4])
def test_a_steering_dictionary_matches_cvxpy(snapshots):
    B = STEERING[:, [20, 50]] @ randn(2, snapshots, dtype=STEERING.dtype) + 0.05 * randn(6, snapshots, seed=1)
    whole, penalty = torch.kron(STEERING, torch.eye(snapshots)), sfp.GroupL1(1.0, snapshots)
    solution = sfp.solve(pursuit(sfp.Repeated(STEERING, snapshots), B.flatten(), 0.2, penalty))
    close(solution.objective, oracle.optimum(pursuit(whole, B.flatten(), 0.2, penalty))[1][0], 1e-5)


@given(
    seed=st.integers(0, 999),
    shape=st.sampled_from([(6, 150), (80, 70), (10, 10)]),
    share=st.sampled_from([2, 0.5, 0.01]),
)
def test_a_joint_support_meets_its_optimality_conditions(seed, shape, share):
    A, B = (
        randn(*shape, seed=seed, dtype=torch.complex128).cumsum(1),
        randn(2, shape[0], 7, seed=seed + 1) * 10.0 ** (seed % 9 - 4),
    )
    weights = (A.mH @ B.to(A.dtype)).norm(dim=-1).amax(-1) * share
    solution = sfp.solve(sfp.Problem(sfp.Repeated(A, 7), B, penalty=sfp.GroupL1(weights, 7)))
    X, correlations = solution.x, A.mH @ (B - A @ solution.x) / weights[:, None, None]
    assert solution.method.startswith("interior point") and correlations.norm(dim=-1).max() < 1 + 1e-4
    close(correlations * X.norm(dim=-1, keepdim=True) / B.norm(), X / B.norm(), 1e-4)


@pytest.mark.parametrize("C", [None, sfp.NonNegative()], ids=["anywhere", "x ≥ 0"])
@pytest.mark.parametrize("layout", ["dense", "sparse", "one a sample"])
def test_oscar_on_working_sets_is_a_fixed_point_of_scipys_isotonic_regression(C, layout):
    A, b, _ = instance(20, 400, 2, k=5)
    A = A + A[:, :1]
    given = {"dense": A, "sparse": scipy.sparse.csr_array(A.numpy()), "one a sample": torch.stack([A, A])}[layout]
    solution = sfp.solve(sfp.Problem(given, b, C, penalty=sfp.OSCAR(0.01, 1e-3)), tol=1e-10)
    assert solution.method == "FISTA on working sets"
    for x, v in zip(solution.x.numpy(), (solution.x + (b - solution.x @ A.T) @ A).numpy(), strict=True):
        v = v if C is None else v.clip(0)
        order = np.argsort(-np.abs(v))
        sizes = isotonic_regression(np.abs(v[order]) - 0.01 - 1e-3 * np.arange(399, -1, -1), increasing=False).x
        np.testing.assert_allclose(x[order], np.sign(v[order]) * sizes.clip(0), atol=1e-6)


def test_oscars_kernel_and_its_torch_form_agree(monkeypatch):
    penalty, y = sfp.OSCAR(0.1, 0.02), randn(3, 50)
    by_kernel = penalty.prox(y)
    monkeypatch.setattr("torchsfp.penalties.oscar.KERNEL_SORTED_ENTRIES", 10**9)
    close(penalty.prox(y), by_kernel)


def test_sparse_k_on_a_large_operator_finds_the_support():
    rng = np.random.default_rng(0)
    A, x = sampled_transform((16384,), rng.random(16384) < 0.125), np.zeros(16384)
    x[rng.choice(16384, 30, replace=False)] = rng.choice([-1, 1], 30)
    close(sfp.solve(sfp.Problem(A, A @ x, sfp.Sparse(30))).x, x)


@given(seed=st.integers(0, 999), order=st.integers(0, 3), level=st.integers(-2, 2))
def test_a_trend_with_missing_repeated_and_weighted_samples_matches_cvxpy(seed, order, level):
    rng = np.random.default_rng(seed)
    A = np.eye(40)[rng.integers(40, size=30)] * rng.uniform(0.5, 2, (30, 1))
    problem = trend(
        torch.tensor(A @ (100 + 10 * rng.standard_normal(40).cumsum()) + rng.standard_normal((2, 30))),
        10.0**level,
        order,
        A,
    )
    solution = sfp.solve(problem)
    assert solution.method == "trend filtering"
    close(solution.objective, problem.objective(solution.x), 1e-7)
    close(solution.objective, oracle.optimum(problem)[1], 2e-6)


def test_equal_problems_take_one_path_however_they_are_written():
    A, b, _ = instance()
    boxed, plain = (
        sfp.solve(sfp.Problem(A, b, C, penalty=sfp.OSCAR(0.01, 0.001))) for C in (sfp.Box(0.0), sfp.NonNegative())
    )
    assert boxed.method == plain.method and torch.equal(boxed.x, plain.x)
    natural, flat = (pursuit(sfp.Repeated(A, 3), B, 0.1, sfp.GroupL1(1.0, 3)) for B in (b.T, b.T.flatten()))
    assert torch.equal(natural.Q.center, flat.Q.center)


def test_a_real_operator_of_scipy_takes_complex_signals():
    A, x = sampled_transform((16,), np.arange(16) % 2 == 0), randn(2, 16, dtype=torch.complex128)
    close(sfp.as_operator(A)(x), x @ torch.from_numpy(A @ np.eye(16)).T.to(x.dtype))
