"""ConvLISTA as a denoiser, trained by a plain Adam loop for a given CPU time."""

import time

import torch
from safetensors.torch import save_file
from torch import Tensor

import torchsfp as sfp
from torchsfp import imaging

SIGMA = 25 / 255
RATE, WARM_UP = 1.5e-3, 0.03  # the peak learning rate, and the share of the run that leads up to it
CROPS, SIDE, MARGIN = 4, 64, 4


def crops(pictures: list[Tensor]) -> Tensor:
    """`(CROPS, 1, SIDE, SIDE)`, each turned and mirrored at random."""

    def draw(limit: int) -> int:
        return int(torch.randint(limit, ()))

    def one() -> Tensor:
        picture = pictures[draw(len(pictures))]
        row, column = (draw(size - SIDE + 1) for size in picture.shape)
        crop = picture[row : row + SIDE, column : column + SIDE].rot90(draw(4))
        return crop.T if draw(2) else crop

    return torch.stack([one() for _ in range(CROPS)])[:, None]


def train(net: sfp.nets.ConvLISTA, pictures: list[Tensor], minutes: float, steps: int | None) -> int:
    """The rate rises and then falls to zero over `steps`, or else over `minutes`. Returns the steps taken."""
    optimizer, start, taken = torch.optim.Adam(net.parameters(), betas=(0.9, 0.99)), time.process_time(), 0
    while (done := taken / steps if steps else (time.process_time() - start) / (60 * minutes)) < 1:
        optimizer.param_groups[0]["lr"] = RATE * min(done / WARM_UP + 0.01, 1 - done)
        x = crops(pictures)
        error = net(x + SIGMA * torch.randn_like(x), SIGMA) - x
        optimizer.zero_grad()
        error[..., MARGIN:-MARGIN, MARGIN:-MARGIN].square().mean().log().backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1.0)
        optimizer.step()
        taken += 1
    return taken


@torch.no_grad()
def score(net: sfp.nets.ConvLISTA, pictures: list[Tensor]) -> float:
    """The mean PSNR. The net sees each noisy picture with a mirrored rim, since its loss left out the crops' edges."""
    noise, rim, scores = torch.Generator().manual_seed(0), 2 * MARGIN, []
    for x in pictures:
        y = torch.nn.functional.pad(
            (x + SIGMA * torch.randn(x.shape, generator=noise))[None, None], [rim] * 4, "reflect"
        )
        estimate = net(y, SIGMA)[0, 0, rim:-rim, rim:-rim].clamp(0, 1)
        scores.append(-10 * (estimate - x).square().mean().log10())
    return float(torch.stack(scores).mean())


def run(
    *, data: str, minutes: float, depth: int, output: str, steps: int | None = None, learn_alpha: bool = False
) -> None:
    """Train on `data`/train400, save the weights, and denoise `data`/set68 at σ = 25."""
    torch.manual_seed(0)
    net, start = sfp.nets.ConvLISTA(1, depth=depth, learn_alpha=learn_alpha), time.process_time()
    taken = train(net, list(imaging.read_images(f"{data}/train400").values()), minutes, steps)
    spent = (time.process_time() - start) / 60
    save_file(net.state_dict(), output)
    weights, psnr = (
        sum(p.numel() for p in net.parameters()),
        score(net, [*imaging.read_images(f"{data}/set68").values()]),
    )
    print(f"{weights:,} weights, {taken:,} steps in {spent:.1f} minutes of CPU time: {psnr:.2f} dB")
