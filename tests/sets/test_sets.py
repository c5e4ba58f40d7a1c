from unittest import mock

import pytest
import torch

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, randn
from torchsfp.sets import Product


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sfp.Box(1.0, 0.0), "empty"),
        (lambda: sfp.L2Ball(0.0, -1.0), "radius must be non-negative, got -1"),
        (lambda: sfp.HalfSpace([0.0, 0.0], -1.0), "empty"),
        (lambda: sfp.Affine([[1.0, 1.0], [1.0, 1.0]], [0.0, 1.0]), "empty"),
        (lambda: sfp.Sparse(-1), "integer of at least 0"),
        (lambda: sfp.Preimage(randn(3, 5), sfp.NonNegative()), "tight frame"),
        (lambda: sfp.Intersection(sfp.Box(0.0, 1.0), sfp.Box(2.0, 3.0)).project(randn(2)), "empty"),
    ],
)
def test_bad_sets_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_sparse_ties_go_to_the_lowest_index():
    x = torch.tensor([1.0, -2.0, 2.0, 2.0])
    assert sfp.Sparse(2).project(x).tolist() == [0, -2, 2, 0]
    assert not sfp.Sparse(0).project(x).any()
    assert torch.equal(sfp.Sparse(9).project(x), x)


def test_dose_volume_keeps_the_largest_violations():
    x = torch.tensor([5.0, 1.0, 3.0, 4.0])
    assert sfp.DoseVolume(2.0, 1).project(x).tolist() == [5, 1, 2, 2]
    assert sfp.DoseVolume(4.5, 1, upper=False).project(x).tolist() == [5, 1, 4.5, 4.5]
    assert sfp.DoseVolume(2.0, 3.0, volumes=[1.0, 1.0, 1.0, 2.0]).project(x).tolist() == [5, 1, 2, 4]


@pytest.mark.parametrize("ball", [sfp.L1Ball, sfp.L2Ball, sfp.LinfBall])
def test_extreme_radii(ball):
    center, y = randn(5), randn(2, 5, seed=1)
    close(ball(center, 0.0).project(y), center)
    assert torch.equal(ball(center, torch.inf).project(y), y)


@pytest.mark.parametrize("ball", [sfp.L1Ball, sfp.L2Ball, sfp.LinfBall])
def test_the_default_ball_is_the_unit_ball(ball):
    close(ball().project(torch.tensor([0.0, -3.0])), [0, -1], 1e-6)


def test_affine_allows_its_equations_to_disagree_in_the_last_half_of_the_digits():
    twice = [[1.0, 1.0], [1.0, 1.0]]
    close(sfp.Affine(twice, [2.0, 2 + 1e-9]).project(torch.zeros(2, dtype=torch.float64)), [1, 1], 1e-8)
    with pytest.raises(ValueError, match="empty"):
        sfp.Affine(twice, [2.0, 2 + 1e-6])


def test_a_product_scales_each_block_s_set():
    S = Product([sfp.Box(-1.0, 2.0), sfp.Point([3.0])], [2, 1], [2.0, 0.5])
    close(S.project(torch.tensor([[-9.0, 9.0, 9.0], [-1.5, 3.0, 0.0]])), [[-2, 4, 1.5], [-1.5, 3, 1.5]])
    close(S.bounds().lower, [-2, -2, 1.5])
    close(S.bounds().upper, [4, 4, 1.5])


@pytest.mark.parametrize("size", [0.0, 1.0])
def test_an_intersection_stops_at_rounding_even_from_the_origin(size):
    normal, center = randn(200, 5), randn(200, 5, seed=1)
    ball, y = sfp.L2Ball(center, 0.5), size * randn(200, 5, seed=2)
    S = sfp.Intersection(ball, sfp.HalfSpace(normal, (normal * center).sum(-1)))
    with mock.patch.object(ball, "project", wraps=ball.project) as project:
        x = S.project(y)
    assert 0 < project.call_count < 1000
    close(x[:2], torch.stack([oracle.prox(y[row], C=S.rows(row)) for row in range(2)]), 1e-5)


def test_an_intersection_s_bounds_join_a_ceiling_on_its_device():
    class Ceiling(sfp.Set):
        def bounds(self):
            return sfp.Bounds(upper=torch.ones(3, device="meta"))

    bounds = sfp.Intersection(sfp.Box(torch.zeros(3), torch.ones(3)), Ceiling()).bounds()
    assert bounds.lower.is_meta and bounds.upper.is_meta
