"""Convex problems on which a first-order layer alone would not finish."""

import math

import pytest
import torch

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, randn


def unscaled(dtype=torch.float64):
    A = randn(12, 10, dtype=dtype).cumsum(1) * torch.logspace(-1, 3, 10).double()
    return A, randn(2, 12, seed=1, dtype=dtype)


HARD = {
    "OSCAR": lambda A, b: sfp.Problem(A, b, penalty=sfp.OSCAR(0.01, 0.001)),
    "groups in an L1 ball": lambda A, b: sfp.Problem(A, b, sfp.L1Ball(0.0, 2.0), penalty=sfp.GroupL1(0.01, 2)),
    "near a ball": lambda A, b: sfp.Problem(A, sfp.LinfBall(b, 0.2), sfp.L2Ball(0.0, 1.0), penalty=sfp.L1(0.01)),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_unscaled_columns_converge_to_the_optimum(name, dtype):
    problem = HARD[name](*unscaled(dtype))
    solution = sfp.solve(problem)
    assert solution.method.endswith("Newton on multipliers")
    close(solution.objective, least := oracle.optimum(problem)[1], 1e-5)
    rough = sfp.solve(problem, tol=0.03)
    assert not (rough.objective - rough.gap > least * (1 + 1e-8)).any()


def test_the_gradient_matches_differences():
    (A, b), move = unscaled(), randn(2, 12, seed=5)
    x = [
        sfp.solve(HARD["OSCAR"](A, at), tol=1e-9).x.sum()
        for at in (b.requires_grad_(), b - 1e-4 * move, b + 1e-4 * move)
    ]
    close((torch.autograd.grad(x[0], b)[0] * move).sum(), (x[2] - x[1]).detach() / 2e-4, 1e-2)


def test_a_prox_in_numpy_stays_with_the_layer():
    class Own(sfp.Penalty):
        def forward(self, x):
            return self.weight * x.abs().sum(-1)

        def prox(self, x, step=1.0):
            limit = self.threshold(x, step).numpy()
            return x - torch.from_numpy(x.numpy().clip(-limit, limit))

    A, b = randn(12, 10).cumsum(1).cumsum(1), randn(12)
    solution = sfp.solve(sfp.Problem(A, b, penalty=Own(0.01)))
    assert solution.iterations > 200
    close(solution.objective, sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(0.01))).objective, 1e-6)


def test_a_small_operator_is_solved_as_its_matrix():
    A, b = unscaled()
    problem = sfp.Problem(sfp.LinearOperator(lambda x: x @ A.T, shape=A.shape), b, penalty=sfp.L1(0.01))
    assert sfp.solve(problem).method == sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(0.01))).method


def test_entries_held_at_zero_can_make_a_problem_infeasible():
    A, penalty = randn(4, 5, dtype=torch.complex128), sfp.L1(entry_weights=[1, 1, 1, math.inf, math.inf])
    with pytest.warns(sfp.ConvergenceWarning):
        assert sfp.solve(sfp.Problem(A, A[:, 4], penalty=penalty, constrained=True)).status == sfp.Status.INFEASIBLE


@pytest.mark.parametrize("C", [sfp.Simplex(2.0), sfp.L1Ball(0.0, 2.0), sfp.L2Ball(0.0, 1.0)], ids=str)
def test_oscar_s_prox_within_a_set(C):
    penalty, y = sfp.OSCAR(0.2, 0.05), 2 * randn(8)
    close(penalty.constrained_prox(y, 0.7, C, penalty.new_memory(y, C))[0], oracle.prox(y, penalty, C, 0.7), 1e-5)


@pytest.mark.filterwarnings("ignore::torchsfp.ConvergenceWarning")
@pytest.mark.parametrize("method", [None, sfp.ADMM()], ids=["default", "ADMM"])
def test_a_simplex_leaves_nothing_on_a_held_entry(method):
    A, penalty = randn(8, 4), sfp.L1(entry_weights=[1, 2, 1, math.inf])
    solution = sfp.solve(
        sfp.Problem(A, A[:, 3], sfp.Simplex(), penalty=penalty, constrained=True), method, max_iter=500
    )
    assert solution.status != sfp.Status.DIVERGED and solution.x[3] == 0 and solution.x.sum() == pytest.approx(1)
