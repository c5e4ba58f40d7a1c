"""The part of a sinogram that comes from outside the picture, when the object is wider than the detector."""

import math

from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate, pad

from .centred import cropped
from .radon import Radon
from .reconstruction import solve_with_prior
from .residuals import Misfit, misfit

_COARSE = 64  # pixels across the picture
_WIDER = 2  # times the picture, for the grid that holds the whole object


def _step(A: Radon) -> int:
    return max(1, A.input_shape[-1] // _COARSE)


def _coarse(A: Radon, side: int, merged: int) -> Radon:
    """A on `side` coarse pixels, with its detectors `merged` in groups."""
    return Radon(
        (side, side),
        A.degrees,
        detectors=A.detectors // merged,
        spacing=A.spacing * merged / _step(A),
        centre=(A.centre + 0.5) / merged - 0.5,
        fan=None if A.fan is None else [distance / _step(A) for distance in A.fan],
    ).to(A.angles.device)


def coarse_trial(A: Radon, sinogram: Tensor) -> tuple[Tensor, Misfit]:
    """A small picture of A's own square, in about a second."""
    small = _coarse(A, A.input_shape[-1] // _step(A), _step(A))
    merged = avg_pool1d(sinogram, _step(A))
    x = solve_with_prior(small, merged)
    return x, misfit(small, merged, x)


def _whole_object(A: Radon, sinogram: Tensor) -> Tensor:
    """On a coarse grid that is wider than A's, as far as a fan's source allows."""
    side, step = A.input_shape[-1], _step(A)
    width = math.floor((_WIDER * side if A.fan is None else min(_WIDER * side, A.fan[0] * 2**0.5 - 2 * step)) / step)
    width -= (width * step - side) % 2 * (step % 2)  # so that the two grids share their middle
    return solve_with_prior(_coarse(A, width, step), avg_pool1d(sinogram, step))


def fits_in_square(A: Radon, sinogram: Tensor) -> bool:
    """Whether the object ends at the picture's edges, as a simulated one does. A wider one piles up along them."""

    def variation(x: Tensor) -> Tensor:
        return sum((pad(x, (1, 1, 1, 1)).diff(dim=axis).abs().sum() for axis in (0, 1)), x.new_zeros(()))

    x, found = coarse_trial(A, sinogram)
    return bool(found.excess < 0.01 and variation(x) <= 1.2 * variation(_whole_object(A, sinogram)))


def without_surround(A: Radon, sinogram: Tensor, within: Tensor | None = None) -> Tensor:
    """The line integrals through A's picture alone, or through its pixels `within`.

    The whole object is reconstructed on a coarse, wider grid, and the rays through what lies outside are subtracted.
    """
    side, step, whole = A.input_shape[-1], _step(A), _whole_object(A, sinogram)
    if (width := len(whole)) * step <= side:
        return sinogram
    inside = cropped(interpolate(whole[None, None], scale_factor=step, mode="bilinear")[0, 0], (side, side)) / step
    return sinogram - _coarse(A, width, 1)(whole) + A(inside if within is None else inside * within)
