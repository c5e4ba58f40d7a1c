"""Launches and waits, which decide a small problem's time on a GPU."""

import pytest
import torch

import torchsfp as sfp
from tests.catalogue import LAYERS, Example
from tests.device.workloads import launches_of_a_step, workload
from tests.helpers import close, instance

STEPS = LAYERS | {
    "OSCAR": Example(sfp.FISTA, lambda A, b: sfp.Problem(A, b, penalty=sfp.OSCAR(0.05, 0.001))),
    "a list": Example(lambda: sfp.FISTA(threshold=[3.0, 2.0, 1.0])),
    "L2 in the gradient": Example(
        lambda: sfp.ISTA(l2_in_gradient=True), lambda A, b: sfp.Problem(A, b, penalty=sfp.ElasticNet(0.05, 0.1))
    ),
    "Newton on a simplex": Example(sfp.Newton, lambda A, b: sfp.Problem(A, b, sfp.Simplex())),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_step_is_fit_for_a_cuda_graph_or_says_that_it_waits(name, counted):
    example, traces = STEPS[name], []
    for scale in (1.0, -30.0):
        A, b = (part.to(counted.DEVICE) for part in example.data(torch.float32))
        problem, x, _ = example.problem(A, scale * b).flattened()
        problem, layer = problem.prepared(x), example.layer()
        state = layer(layer.init(problem, x), problem)
        for _ in range(2):
            with counted.counting() as costs:
                state = layer(state, problem)
            traces.append(costs.shapes)
    if not isinstance(layer, sfp.ModifiedCQ):  # its line search reads the data
        assert not costs.waits
        assert all(trace == traces[0] for trace in traces)


def test_launches_of_the_commonest_steps(counted):
    assert launches_of_a_step(sfp.FISTA(), sfp.L1(0.1)) <= 12
    assert launches_of_a_step(sfp.FBS(), sfp.L1MinusL2(0.1)) <= 20


def test_fista_follows_a_weight_that_changes_between_steps(counted):
    ends = []
    for place in (counted.DEVICE, "cpu"):
        A, b = (part.to(place) for part in instance()[:2])
        first, second = (sfp.Problem(A, b, penalty=sfp.L1(weight)) for weight in (0.5, 0.01))
        layer = sfp.FISTA()
        ends.append(layer(layer(layer.init(first), first), second).x.cpu())
    close(*ends)


@pytest.mark.parametrize(
    ("name", "launches", "waits"), [("batch", 1200, 15), ("L1−L2", 6000, 40), ("complex", 2000, 15)]
)
def test_default_solves_stay_within_their_counts(name, launches, waits, counted):
    problem, tol = workload(name, shrink=20)
    problem.to(counted.DEVICE)
    with counted.counting() as costs:
        sfp.solve(problem, tol=tol)
    assert costs.launches <= launches and costs.waits.total() <= waits


@pytest.mark.parametrize("Q", [sfp.Point, lambda b: sfp.L2Ball(b, 0.1)], ids=["active set", "fixed point"])
def test_the_backward_pass_takes_no_svd(Q, counted):
    A, b = (part.to(counted.DEVICE) for part in instance()[:2])
    x = sfp.solve(sfp.Problem(A, Q(b.requires_grad_()), penalty=sfp.L1(0.1))).x
    with counted.counting() as costs:
        x.sum().backward()
    assert not [name for name, _ in costs.shapes if "svd" in name or "pinv" in name]
    assert b.grad.any()
