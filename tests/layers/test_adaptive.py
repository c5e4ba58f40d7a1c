"""The layers that set their own steps."""

import torch

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, instance
from torchsfp.imaging import Convolution, TotalVariation
from torchsfp.layers.adaptive.primal_dual_steps import filter_bounds
from torchsfp.layers.adaptive.pursuit import AdaptivePursuit


def test_adaptive_pursuit_needs_no_fallback_on_a_random_matrix():
    A, b, _ = instance()
    problem = sfp.Problem(A, sfp.L2Ball(b, 0.1), penalty=sfp.L1(), constrained=True)
    close(sfp.solve(problem, AdaptivePursuit(), max_iter=500).objective, oracle.optimum(problem)[1], 1e-5)


def test_primal_dual_bounds_a_blur_closely_at_each_frequency():
    kernel, x = torch.full((3, 3), 1 / 9, dtype=torch.float64), torch.zeros(1, 64, dtype=torch.float64)
    problem = sfp.Problem(Convolution(kernel, (8, 8)), x.reshape(1, 8, 8), penalty=TotalVariation(0.1, (8, 8)))
    factor, envelope, _ = filter_bounds(problem, x)
    bound, gains = factor * envelope, torch.fft.fft2(kernel, (8, 8)).abs().square()
    assert (gains <= bound).all() and (bound <= 1.2 * gains + 0.01).all()


def test_primal_dual_judges_a_small_row_of_a_constraint_against_its_own_limit():
    b = torch.tensor([[30, 1e-9, 1, 1]], dtype=torch.float64)
    problem = sfp.Problem(torch.eye(4).double(), b, penalty=TotalVariation(1.0, (1, 4)), constrained=True)
    layer = sfp.PrimalDual()
    state = layer.init(problem := problem.prepared(b))
    for _ in range(200):
        state = layer(state, problem)
    assert layer.certify(state._replace(x=b), problem).optimality < 1e-4
    short = b * b.new_tensor([1, 1, 0.95, 0.95])
    close(layer.certify(state._replace(x=short), problem).optimality, 0.05)
