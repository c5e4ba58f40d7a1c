"""From one frame of an MRI scan to its picture, and how well that explains the samples."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..tensors import length, nonzero, power
from .centred import centred_fft, centred_ifft
from .coils import Coils, coil_maps
from .mri_scan import Frame
from .nufft import NUFFT
from .reconstruction import solve_with_prior
from .residuals import Misfit, misfit
from .sampling import Fourier
from .whitening import Whitening, mixed

_FOLDED = 0.002  # the share of the energy in a second set of maps, from which it is kept


class Picture(NamedTuple):
    image: Tensor
    misfit: Misfit
    sets: int


def mri_picture(
    frame: Frame,
    grid: tuple[int, ...],
    whitening: Whitening | None,
    device: torch.device,
    *,
    sets: int | None = None,
    noise: float | None = None,
    phase: bool = False,
    callback: Callable[[float], object] | None = None,
) -> Picture:
    """The options are those of the command. The picture has the scale and the shading of the coils as they were."""
    frame = _prepared(frame, whitening, device)
    A, b = mri_problem(frame, grid, sets)
    x = solve_with_prior(A, b, noise=noise, callback=callback)
    image = x if phase else magnitude(A, x, frame.samples if noise is None else None)
    if whitening is not None and not phase and noise is None and isinstance(A, Fourier) and A.mask.all():
        image = magnitude(A, x, mixed(whitening.inverse, frame.samples))
    elif whitening is not None:
        assert A.coils is not None
        seen = A.coils.movedim(-1 - A.dims, 0) if phase else A.to_coils(x)
        white, raw = (length(part.movedim(0, -1)) for part in (seen, mixed(whitening.inverse, seen)))
        white, raw = (power(part / nonzero(white.max())) for part in (white, raw))
        # Where the picture is dark, the ratio would be that of noise.
        image = image * ((raw + 0.01 * raw.mean()) / nonzero(white + 0.01 * white.mean())).sqrt()
    return Picture(image, misfit(A, b, x, noise=noise), A.sets)


def _prepared(frame: Frame, whitening: Whitening | None, device: torch.device) -> Frame:
    samples = frame.samples.to(device)
    return frame._replace(
        samples=samples if whitening is None else mixed(whitening.forward, samples),
        calibration=None if frame.calibration is None else _prepared(frame.calibration, whitening, device),
    )


def mri_problem(frame: Frame, grid: tuple[int, ...], sets: int | None) -> tuple[Coils, Tensor]:
    """A and b. Without `sets`, a second set of maps is used where the object folds over."""

    def along(frame: Frame) -> NUFFT | None:
        return None if frame.points is None else NUFFT(frame.points, grid, weights=frame.weights).to(samples.device)

    samples, dims, axes, maps = frame.samples, len(grid), range(-len(grid), 0), None
    bare = along(frame)
    if len(samples) > 1 or (sets or 1) > 1:
        kspace, path = (
            (samples, bare) if frame.calibration is None else (frame.calibration.samples, along(frame.calibration))
        )
        kspace = kspace if path is None else centred_fft(path.adjoint(path.pack(kspace)), axes)
        maps = coil_maps(kspace, sets or 2, dims=dims)
        if sets is None:
            seen = centred_ifft(kspace / kspace.abs().max(), axes)
            energy = power((maps.conj() * seen).sum(1)).flatten(1).sum(-1)
            maps, sets = (maps, 2) if energy[1] > _FOLDED * energy[0] else (maps[0], 1)
    A: Fourier | NUFFT
    if bare is None:
        A = Fourier((samples != 0).any(0), coils=maps, sets=sets or 1, dims=dims)
    else:
        A = NUFFT(bare.points, grid, weights=bare.weights, coils=maps, sets=sets or 1)
    return A, A.pack(samples).reshape(A.output_shape)


def magnitude(A: Coils, x: Tensor, samples: Tensor | None = None) -> Tensor:
    """The root sum of squares of x. With Cartesian `samples`, x only fills in the coils' k-space where they are zero.

    Then nothing that was measured is smoothed away, and fully sampled data give the plain reconstruction.
    """
    if samples is not None and isinstance(A, Fourier):
        axes = range(-A.dims, 0)
        x = centred_ifft(torch.where(A.mask, samples, centred_fft(A.to_coils(x), axes)), axes)
    return length(x.reshape(-1, *x.shape[-A.dims :]).movedim(0, -1))
