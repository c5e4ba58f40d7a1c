"""Compressed sensing, MRI and CT on real images: the naive inverse, tuned classical solvers and a trained net."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import numpy as np
import skimage.color
import skimage.data
import torch
from skimage.metrics import structural_similarity
from torch import Tensor

import torchsfp as sfp
from torchsfp import imaging
from torchsfp.cli.report import print_table
from torchsfp.imaging.data import resize, sample_images
from torchsfp.io.writing import figure_file

from .common import progress, timed

TRAINING = ("astronaut", "brick", "immunohistochemistry", "stereo_motorcycle", "page", "text", "rocket", "retina")
TUNING = ("chelsea", "coffee")
Solver = Callable[[Tensor], Tensor]


def shipped(name: str) -> Tensor:
    picture = getattr(skimage.data, name)()
    picture = picture[0] if isinstance(picture, tuple) else picture
    return torch.from_numpy(skimage.color.rgb2gray(picture) if picture.ndim == 3 else picture / 255).float()


def split_images(folder: str | None, size: int) -> tuple[list[Tensor], Tensor, Tensor]:
    """Whole images to train on, and squares of `size` to tune on and to test on. No image is in two of them."""
    if folder is None:
        training, tuning = [shipped(name) for name in TRAINING], [shipped(name) for name in TUNING]
        test = [*sample_images().values(), shipped("camera"), shipped("coins")]
    else:
        images = list(imaging.read_images(folder).values())
        if len(images) < 3:
            raise ValueError(f"{folder} must hold at least 3 pictures: to train, to tune and to test on")
        held = min(4, max(1, len(images) // 5))
        test, tuning, training = images[:held], images[held : 2 * held], images[2 * held :]

    def square(image: Tensor) -> Tensor:
        side = min(image.shape)
        top, left = ((length - side) // 2 for length in image.shape)
        return resize(image[top : top + side, left : left + side], (size, size))

    return training, torch.stack([*map(square, tuning)]), torch.stack([*map(square, test)])


def operator(task: str, size: int) -> sfp.Operator:
    if task == "sensing":
        return imaging.BlockSensing((size, size), 0.25)
    return imaging.Fourier(imaging.line_mask((size, size), 4)) if task == "mri" else imaging.Radon((size, size), 30)


def naive(A: sfp.Operator, b: Tensor) -> Tensor:
    return A.filtered_back_projection(b) if isinstance(A, imaging.Radon) else A.adjoint(b)


def picture(x: Tensor) -> Tensor:
    return (x.abs() if x.is_complex() else x).clamp(0, 1)


def classical(A: sfp.Operator, name: str, weight: float, basis: str, iterations: int) -> Solver:
    """A solver that starts from the naive inverse, and lowers γ to `weight` times ‖A‖² in its first half."""
    shape, gamma = A.input_shape, weight * float(A.norm_bound()) ** 2
    penalty: sfp.Penalty = imaging.TotalVariation(gamma, shape)
    if name != "total variation":
        transform = imaging.DCT(shape, block=16) if basis == "dct" else imaging.Wavelet(shape, basis)
        penalty = imaging.Transformed(sfp.L1(gamma) if name == "L1" else sfp.L1MinusL2(gamma), transform)
    layer = sfp.FISTA(threshold=sfp.schedules.Geometric(30, 1, iterations / 2))

    def solve(b: Tensor) -> Tensor:
        return sfp.solve(sfp.Problem(A, b, penalty=penalty), layer, x0=naive(A, b), tol=0, max_iter=iterations).x

    return solve


def tune(A: sfp.Operator, name: str, images: Tensor, weights: list[float], iterations: int) -> tuple[Solver, str]:
    b, bases = A(images), ["pixels"] if name == "total variation" else ["haar", "sym8", "dct"]

    def score(choice: tuple[float, str]) -> float:
        return float(imaging.psnr(picture(classical(A, name, *choice, iterations)(b)), images).mean())

    weight, basis = max(progress(itertools.product(weights, bases), f"tuning {name}"), key=score)
    return classical(A, name, weight, basis, iterations), f"γ = {weight:g}·L, {basis}"


def compare(
    *,
    task: Literal["sensing", "mri", "ct"],
    size: int,
    crop: int,
    weights: list[float],
    iterations: int,
    depth: int,
    width: int,
    convolutions: int,
    steps: int,
    batch_size: int,
    weight_rate: float,
    output: str,
    folder: str | None = None,
    reuse: bool = False,
) -> None:
    """Tune, train and compare. The trained network is saved beside the picture.

    Args:
        size: the side of the test images.
        crop: the side of the training images.
        weights: the γ/‖A‖² that each classical method is tuned over.
        iterations: for each classical method.
        folder: your own pictures, in place of those that scikit-image and Matplotlib ship.
        reuse: load the network that an earlier run saved.
    """
    training, tuning, test = split_images(folder, size)
    A, saved = operator(task, size).with_norm(), Path(output).with_suffix(".safetensors")
    if not reuse:
        small = operator(task, crop)
        prox = imaging.ConvProx(width, convolutions, is_complex=A.needs_complex)
        net, data = imaging.ImagingNet(small, depth, prox=prox), imaging.ImageCrops(small, training)
        options = {"steps": steps, "batch_size": batch_size, "weight_rate": weight_rate, "learning_rate": 0.01}
        print(f"trained in {timed(sfp.fit, net, data, **options)[1]:.0f} s on {torch.get_num_threads()} threads")
        sfp.save(net, saved)
    methods = {"naive inverse": (lambda b: naive(A, b), "")}
    methods |= {name: tune(A, name, tuning, weights, iterations) for name in ("L1", "L1−L2", "total variation")}
    methods["unrolled net"] = (sfp.load(saved), f"{depth} layers")

    b, rows = A(test), []
    with torch.no_grad(), figure_file(output, (12, 4.6)) as figure:
        panels = figure.subplots(2, len(methods) + 1)
        estimates = {"original": test}
        for name, (solve, setting) in methods.items():
            estimates[name], seconds = picture(solve(b)), min(timed(solve, b)[1] for _ in range(2))
            pairs = zip(estimates[name].numpy(), test.numpy(), strict=True)
            ssim = np.mean([structural_similarity(*pair, data_range=1) for pair in pairs])
            decibels = imaging.psnr(estimates[name], test).mean()
            rows.append([name, setting, f"{decibels:.2f}", f"{ssim:.3f}", f"{1e3 * seconds / len(test):.0f}"])
        for (name, images), column in zip(estimates.items(), panels.T, strict=True):
            for axes, index in zip(column, (0, len(test) // 2), strict=True):
                axes.imshow(images[index], cmap="gray", vmin=0, vmax=1)
                quality = "" if name == "original" else f", {imaging.psnr(images[index], test[index]):.1f} dB"
                axes.set_title(name + quality, fontsize=10)
                axes.set_axis_off()
    print_table(["method", "setting", "PSNR, dB", "SSIM", "ms an image"], rows)
