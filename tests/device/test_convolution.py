"""Convolutional coding and networks, and `Equilibrium`, give on a device what they give on the CPU."""

import copy

import pytest
import torch

import torchsfp as sfp
from tests.helpers import close, randn

FILTERS, B = randn(5, 1, 3, 3).float(), randn(2, 1, 6, 6, seed=1).float()


@pytest.mark.parametrize("options", [{}, {"stride": 2}, {"boundary": "valid", "mask": B[0, 0] > -1}])
def test_solve(options, device):
    def solve(place):
        A = sfp.ConvDictionary(FILTERS, (6, 6), **options).to(place)
        return sfp.solve(sfp.Problem(A, B.to(place), penalty=sfp.L1(2.0)), tol=1e-2)

    here, there = solve("cpu"), solve(device)
    assert there.x.device == device and there.method == here.method
    close(there.objective.cpu(), here.objective, 1e-2)


@pytest.mark.parametrize("name", ["ConvLISTA", "Equilibrium"])
def test_a_training_step(name, device):
    def step(net, place):
        net, b = copy.deepcopy(net).to(place), B.to(place)
        A = sfp.ConvDictionary(FILTERS[:1].to(place), (6, 6))
        x = net(b, 0.5) if name == "ConvLISTA" else net(sfp.Problem(A, b, penalty=sfp.ElasticNet(1.0, 20.0)))
        gradients = torch.autograd.grad(x.square().sum(), list(net.parameters()))
        return torch.cat([part.detach().flatten().cpu() for part in (x, *gradients)])

    net = sfp.nets.ConvLISTA(1, 6, 2, 2, 2) if name == "ConvLISTA" else sfp.Equilibrium(sfp.FBS(), learn="threshold")
    close(step(net, device), step(net, torch.device("cpu")), 1e-2)


def test_learning_filters(device):
    here, there = (sfp.learn_filters(b, 3, 3, 0.5, steps=2, progress=False).filters for b in (B, B.to(device)))
    assert there.device == device
    close(there.cpu(), here, 1e-2)
