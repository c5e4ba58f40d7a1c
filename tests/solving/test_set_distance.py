"""A penalised distance to a ball or a box, through the exact methods."""

import math

import pytest
import torch

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, randn

A, b = randn(12, 20).cumsum(1) / 3, randn(4, 12, seed=1)
TARGETS = {
    "ball": lambda b: sfp.L2Ball(b, [0.0, 0.5, 2.0, 50.0]),
    "cube": lambda b: sfp.LinfBall(b, [0.0, 0.1, 1.0, 50.0]),
    "floor": lambda b: sfp.Box(lower=b),
}
PENALTIES = [sfp.L1(0.05), sfp.ElasticNet(0.05, 0.1), sfp.L1(0.05, entry_weights=[0, math.inf, *[2] * 18])]


@pytest.mark.parametrize("target", TARGETS.values(), ids=TARGETS)
@pytest.mark.parametrize("penalty", PENALTIES, ids=["L1", "elastic net", "weighted"])
@pytest.mark.parametrize("C", [None, sfp.Box(-0.3, 1.0)], ids=["anywhere", "box"])
def test_it_reaches_the_optimum(target, penalty, C):
    problem = sfp.Problem(A, target(b), C, penalty=penalty)
    solution = sfp.solve(problem)
    assert solution.method.startswith("active set") and "Q through least squares" in solution.method
    close(solution.objective, oracle.optimum(problem)[1], 1e-6)


@pytest.mark.parametrize("kind", [sfp.L2Ball, sfp.LinfBall])
def test_the_gradient_matches_differences(kind):
    measured, move = b.clone().requires_grad_(), randn(4, 12, seed=5)
    x = [
        sfp.solve(sfp.Problem(A, kind(at, 0.3), penalty=sfp.L1(0.2)), tol=1e-9).x.sum()
        for at in (measured, b - 1e-5 * move, b + 1e-5 * move)
    ]
    close((torch.autograd.grad(x[0], measured)[0] * move).sum(), (x[2] - x[1]) / 2e-5, 1e-2)
