"""`MriNet` beside the same network in plain torch, and trained on one real scan with no reference picture."""

import itertools
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.fft import fft2, ifft2, ifftshift

from torchsfp import imaging
from torchsfp.cli.report import print_table
from torchsfp.imaging.centred import centred_fft, centred_ifft
from torchsfp.io.writing import write_csv

from . import scan_data
from .common import peak_memory, progress
from .imaging import show


class Residual(nn.Module):
    """The picture plus a few convolutions of it. It starts as the identity, and has no bias, so any scale suits it."""

    def __init__(self, width: int, convolutions: int) -> None:
        super().__init__()
        sizes = [2, *[width] * (convolutions - 1), 2]
        layers = [nn.Conv2d(into, out, 3, padding=1, bias=False) for into, out in itertools.pairwise(sizes)]
        nn.init.zeros_(layers[-1].weight)
        self.layers = nn.Sequential(*[part for layer in layers for part in (layer, nn.ReLU(inplace=True))][:-1])

    def forward(self, planes: Tensor) -> Tensor:
        return planes + self.layers(planes)


class PlainNet(nn.Module):
    """MoDL as it is usually written, with autograd through the conjugate gradient.

    Args:
        tuned: shift the mask once, in place of the pictures in each centred transform.
    """

    def __init__(
        self, denoiser: nn.Module, depth: int, weight: float = 0.3, max_iter: int = 8, *, tuned: bool = False
    ) -> None:
        super().__init__()
        self.denoiser, self.depth, self.max_iter, self.tuned = denoiser, depth, max_iter, tuned
        self.log_weight = nn.Parameter(torch.tensor(weight).log())

    def forward(self, kspace: Tensor, mask: Tensor, coils: Tensor) -> Tensor:
        def dot(u: Tensor, v: Tensor) -> Tensor:
            return (u.conj() * v).real.sum((1, 2), keepdim=True)

        axes, weight = (-2, -1), self.log_weight.exp()
        x = start = (coils.conj() * centred_ifft(mask[:, None] * kspace)).sum(1)
        mask = (ifftshift(mask, axes) if self.tuned else mask)[:, None]
        forward, inverse = (fft2, ifft2) if self.tuned else (centred_fft, centred_ifft)
        for _ in range(self.depth):
            z = self.denoiser(torch.stack([x.real, x.imag], 1))
            residual = direction = start + weight * torch.complex(z[:, 0], z[:, 1])
            x, energy = torch.zeros_like(x), dot(residual, residual)
            for _ in range(self.max_iter):
                image = (coils.conj() * inverse(mask * forward(coils * direction[:, None]))).sum(1) + weight * direction
                step = energy / dot(direction, image)
                x, residual = x + step * direction, residual - step * image
                previous, energy = energy, dot(residual, residual)
                direction = residual + energy / previous * direction
        return x


def cost(*, side: int, coils: int, batch: int, depth: int, widths: list[int], repeats: int, output: str) -> None:
    """The CPU time and the peak memory of a training step. The networks take turns, and the best time counts."""
    torch.manual_seed(0)
    kspace, maps = torch.randn(2, batch, coils, side, side, dtype=torch.complex64)
    maps, rows = maps / maps.norm(dim=1, keepdim=True), []
    lines = torch.stack([imaging.line_mask((side, side), seed=seed) for seed in range(batch)])
    masks = {"lines": lines, "points": torch.rand(batch, side, side) < 0.25}

    def training_step(net: nn.Module, mask: Tensor) -> Callable[[], float]:
        optimizer = torch.optim.Adam(net.parameters())

        def step() -> float:
            start = time.process_time()
            optimizer.zero_grad()
            net(kspace, mask, maps).abs().mean().backward()
            optimizer.step()
            return time.process_time() - start

        return step

    for name, width in progress([(name, width) for name in masks for width in widths], "networks"):
        nets = [imaging.MriNet(Residual(width, 5), depth, checkpoint=choice) for choice in (False, True)]
        nets += [PlainNet(Residual(width, 5), depth, tuned=choice) for choice in (False, True)]
        steps = [training_step(net, masks[name]) for net in nets]
        times = torch.tensor([[step() for step in steps] for _ in range(repeats)]).amin(0).tolist()
        cells = [
            f"{seconds:.2f} s, {peak_memory(step) / 1e6:.0f} MB" for seconds, step in zip(times, steps, strict=True)
        ]
        rows.append([name, width, *cells])
    print_table(["mask", "denoiser's width", "MriNet", "with checkpoint", "plain torch", "plain, with no shifts"], rows)
    write_csv(output, rows)


def _split(mask: Tensor, share: float) -> Tensor:
    """A random share of the measured samples, away from the very centre, which holds the contrast."""
    held = mask & (torch.rand(mask.shape) < share)
    held[mask.shape[0] // 2 - 2 : mask.shape[0] // 2 + 2, mask.shape[1] // 2 - 2 : mask.shape[1] // 2 + 2] = False
    return held


def self_supervised(*, data: str, steps: int, depth: int, width: int, output: str) -> None:
    """Train on the brain by predicting some of its samples from the others (Yaman et al., 2020).

    A tenth of the samples outside the calibration region is kept from both methods, to score them.
    """
    torch.manual_seed(0)
    scan = scan_data.brain(data)
    kspace, maps, measured = scan.A.unpack(scan.b), scan.A.coils, scan.A.mask
    kspace = kspace / centred_ifft(kspace).abs().max()
    test, (height, breadth) = _split(measured, 0.1), measured.shape
    test[height // 2 - 12 : height // 2 + 12, breadth // 2 - 12 : breadth // 2 + 12] = False
    known, net = measured & ~test, imaging.MriNet(Residual(width, 5), depth, weight=0.1)

    def error(x: Tensor, held: Tensor, order: int = 2) -> Tensor:
        return (centred_fft(maps * x) - kspace)[:, held].norm(order) / kspace[:, held].norm(order)

    def picture(mask: Tensor) -> Tensor:
        return net(kspace[None], mask, maps)[0]

    with torch.no_grad():
        A = imaging.Fourier(known, coils=maps)
        found = {"reconstruct": imaging.reconstruct(A, A.pack(kspace)), "MriNet, untrained": picture(known)}
    optimizer, start = torch.optim.Adam(net.parameters()), time.process_time()
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, total_steps=steps + 1)
    for _ in progress(range(steps), "training"):
        held = _split(known, 0.25)
        x = picture(known & ~held)
        optimizer.zero_grad()
        (error(x, held, 1) + error(x, held)).backward()
        nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        schedule.step()
    print(f"training took {time.process_time() - start:.0f} s of CPU time")
    found["MriNet, trained"] = picture(known).detach()
    print_table(
        ["", "relative error on the kept samples"], [[name, f"{error(x, test):.4f}"] for name, x in found.items()]
    )
    show(output, [{name: x.abs() for name, x in found.items()}])
