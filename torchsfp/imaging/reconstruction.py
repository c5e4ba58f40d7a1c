"""`reconstruct`: the best picture that the library can give with no tuning."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import torch
from torch import Tensor, nn

from ..errors import warn
from ..operators import Operator
from ..operators.circulant import on_grid
from ..operators.convert import OperatorLike
from ..precision import full_precision
from ..problem import Problem
from ..tensors import ArrayLike, like, non_negative
from .blur import Blur, has_seam
from .convolution import Convolution
from .prior_net import DEPTH, PriorNet
from .radon import Radon
from .residuals import likely_causes, misfit

_PIXELS = 1 << 18  # reconstructed at once on a CPU; a device takes 16 times as many


@torch.no_grad()
def reconstruct(
    A: OperatorLike,
    b: ArrayLike,
    *,
    noise: ArrayLike | None = None,
    denoiser: nn.Module | None = None,
    callback: Callable[[float], object] | None = None,
) -> Tensor:
    """Recovers images from their measurements with the shipped prior, and needs no tuning.

    It warns if a picture does not explain its measurements, which `misfit` tells. It has no gradient: to train or to
    differentiate, use `PriorNet`.

    Args:
        A: any operator on images, real or complex.
        b: the measurements, `(..., *A.output_shape)`.
        noise: the standard deviation of the noise in b, a scalar or one per sample. By default it is estimated.
        denoiser: a module in place of the shipped `Prior`. `SlidingDCT()` has had no training.
        callback: called with the share of the work that is done, from 0 to 1.

    Returns:
        The images `(..., *A.input_shape)`, in b's own scale. A sample whose b holds NaN or inf gets NaN, with a
        warning.

    Example:
        >>> image = torch.linspace(0, 1, 16).expand(16, 16)
        >>> A = imaging.Inpainting(torch.rand(16, 16) < 0.5)  # half of the pixels are lost
        >>> bool(imaging.psnr(imaging.reconstruct(A, A(image)), image) > 30)
        True
    """
    problem = Problem(A, b)
    if not problem.least_squares or (measured := problem.Q.point()) is None:
        raise TypeError(f"b must be measurements, got {type(b).__name__}")
    A, data = problem.A, measured.unflatten(-1, problem.A.output_shape)

    def solved(A: Operator, counts: Tensor | bool = True) -> Tensor:
        model = A.unbounded if isinstance(A, Blur) else A
        x = solve_with_prior(model, data, noise=noise, denoiser=denoiser, callback=callback)
        found = misfit(model, data, x, noise=noise)
        if (found := found._replace(excess=found.excess * counts)).is_poor.any():
            warn(found.complaint(likely_causes(A)))
        return A.unbounded.visible(x) if isinstance(A, Blur) else x

    if type(A) is not Convolution or not data.numel() or not (seam := has_seam(A, data)).any():
        return solved(A)
    warn("the edges of b do not wrap around as Convolution's do, so it was deblurred as by Blur(kernel, shape)")
    x = solved(Blur(A.kernel, A.input_shape), seam)
    return x if seam.all() else torch.where(on_grid(seam, A.input_shape), x, solved(A, ~seam))


@torch.no_grad()
def solve_with_prior(
    A: Operator,
    b: Tensor,
    *,
    noise: ArrayLike | None = None,
    denoiser: nn.Module | None = None,
    callback: Callable[[float], object] | None = None,
) -> Tensor:
    """`reconstruct` with A as it is, and with no check of the result."""
    problem, x, batch = Problem(A, b).flattened()
    measured = problem.Q.point()
    assert measured is not None
    # A missing wedge fills in slowly, and an untrained denoiser needs more stages too.
    depth = DEPTH * (3 if isinstance(problem.A, Radon) and problem.A.coverage < 0.8 else 1 if denoiser is None else 2)
    net = PriorNet(problem.A, depth, denoiser=denoiser).to(x.device)
    measured = measured.expand(len(x), -1).unflatten(-1, problem.A.output_shape)
    noise = None if noise is None else like(non_negative(noise, "noise"), x).expand(batch).reshape(-1)
    valid = measured.flatten(1).isfinite().all(-1).nonzero().squeeze(-1)
    if len(valid) < len(x):
        warn(f"{len(x) - len(valid)} of {len(x)} samples of b hold NaN or inf, so their images are NaN")
    chunks = valid.split(max(1, _PIXELS * (1 if x.is_cpu else 16) // x.shape[1])) if len(valid) else ()
    images = torch.full_like(x, math.nan)
    with full_precision(x):
        for done, rows in enumerate(chunks):
            with _reporting(net, callback, done, len(chunks)):
                found = net(measured[rows], problem.A.rows(rows), noise=None if noise is None else noise[rows])
            images[rows] = found.flatten(1)
    return problem.unflatten(images, batch)


@contextmanager
def _reporting(net: PriorNet, callback: Callable[[float], object] | None, done: int, total: int) -> Iterator[None]:
    reached = 0

    def report(layer: nn.Module, *_: object) -> None:
        nonlocal reached
        if callback is not None and layer.view == reached:  # a trial runs the first stages twice
            reached += 1
            callback((done + reached / net.depth) / total)

    with ExitStack() as hooks:
        for layer in net.stack.layers:
            hooks.enter_context(layer.register_forward_hook(report))
        yield
