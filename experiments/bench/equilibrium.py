"""A training step of a deep equilibrium network, beside deepinv's. It needs the environment of `make interop`."""

import copy
import functools
import itertools

import torch
from torch import Tensor, nn

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.imaging import Inpainting
from torchsfp.io.writing import write_csv

from ..common import peak_memory
from .workloads import best_time

TARGET = 1e-4  # the relative error of a good gradient
COUNTS = (10, 15, 20, 30, 40, 50, 70, 100, 150, 220, 330, 450)  # of deepinv's iterations, in each pass


class Denoiser(nn.Module):
    """Three convolutions, on pictures `(batch, h, w)`. It is a contraction, so both libraries must converge."""

    def __init__(self, contraction: float) -> None:
        super().__init__()
        first, second, third = (nn.Conv2d(*widths, 3, padding=1) for widths in ((1, 32), (32, 32), (32, 1)))
        self.net, self.contraction = nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), third), contraction

    def forward(self, x: Tensor) -> Tensor:
        return self.contraction * x + (1 - self.contraction) * self.net(x[:, None])[:, 0]


def _rows(side: int, contraction: float) -> list[tuple[str, ...]]:
    import deepinv

    torch.manual_seed(0)
    x, mask, denoiser = torch.rand(4, side, side), (torch.rand(side, side) < 0.5).float(), Denoiser(contraction)
    A = Inpainting(mask > 0)
    physics = deepinv.physics.LinearPhysics(lambda x, **_: mask * x, lambda y, **_: mask * y)

    def gradient(estimate: Tensor, weights: nn.Module) -> Tensor:
        parts = torch.autograd.grad((estimate - x).square().mean(), list(weights.parameters()))
        return torch.cat([part.flatten() for part in parts])

    def ours(net: nn.Module) -> Tensor:
        return gradient(net(sfp.Problem(A, A(x), penalty=sfp.L1())), net)

    def theirs(count: int, anderson: bool) -> Tensor:
        optim = deepinv.optim
        backward = optim.DEQConfig(anderson_acceleration_backward=anderson, max_iter_backward=count)
        prior = optim.PnP(lambda x, *_: denoiser(x[:, 0])[:, None])
        options = {"DEQ": backward, "anderson_acceleration": anderson, "trainable_params": [], "unfold": True}
        model = optim.PGD(optim.L2(), prior, stepsize=1.0, max_iter=count, thres_conv=1e-8, **options)
        return gradient(model((mask * x)[:, None], physics)[:, 0], denoiser)

    deep = sfp.Unrolled(sfp.FBS(step=1.0), 800, tied=True, prox=copy.deepcopy(denoiser), checkpoint=True)
    exact = ours(deep)

    def error(step: functools.partial) -> float:
        return float((step() - exact).norm() / exact.norm())

    steps = {"Equilibrium": functools.partial(ours, sfp.Equilibrium(sfp.FBS(step=1.0), prox=denoiser))}
    steps["deepinv, 50 iterations each way"] = functools.partial(theirs, 50, False)
    for anderson in (False, True):
        tries = ((count, functools.partial(theirs, count, anderson)) for count in COUNTS)
        enough = itertools.islice(((count, step) for count, step in tries if error(step) <= TARGET), 1)
        steps |= {f"deepinv, {count} iterations{' with Anderson' * anderson}": step for count, step in enough}
    return [
        (str(contraction), name, f"{error(step):.0e}", f"{best_time(step):.2f}", f"{peak_memory(step) / 1e6:.0f}")
        for name, step in steps.items()
    ]


def compare(*, side: int, contractions: list[float], output: str) -> None:
    """Inpainting of four pictures. deepinv also gets the fewest iterations that give a good gradient."""
    torch.set_num_threads(1)
    rows = [row for contraction in contractions for row in _rows(side, contraction)]
    print_table(["contraction", "step", "gradient's error", "seconds", "MB"], rows)
    write_csv(output, rows)
