"""Train the denoisers that `imaging.reconstruct` ships with."""

import time
from collections.abc import Callable
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from torchsfp import imaging
from torchsfp.imaging.denoisers import KIND, VERSION
from torchsfp.imaging.prior_net import DEPTH, build_stack, recover
from torchsfp.imaging.unet import UNet
from torchsfp.io.container import write_container
from torchsfp.operators import Operator

from .muon import Muon
from .scanners import KINDS, log_uniform, noise_levels, scanner, subjects, uniform

HELD_OUT = 16  # the last pictures of the folder are never trained on, and settings are chosen on them
RATIOS = (0.04, 0.08, 0.1, 0.1, 0.12, 0.15, 0.2, 0.25, 0.25, 0.25, 0.3, 0.4, 0.5)


class Pictures:
    """Random crops. A `smooth` share is magnified, and half of those are cut into flat regions, as scans often are."""

    def __init__(self, folder: str, smooth: float) -> None:
        pictures = list(imaging.read_images(folder).values())
        self.training, self.smooth = pictures[: -min(HELD_OUT, len(pictures) // 2)], smooth

    def crop(self, side: int) -> Tensor:
        picture = self.training[int(torch.randint(len(self.training), ()))]
        kind = float(torch.rand(()))
        zoom = float(log_uniform(1.2, 4)) if kind < self.smooth else 1.0
        size = min(round(side / zoom), *picture.shape)
        top, left = (int(torch.randint(length - size + 1, ())) for length in picture.shape)
        crop = picture[top : top + size, left : left + size]
        if size != side:
            crop = interpolate(crop[None, None], (side, side), mode="bicubic")[0, 0]
        if kind < self.smooth / 2:
            coarse = interpolate(interpolate(crop[None, None], size // 3, mode="area"), side, mode="bicubic")[0, 0]
            levels = coarse.flatten()[torch.randint(side * side, (2, 1, 1))]
            edges = ((coarse - levels) * log_uniform(30, 200) / (10 * coarse.std() + 1e-3)).sigmoid()
            crop = (uniform(-0.6, 0.6, 2, 1, 1) * edges).sum(0) + uniform(0, 0.3) * crop
        return (crop.T if torch.rand(()) < 0.5 else crop).flip([axis for axis in (0, 1) if torch.rand(()) < 0.5])

    def draw(self, count: int, side: int) -> Tensor:
        return torch.stack([self.crop(side) for _ in range(count)])


def root_mean_square(error: Tensor) -> Tensor:
    return (error.square().mean((-2, -1)) + 1e-7).sqrt()


def denoising_loss(denoiser: UNet, pictures: Pictures, count: int = 12, side: int = 56) -> Tensor:
    clean, typical = pictures.draw(count, side), log_uniform(0.008, 0.3, count, 1, 1)
    unevenness = torch.randn(count, 1, 3, 3) * 0.5 * (torch.rand(count, 1, 1, 1) < 0.4)
    level = typical * interpolate(unevenness, side)[:, 0].exp()
    error = denoiser(clean + level * torch.randn_like(clean), level) - clean
    return (root_mean_square(error) / typical.flatten() ** 0.6).mean()


def optimise(module: nn.Module, loss: Callable[[], Tensor], minutes: float, rate: float, checkpoint: Path) -> None:
    """Lower `loss` for some CPU minutes, going on from the checkpoint if there is one. The rate falls to zero."""
    spent = 0.0
    if checkpoint.exists():
        saved = safetensors.torch.load_file(checkpoint)
        spent = float(saved.pop("spent"))
        module.load_state_dict(saved)
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    inner = [weight for weight in weights if weight.ndim > 1 and min(weight.shape[:2]) > 4]
    outer = [weight for weight in weights if weight.ndim > 1 and min(weight.shape[:2]) <= 4]
    groups = [
        {"params": inner, "top": rate, "orthogonal": True},
        {"params": outer, "top": rate / 8},
        {"params": [weight for weight in weights if weight.ndim <= 1], "top": 5e-3},
    ]
    optimiser, start, losses = Muon(groups, betas=(0.92, 0.99)), time.process_time() - spent, []
    saved_at, steps = spent, 0
    while spent < 60 * minutes:
        steps += 1
        for group in optimiser.param_groups:
            group["lr"] = group["top"] * min(steps / 50, 1 - spent / (60 * minutes))
        optimiser.zero_grad()
        value = loss()
        value.backward()
        if nn.utils.clip_grad_norm_(weights, 1.0).isfinite():
            optimiser.step()
        with torch.no_grad():
            for weight in inner:
                weight.mul_(1 - 0.01 * optimiser.param_groups[0]["lr"])
        losses.append(value.item())
        spent = time.process_time() - start
        if spent > min(saved_at + 60, 60 * minutes):
            state = {name: value.contiguous() for name, value in module.state_dict().items()}
            safetensors.torch.save_file(state | {"spent": torch.tensor(spent)}, checkpoint.with_suffix(".part"))
            checkpoint.with_suffix(".part").replace(checkpoint)
            print(
                f"{checkpoint.stem}: {spent / 60:.0f} min, step {steps}, loss {sum(losses) / len(losses):.5f}",
                flush=True,
            )
            saved_at, losses = spent, []


class Unrolling(nn.Module):
    """A stack and its denoiser, under the names that the shipped file gives them."""

    def __init__(self, kind: str) -> None:
        super().__init__()
        self.prior, self.stack = imaging.Prior(None), build_stack(kind, DEPTH)

    def errors(self, A: Operator, clean: Tensor, noise: Tensor, told: Tensor | None) -> Tensor:
        """For each picture, measured with noise whose level the network is `told`, or else estimates."""
        b = A(clean)
        b = b + noise.reshape(-1, *[1] * (b.ndim - 1)) * torch.randn_like(b)
        return root_mean_square((recover(self.stack, self.prior, A, b, told) - clean).abs())


def blocks_loss(net: Unrolling, pictures: Pictures, operators: list[imaging.BlockSensing], count: int = 3) -> Tensor:
    A = operators[int(torch.randint(len(operators), ()))]
    noise = log_uniform(0.005, 0.08, count) * (torch.rand(count) < 0.12)
    return net.errors(A, pictures.draw(count, A.input_shape[-1]), noise, noise).mean() * A.ratio**0.4 * 5


def general_loss(net: Unrolling, photographs: Pictures, scans: Pictures) -> Tensor:
    """Each kind of operator counts by its decibels. The noise level that the network is told is a little off."""
    losses = []
    for kind in (KINDS[index] for index in torch.randint(len(KINDS), (2,))):
        side = {"ct": 88, "blocks": 66}.get(kind, 64)
        A, count = scanner(kind, side), 1 if kind == "ct" else 2
        pictures = (scans if kind == "ct" or (kind != "blocks" and torch.rand(()) < 0.5) else photographs).draw(
            count, side
        )
        noise = noise_levels(A, count) * (kind != "blocks" or torch.rand(()) < 0.3)
        errors = net.errors(
            A, subjects(kind, pictures), noise, noise * log_uniform(0.8, 1.4, count) + noise_levels(A, count) / 10
        )
        losses.append((errors + 0.006).log().mean())
    return 0.1 * torch.stack(losses).mean()


def pack(nets: dict[str, Unrolling], path: Path) -> None:
    """Write the weights in 16 bits, which is what fits in the wheel."""
    tensors = {
        f"{kind}.{name.replace('prior.net.', 'denoiser.')}": value.half() if value.ndim else value
        for kind, net in nets.items()
        for name, value in net.state_dict().items()
    }
    write_container(path, KIND, VERSION, {}, tensors)


def train(*, data: str, denoise: float, blocks: float, general: float, folder: str, output: str) -> None:
    """Train on Gaussian noise, and then each of the two networks end to end. An interrupted run goes on.

    Args:
        data: a folder of grey pictures.
        denoise: CPU minutes for the first phase, like `blocks` and `general` for theirs.
        folder: for the checkpoints.
        output: the weights, to put in place of `torchsfp/imaging/prior.safetensors`.
    """
    Path(folder).mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    denoiser, mixed, photographs, scans = UNet(), *(Pictures(data, smooth) for smooth in (0.2, 0.04, 0.75))
    optimise(denoiser, lambda: denoising_loss(denoiser, mixed), denoise, 0.012, Path(folder, "denoise.safetensors"))
    nets = {kind: Unrolling(kind) for kind in ("blocks", "general")}
    for net in nets.values():
        net.prior.net.load_state_dict(denoiser.state_dict())
    operators = [imaging.BlockSensing((66, 66), ratio, block=33, seed=seed) for seed, ratio in enumerate(RATIOS)]
    for kind, loss, minutes, rate in (
        ("blocks", lambda: blocks_loss(nets["blocks"], photographs, operators), blocks, 0.003),
        ("general", lambda: general_loss(nets["general"], photographs, scans), general, 0.002),
    ):
        optimise(nets[kind], loss, minutes, rate, Path(folder, f"{kind}.safetensors"))
    pack(nets, Path(output))
