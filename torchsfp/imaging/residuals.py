"""Whether a picture explains its measurements."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ..operators import Operator, as_operator
from ..operators.base import flatten
from ..operators.convert import OperatorLike
from ..tensors import ArrayLike, as_tensor, length, like, non_negative, nonzero, power
from .base import on_parts
from .blur import Blur, Unbounded
from .coils import Coils
from .convolution import Convolution
from .nufft import NUFFT
from .radon import Radon

_SQUARED_MEDIAN = 0.455  # of a standard normal variable
_RATIO = 2.0  # times the noise, which allows for error in its estimate
_EXCESS = 0.04  # of the signal: real scanners depart from any linear model, however low their noise
_BLOCK = 4  # views and detectors that are averaged
_MOST = 0.8  # of the signal: a residual this large is no fit, even if it looks like noise


class Misfit(NamedTuple):
    """For each sample, the root mean squares of b − Ax, of the noise and of b.

    Attributes:
        excess: the part of the residual that noise cannot account for, as a share of the signal.
    """

    residual: Tensor
    noise: Tensor
    signal: Tensor
    excess: Tensor

    @property
    def is_poor(self) -> Tensor:
        return self.excess > _EXCESS

    def __str__(self) -> str:
        """The figures of the worst sample."""
        rank = (self.excess + 1e-3 * self.residual / nonzero(self.signal)).nan_to_num(-1)
        parts = (self.residual, self.noise, self.signal)
        residual, noise, signal = (float(part.flatten()[rank.argmax()]) for part in parts)
        ratio = f"{residual / noise:.1f} times the noise and " if noise > 0 else ""
        return f"the residual is {ratio}{residual / (signal or 1):.1%} of the signal"

    def complaint(self, causes: str) -> str:
        count = self.is_poor.numel()
        subject = "the picture does" if count == 1 else f"{int(self.is_poor.sum())} of {count} pictures do"
        return f"{subject} not explain the data: {self}. Likely causes: {causes}"


@torch.no_grad()
def misfit(A: OperatorLike, b: ArrayLike, x: ArrayLike, *, noise: ArrayLike | None = None) -> Misfit:
    """Tells how well pictures explain their measurements, by comparing the residual b − Ax with the noise.

        excess = √(residual² − (2·noise)²)/signal, or 0 if the noise accounts for it all

    A fit is poor if the excess is over 4%. So is one whose residual is over 80% of the signal, whatever the noise. A
    sinogram is also tested in averages of 4×4 readings, in which noise fades and a wrong geometry stays.

    Args:
        A: the operator. To test on measurements that were held out, pass the one that takes those.
        b: the measurements, `(..., *A.output_shape)`.
        x: the pictures, `(..., *A.input_shape)`.
        noise: its standard deviation in b, a scalar or one per sample. The estimate is used if it is higher.

    Returns:
        A named tuple of the root mean squares `residual`, `noise` and `signal`, and the `excess`, each of the batch's
        shape. Its `is_poor` is the verdict, and printing it describes the worst sample.

    Example:
        >>> A, x = imaging.Radon((16, 16), 12), torch.ones(16, 16)
        >>> bool(imaging.misfit(A, A(x), x).is_poor), bool(imaging.misfit(A, A(x), x.tril()).is_poor)
        (False, True)
    """
    A, x = as_operator(A), as_tensor(x, "x")
    measured = flatten(A.as_measurements(as_tensor(b, "b")), A.output_shape, "b").to(x.device)
    residual = measured - flatten(A(x), A.output_shape, "Ax")
    signal = length(measured).expand(residual.shape[:-1]) / A.shape[0] ** 0.5
    scaled = residual / nonzero(signal).unsqueeze(-1)  # so that squares cannot overflow
    level, share = _variance(A, scaled).sqrt(), power(scaled).mean(-1)
    level = level if noise is None else level.maximum(like(non_negative(noise, "noise"), level) / nonzero(signal))
    excess = share - (_RATIO * level).square()
    if (
        isinstance(A, Radon) and min(A.output_shape[-2:]) >= 4 * _BLOCK
    ):  # noise averages out, and a wrong geometry stays
        planes = math.prod(A.output_shape[:-2])
        means = on_parts(lambda part: avg_pool2d(part, _BLOCK), scaled.reshape(-1, 1, *A.output_shape[-2:]))
        excess = excess.maximum(
            power(means).mean((1, 2, 3)).reshape(*share.shape, planes).mean(-1) - (_RATIO * level / _BLOCK).square()
        )
    excess = torch.where(share > _MOST**2, share, excess.relu()).sqrt()
    return Misfit(share.sqrt() * nonzero(signal), level * nonzero(signal), signal, excess)


def of_stack(slices: Sequence[Sequence[float]]) -> Misfit:
    """All as shares of the strongest slice's signal, so that one beyond the object, which is all noise, passes.

    Each slice's `Misfit` comes as plain numbers: small tensors that outlive their slices fragment the heap.
    """
    residual, noise, signal, excess = torch.tensor(slices, dtype=torch.float64, device="cpu").T
    strongest = signal.max()
    excess = excess * ((signal > 0.5 * strongest) | (residual < _MOST * signal) | (residual > _RATIO * noise))
    return Misfit(residual, noise, strongest.expand_as(signal), excess * signal / nonzero(strongest))


def _variance(A: Operator, residual: Tensor) -> Tensor:
    """Of the noise. A wrong model's error is smooth in a sinogram or a picture, and in few samples of k-space."""
    if isinstance(A, Radon | Convolution | Blur | Unbounded) and A.output_shape[-1] > 2:
        return power(residual.unflatten(-1, (-1, A.output_shape[-1])).diff(n=2)).mean((-2, -1)) / 6
    gains = torch.ones_like(residual.real)
    if isinstance(A, NUFFT):
        gains = power(A.pack(gains.unflatten(-1, A.output_shape))).flatten(-len(A.output_shape))
    # A mask for each sample leaves zeros where nothing was measured.
    seen = (residual != 0) & (gains > 0)
    squares = torch.where(seen, power(residual) / nonzero(gains), torch.inf).sort().values
    median = squares.gather(-1, seen.sum(-1, keepdim=True) // 2).squeeze(-1).nan_to_num(posinf=0)
    return median * (gains * seen).mean(-1) / (math.log(2) if residual.is_complex() else _SQUARED_MEDIAN)


def likely_causes(A: Operator) -> str:
    if isinstance(A, Radon):
        return "wrong angles, centre or fan; counts in place of line integrals; an object wider than the picture"
    if isinstance(A, NUFFT):
        return "a trajectory in the wrong order or scale; wrong coil maps; an object wider than the picture"
    if isinstance(A, Coils):
        return "k-space that is not centred; a wrong mask or coil maps; a folded object, which needs sets=2"
    if isinstance(A, Convolution | Blur):
        return "a wrong kernel; clipped or gamma-corrected values"
    return "A is not the operator that measured b, or rmatvec is not its adjoint"
