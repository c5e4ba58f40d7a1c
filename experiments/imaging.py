"""The quality of `imaging.reconstruct` on photographs and on real scans."""

from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor, nn

import torchsfp as sfp
from torchsfp import imaging
from torchsfp.cli.report import print_table
from torchsfp.imaging.centred import cropped
from torchsfp.imaging.mri_picture import magnitude
from torchsfp.io.writing import figure_file

from . import scan_data
from .common import progress, timed
from .prior_training import HELD_OUT
from .scan_data import Scan
from .scanners import smooth_rows


def show(output: str, rows: list[dict[str, Tensor]]) -> None:
    """Each row takes its grey scale from its first picture."""
    columns = max(map(len, rows))
    with figure_file(output, (2.6 * columns, 2.7 * len(rows))) as figure:
        for row, pictures in zip(figure.subplots(len(rows), columns, squeeze=False), rows, strict=True):
            top = float(next(iter(pictures.values())).quantile(0.999))
            for axes, (title, picture) in zip(row, pictures.items(), strict=False):
                axes.imshow(picture, cmap="gray", vmin=0, vmax=top)
                axes.set_title(title, fontsize=9)
            for axes in row:
                axes.axis("off")


def learned_sensing(pictures: list[Tensor], steps: int, path: Path) -> imaging.PriorNet:
    """The shipped prior, fine-tuned together with a matrix that starts with a taste for low frequencies."""
    if not path.exists():
        A = imaging.BlockSensing((66, 66), matrix=nn.Parameter(smooth_rows(272, 3.0).clone()))
        net, parts = imaging.PriorNet(A), (pictures[:-HELD_OUT], pictures[-HELD_OUT:])
        training, validation = (imaging.ImageCrops(A, part) for part in parts)
        sfp.fit(net, training, validation=validation, steps=steps, batch_size=4, learning_rate=3e-3)
        sfp.save(net, path)
    return sfp.load(path)


@torch.no_grad()
def sensing(*, data: str, steps: int, output: str, count: int | None = None) -> None:
    """Block compressed sensing of Set68.

    Args:
        steps: for the learned matrix. Its network is saved beside the output, and is used again if it is there.
        count: test only so many pictures.
    """
    with torch.enable_grad():
        training = list(imaging.read_images(f"{data}/train400").values())
        net, seconds = timed(learned_sensing, training, steps, Path(output).with_suffix(".safetensors"))
    print(f"the learned matrix took {seconds:.0f} s")
    quarter, tenth = (scan_data.standard_matrix(data, percent) for percent in (25, 10))
    methods: dict[str, tuple[Tensor, Callable]] = {
        "25%, sliding DCT": (quarter, lambda A, b: imaging.reconstruct(A, b, denoiser=imaging.SlidingDCT())),
        "25%": (quarter, imaging.reconstruct),
        "10%": (tenth, imaging.reconstruct),
        "25%, learned matrix": (net.A.matrix.detach(), lambda A, b: net(b, A)),
    }
    pictures, rows = list(imaging.read_images(f"{data}/set68").values())[:count], []
    shown = {"original": pictures[0][150:320, 70:240]}
    for name, (matrix, recover) in methods.items():
        scores = []
        for picture in progress(pictures, name):
            A = imaging.BlockSensing(picture.shape, matrix=matrix)
            estimate = recover(A, A(picture)).clamp(0, 1)
            scores.append(imaging.psnr(estimate, picture))
            shown.setdefault(name, estimate[150:320, 70:240])
        rows.append([name, f"{torch.stack(scores).mean():.2f}"])
    print_table(["Set68", "PSNR, dB"], rows)
    show(output, [shown])


def tuned_variation(scan: Scan) -> Tensor:
    """The picture that scores best over weights that are √2 apart. Attenuation is not negative."""
    A, C = scan.A, sfp.NonNegative() if isinstance(scan.A, imaging.Radon) else None
    unit, found = float(A.adjoint(scan.b).abs().max()) * (1e-4 if C is not None else 2e-3), {}

    def tried(place: int) -> float:
        if place not in found:
            penalty = imaging.TotalVariation(unit * 2 ** (place / 2), A.input_shape)
            found[place] = sfp.solve(sfp.Problem(A, scan.b, C, penalty=penalty), max_iter=1000).x
        return scan.psnr(found[place])

    place = 0
    for stride in (4, 2, 1):
        while (best := max((place, place - stride, place + stride), key=tried)) != place:
            place = best
    return found[place]


def scans(*, data: str, names: list[str], output: str) -> None:
    """`reconstruct` beside total variation, whose weight is tuned on the reference itself."""
    rows, shown = [], []
    for name in progress(names, "scans"):
        scan = getattr(scan_data, name)(data)
        linear = getattr(scan.A, "filtered_back_projection", scan.A.adjoint)(scan.b)
        variation, ours = tuned_variation(scan), imaging.reconstruct(scan.A, scan.b)
        found = {"linear": linear, "tuned total variation": variation, "reconstruct": ours}
        if isinstance(scan.A, imaging.Fourier):
            found["the command"] = magnitude(scan.A, ours, scan.A.unpack(scan.b))
        rows.append([name, *(f"{scan.psnr(x):.2f}" for x in found.values())])
        titled = {f"{method}, {scan.psnr(x):.1f} dB": scan.picture(x) for method, x in found.items()}
        shown.append({name.replace("_", " "): scan.reference, **titled})
    header = ["PSNR, dB", "linear", "tuned total variation", "reconstruct", "the command"]
    print_table(header, [row + [""] * (len(header) - len(row)) for row in rows])
    show(output, shown)


def photographs(*, data: str, count: int, output: str) -> None:
    """Deblurring and inpainting of the middles of Set68's pictures, whose edges do not wrap around."""
    torch.manual_seed(0)
    kernel, mask, scores = torch.eye(9) / 9, torch.ones(128, 128, dtype=torch.bool), []
    mask[56:72, 56:72] = False
    blur, hole = imaging.Blur(kernel, mask.shape), imaging.Inpainting(mask)
    for picture in progress(list(imaging.read_images(f"{data}/set68").values())[:count], "pictures"):
        view, blurred = (cropped(part, mask.shape) for part in (picture, imaging.Blur(kernel, picture.shape)(picture)))
        blurred = blurred + 0.005 * torch.randn(mask.shape)
        found = {"blurred": blurred, "deblurred": imaging.reconstruct(blur, blurred)}
        found |= {"with a hole": view * mask, "inpainted": imaging.reconstruct(hole, hole(view))}
        scores.append(torch.stack([imaging.psnr(x, view) for x in found.values()]))
    print_table(["", *found], [["PSNR, dB", *(f"{score:.2f}" for score in torch.stack(scores).mean(0))]])
    show(output, [{"original": view, **found}])


def limited_angle(*, data: str, alphas: list[float], weights: list[float], output: str) -> None:
    """The 60° scan, judged as its challenge does: Matthews's correlation of a segmentation with the true one."""
    from skimage.filters import threshold_otsu

    scan = scan_data.disc(data)

    def correlation(x: Tensor) -> float:
        solid = x > threshold_otsu(x.clamp(min=0).numpy())
        return float(torch.stack([solid.flatten(), scan.reference.flatten()]).corrcoef()[0, 1])

    def best(alpha: float | None) -> Tensor:
        penalties = (imaging.TotalVariation(weight, scan.A.input_shape, alpha=alpha) for weight in weights)
        problems = (sfp.Problem(scan.A, scan.b, sfp.NonNegative(), penalty=penalty) for penalty in penalties)
        return max((sfp.solve(problem, max_iter=1000).x for problem in problems), key=correlation)

    found = {"total variation": best(None)} | {f"α = {alpha:g}": best(alpha) for alpha in progress(alphas, "α")}
    found["reconstruct"] = imaging.reconstruct(scan.A, scan.b)
    print_table(["", *found], [["correlation", *(f"{correlation(x):.3f}" for x in found.values())]])
    show(output, [{"true segmentation": scan.reference * found["total variation"].quantile(0.9), **found}])
