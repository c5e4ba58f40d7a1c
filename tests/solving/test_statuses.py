"""Attempts to reach CONVERGED or INFEASIBLE falsely."""

import math

import numpy as np
import pylops
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, instance, randn
from torchsfp.imaging import Transformed

pytestmark = pytest.mark.filterwarnings("ignore::torchsfp.ConvergenceWarning")
every_precision = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["single", "double"])


@every_precision
@pytest.mark.parametrize(("order", "weight", "offset"), [(0, 3.0, 0), (1, 1.0, 0), (1, 80.0, 0), (1, 5.0, 1000)])
def test_primal_dual_converges_only_near_the_least_objective(order, weight, offset, dtype):
    b = offset + 2 + 3 * (torch.linspace(0, 1, 100) - 0.4).abs() + 0.2 * randn(100)
    D = torch.eye(100, dtype=dtype).diff(order + 1, dim=0)
    found = sfp.solve(
        sfp.Problem(sfp.Identity(100), b.to(dtype), penalty=Transformed(sfp.L1(weight), D)), max_iter=1500
    )
    least = sfp.solve(sfp.Problem(sfp.Identity(100), b, penalty=sfp.TrendFilter(weight, order))).objective
    assert found.objective < (1.002 if found.converged else 3) * least
    assert found.converged or order


CONFLICTS = {
    "one entry": torch.tensor([[1.0, 0], [1, 0], [0, 1]]),
    "a difference of large entries": torch.tensor([[1.0, -1], [1, -1], [0, 1]]),
}


@pytest.mark.parametrize(("dtype", "large"), [(torch.float32, 5e4), (torch.float64, 5e9)], ids=["single", "double"])
@pytest.mark.parametrize("A", CONFLICTS.values(), ids=CONFLICTS)
def test_a_large_row_hides_no_conflict(A, dtype, large):
    A, (low, high) = A.to(dtype), torch.tensor([[-math.inf, 1, large], [0, math.inf, math.inf]], dtype=dtype)
    box, blocks = sfp.Box(low, high), [([0], sfp.L2Ball(-1.0, 1.0)), ([1], sfp.Box(1.0)), ([2], sfp.Box(large))]
    assert sfp.solve(sfp.Problem(A, box)).status == sfp.Status.INFEASIBLE
    pursuit = {"penalty": sfp.L1(), "constrained": True}
    for problem, layer in (
        (sfp.Problem(A, box), sfp.FISTA()),
        (sfp.multiple_sets(A, blocks), None),
        (sfp.Problem(A, box, **pursuit), sfp.ADMM()),
        (sfp.Problem(A, torch.tensor([0, 1, large], dtype=dtype), **pursuit), None),
    ):
        assert not sfp.solve(problem, layer, max_iter=450).converged


@every_precision
def test_a_short_row_is_no_proof_of_infeasibility(dtype):
    A, low = torch.tensor([[1.0, 1], [1e-9, -1e-9]], dtype=dtype), torch.tensor([0, 1e-9], dtype=dtype)
    problem = sfp.Problem(A, sfp.Box(low, 2 * low))
    assert sfp.solve(problem, sfp.CQ(), max_iter=100).status in (sfp.Status.MAX_ITER, sfp.Status.STALLED)
    solution = sfp.solve(problem, history=True)  # so that only a layer may run
    assert solution.converged and 0.999 < solution.x[0] - solution.x[1] < 2.001


def linear_system(seed, feasible):
    """Equations and inequalities whose rows and columns are in mixed units. One row may contradict a sum of others."""
    rng = np.random.default_rng(seed)
    A, x = (
        scipy.sparse.random_array((25, 30), density=0.2, rng=rng).toarray() * rng.choice([-1, 1], (25, 30)),
        rng.random(30),
    )
    A[-1] = A[:4].sum(0)
    low, high = A @ x - rng.choice([0, 0.1, np.inf], 25), A @ x + rng.choice([0, 0.1], 25)
    low[-1], high[-1] = high[:4].sum() + (-1 if feasible else 0.05), np.inf
    rows, units = 10 ** rng.uniform(-3, 3, 25), 10 ** rng.uniform(-2, 2, 30) * 10.0 ** rng.integers(-6, 7)
    return (
        rows[:, None] * A / units,
        sfp.Box(rows * low, rows * high),
        sfp.Box(0.0, np.where(x < 0.5, units, np.inf)),
        rows,
    )


@given(seed=st.integers(0, 10_000), feasible=st.booleans(), sparse=st.booleans())
def test_linear_feasibility_in_mixed_units(seed, feasible, sparse):
    A, Q, C, rows = linear_system(seed, feasible)
    problem = sfp.Problem(scipy.sparse.csr_array(A) if sparse else A, Q, C)
    solution = sfp.solve(problem)
    assert solution.status == (sfp.Status.CONVERGED if feasible else sfp.Status.INFEASIBLE)
    assert torch.equal(C.project(solution.x), solution.x)
    assert not feasible or np.abs(problem.residual(solution.x).numpy() / rows).max() < 1e-5


def test_the_compromise_is_the_closest_for_each_sample_of_a_batch():
    A, middle = randn(30, 8) * torch.logspace(0, 2, 30)[:, None], 10 * randn(3, 30, seed=1)
    middle[0] = A @ randn(8, seed=2).abs()
    problem = sfp.Problem(A, sfp.Box(middle - 0.1, middle + 0.1), sfp.NonNegative())
    solution = sfp.solve(problem, max_iter=300)
    assert solution.status.tolist() == [0, 4, 4] and "HiGHS" in solution.method
    close(solution.objective, oracle.optimum(problem)[1], 1e-6)


def test_a_real_fft_of_pylops_acts_on_real_signals():
    transform, rng = pylops.signalprocessing.FFT(64, real=True, dtype="float64"), np.random.default_rng(0)
    A = pylops.Restriction(33, np.sort(rng.choice(33, 16, replace=False)), dtype="complex128") @ transform
    matrix = np.stack([A @ unit for unit in np.eye(64)], 1)
    b = matrix[:, [3, 40]].sum(1)
    expected = sfp.solve(sfp.Problem(np.r_[matrix.real, matrix.imag], np.r_[b.real, b.imag], penalty=sfp.L1(0.01)))
    close(sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(0.01))).x, expected.x, 1e-6)


def test_a_map_that_conjugates_is_not_written_out():
    A, b, _ = instance(dtype=torch.complex128)
    conjugating = sfp.LinearOperator(lambda x: x.conj() @ A.T, shape=A.shape, dtype=A.dtype)
    found, plain = (sfp.solve(sfp.Problem(operator, b, penalty=sfp.L1(0.05))) for operator in (conjugating, A))
    close(found.x, plain.x.conj().resolve_conj(), 1e-4)


def test_a_wrong_adjoint_is_refused_and_an_inexact_one_is_reported():
    A, b, _ = instance(dtype=torch.complex128)

    def problem(back):
        return sfp.Problem(sfp.LinearOperator(lambda x: x @ A.T, lambda y: y @ back, A.shape), b, penalty=sfp.L1(0.1))

    with pytest.raises(ValueError, match="adjoint is wrong"):
        sfp.solve(problem(A))
    with pytest.warns(sfp.ConvergenceWarning, match="adjoint is inexact"):
        sfp.solve(problem(1.03 * A.conj()))


def test_a_subclass_with_another_prox_does_not_inherit_a_duality_gap():
    class Doubled(sfp.L1):
        def forward(self, x):
            return 2 * super().forward(x)

        def prox(self, x, step=1.0):
            return super().prox(x, 2 * step)

    A, b, _ = instance()
    plain, doubled = (sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(weight))).x for weight in (0.05, 0.1))
    close(sfp.solve(sfp.Problem(A, b, penalty=Doubled(0.05)), sfp.FISTA(), x0=plain).x, doubled, 1e-4)
