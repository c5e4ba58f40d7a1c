import pytest
import torch

import torchsfp as sfp
from tests.helpers import close, randn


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
