from unittest import mock

import pytest
import torch

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, randn


@pytest.mark.parametrize(
    ("y", "alpha", "expected"),
    [
        ([4.0, -5.0, 0.5], 1.0, [3.6, -4.8, 0]),
        ([0.5, -0.8, 0.8], 0.5, [0, -0.3, 0]),
        ([0.2, -0.4, 0.1], 0.5, [0, 0, 0]),
        ([0.0, 0.0, 0.0], 1.0, [0, 0, 0]),
        ([0.0, 0.0, 0.0], 1.5, [0.5, 0, 0]),
    ],
)
def test_each_case_of_the_l1_minus_l2_prox(y, alpha, expected):
    close(sfp.L1MinusL2(1.0, alpha).prox(torch.tensor(y, dtype=torch.float64)), expected)


def test_non_negative_l1_minus_l2_prox_beats_a_grid():
    g, y = sfp.L1MinusL2(0.7, 0.9), randn(50, 2)
    grid = torch.cartesian_prod(*[torch.linspace(0, 4, 201, dtype=torch.float64)] * 2)[:, None]
    x, _ = g.constrained_prox(y, 1.0, sfp.NonNegative(), None)
    assert (x >= 0).all()
    assert (g(x) + (x - y).square().sum(-1) / 2 <= g(grid) + (grid - y).square().sum(-1) / 2 + 1e-12).all()


def test_a_negative_weight_is_refused():
    with pytest.raises(ValueError, match="weight must be finite and non-negative, got -1"):
        sfp.L1(-1.0)


def test_monotone_linear_takes_a_rotation_and_refuses_an_indefinite_matrix():
    rotation, y = torch.tensor([[0.0, -1.0], [1.0, 0.0]], dtype=torch.float64), randn(3, 2)
    x = sfp.MonotoneLinear(rotation).resolvent(y, 0.5)
    close(x + 0.5 * x @ rotation.T, y)
    with pytest.raises(ValueError, match="not monotone"):
        sfp.MonotoneLinear(-torch.eye(2))


def test_a_matrix_that_is_not_monotone_is_told_its_least_eigenvalue():
    with pytest.raises(ValueError, match="the eigenvalue -1 < 0"):
        sfp.MonotoneLinear([[1.0, 4.0], [0.0, 1.0]])


def test_the_prox_of_a_transform_matches_cvxpy_and_stops_once_it_has_settled():
    g, y = sfp.imaging.TotalVariation(0.4, (1, 8)), randn(8)
    with mock.patch.object(g, "dual_prox", wraps=g.dual_prox) as dual_prox:
        close(g.prox(y[None], 0.7), oracle.prox(y, g, step=0.7), 1e-6)
    assert 0 < dual_prox.call_count < 2000
