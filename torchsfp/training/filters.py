"""Learning a convolutional dictionary from signals."""

import math
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import normalize

from ..operators.conv_dictionary import ConvDictionary
from ..penalties import L1
from ..problem import Problem
from ..solving.solve import solve
from ..tensors import ArrayLike, as_count, as_tensor, inner, real_dtype

_CODING_STEPS = 10  # of ADMM: rough codes already point the filters the right way
_CROP = 8  # a crop's side, in filter sizes
_CROP_SAMPLES = 4096  # the fewest in one step, so that short filters get no noisier a gradient
_RATE = 0.25  # Adam's first step, against the size of a unit filter's entries


def learn_filters(
    signals: ArrayLike,
    atoms: int,
    size: int | Sequence[int],
    weight: float,
    *,
    stride: int | Sequence[int] = 1,
    steps: int = 300,
    seed: int = 0,
    progress: bool = True,
) -> ConvDictionary:
    """Learns a convolutional dictionary in which the given signals have sparse codes.

        minimise the mean over the signals b of  min ½‖Dx − b‖² + weight·‖x‖₁,  over filters of unit norm

    Each step codes a few random crops, and moves the filters along the gradient at those codes. So a step's time and
    memory do not grow with the data. The problem is not convex, and nothing certifies the result.

    Args:
        signals: `(count, channels, *shape)`, with one, two or three sizes. High-pass filter pictures first.
        atoms: the number of filters.
        size: of a filter, for all axes or for each.
        weight: of the L1 penalty, in the units of the signals.
        stride: as for `ConvDictionary`.
        steps: how many times the filters move.
        seed: decides the first filters and the crops.
        progress: show a progress bar.

    Returns:
        The circular `ConvDictionary` for signals of this shape. Its `plot()` draws the filters.

    Example:
        >>> D = sfp.learn_filters(torch.randn(4, 1, 100), 3, 8, 0.5, steps=2, progress=False)
        >>> D.filters.shape, D.filters.norm(dim=-1).flatten().round(decimals=3)
        (torch.Size([3, 1, 8]), tensor([1., 1., 1.]))
    """
    signals = _checked(signals)
    (channels, *shape), generator = signals.shape[1:], torch.Generator().manual_seed(seed)
    sizes = [as_count(k, "size", 1) for k in (size if isinstance(size, Sequence) else [size] * len(shape))]
    if getattr(weight, "requires_grad", False) or not 0 < weight < math.inf:
        raise ValueError(f"weight must be a positive number, got {weight}")
    draw = (as_count(atoms, "atoms", 1), channels, *sizes)
    filters = _unit(torch.randn(draw, dtype=signals.dtype, generator=generator, device="cpu")).to(signals.device)
    strides = ConvDictionary(filters, shape, stride).stride
    crop = [min(n, -(-_CROP * k // s) * s) for n, k, s in zip(shape, sizes, strides, strict=True)]
    count, rate = -(-_CROP_SAMPLES // math.prod(crop)), _RATE / math.sqrt(filters[0].numel())
    # Its ε would make the steps depend on the signals' units.
    optimizer = torch.optim.Adam([filters], betas=(0.8, 0.95), eps=torch.finfo(real_dtype(signals.dtype)).tiny ** 0.5)
    used = False
    for step in _counted(as_count(steps, "steps", 1), progress):
        b = torch.stack([_random_crop(signals, crop, strides, generator) for _ in range(count)])
        problem = Problem(ConvDictionary(filters, crop, strides), b, penalty=L1(float(weight)))
        x = solve(problem, tol=0, max_iter=_CODING_STEPS).x
        filters.grad, used = _tangent_gradient(filters, strides, x, b), used or bool(x.any())
        optimizer.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimizer.step()
        filters.copy_(_unit(filters))
    if not used:
        raise ValueError(f"weight={weight:g} is so large that every code was zero, and nothing was learned")
    return ConvDictionary(filters.detach(), shape, strides)


def _checked(signals: ArrayLike) -> Tensor:
    signals = as_tensor(signals, "signals")
    if not 3 <= signals.ndim <= 5 or not signals.numel():
        raise ValueError(f"signals must be (count, channels, *shape) with 1 to 3 sizes, got {tuple(signals.shape)}")
    if signals.requires_grad:
        raise ValueError("signals requires a gradient, but learn_filters has none: detach it")
    if not signals.isfinite().all():
        raise ValueError("signals holds NaN or inf, but must be finite")
    return signals


def _unit(filters: Tensor) -> Tensor:
    return normalize(filters.flatten(1)).reshape(filters.shape)


def _random_crop(signals: Tensor, crop: Sequence[int], strides: Sequence[int], generator: torch.Generator) -> Tensor:
    """It starts at a multiple of the stride, so that its samples keep their phases."""

    def below(limit: int) -> int:
        return int(torch.randint(limit, (), generator=generator, device="cpu"))

    signal = signals[below(len(signals))]
    for axis, (side, step) in enumerate(zip(crop, strides, strict=True), 1):
        signal = signal.narrow(axis, step * below((signal.shape[axis] - side) // step + 1), side)
    return signal


def _tangent_gradient(filters: Tensor, strides: Sequence[int], x: Tensor, b: Tensor) -> Tensor:
    """The misfit's gradient, without the part that would only change each filter's length."""
    with torch.enable_grad():
        free = filters.detach().requires_grad_()
        residual = (ConvDictionary(free, b.shape[2:], strides)(x) - b).flatten(1)
        gradient = torch.autograd.grad(inner(residual, residual).sum() / 2, free)[0].flatten(1)
    rows = filters.flatten(1)
    return (gradient - inner(rows, gradient).unsqueeze(-1) * rows).reshape(filters.shape)


def _counted(steps: int, progress: bool) -> Iterable[int]:
    if not progress:
        return range(steps)
    from rich.console import Console
    from rich.progress import track

    return track(range(steps), "learning filters", console=Console(stderr=True))
