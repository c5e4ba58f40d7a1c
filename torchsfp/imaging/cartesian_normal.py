"""AᴴA for Cartesian MRI, on which a model-based network spends most of its time."""

import itertools
import math

import torch
from torch import Tensor

from ..operators.functions import Function
from ..tensors import broadcast_shape, has_values, like

_CACHED = 1 << 17  # entries of coil images, which a CPU's cache holds through both transforms


def cartesian_normal(weights: Tensor, maps: Tensor, dims: int = 2) -> Function:
    """x ↦ Σ conj(S)·Fᴴ·diag(weights)·F·(S·x) over the coils' maps S, on images `(..., *grid)`.

    The middle is a circular convolution. So the images need no shift, and no transform along an axis of constant
    weights, such as the readout.

    Args:
        weights: on centred k-space, `(..., 1, *grid)`. Any axis may be 1.
        maps: complex, `(..., coils, *grid)`, at the images' precision.
    """
    on_host = maps.is_cpu and has_values(maps)
    for axis in range(-dims, 0) if on_host and not weights.requires_grad else ():
        first = weights.narrow(axis, 0, 1)
        weights = first if (weights == first).all() else weights
    axes, coil_axis = [axis for axis in range(-dims, 0) if weights.shape[axis] > 1] or [-1], -1 - dims
    weights = torch.fft.ifftshift(like(weights, maps), axes) / math.prod(maps.shape[axis] for axis in axes)
    weights, conjugates = weights.to(maps.dtype), maps.conj().resolve_conj()
    trains = maps.requires_grad or weights.requires_grad

    def whole(x: Tensor) -> Tensor:
        spectra = torch.fft.fftn(maps * x.unsqueeze(coil_axis), dim=axes)
        seen = conjugates * torch.fft.ifftn(spectra * weights, dim=axes, norm="forward")
        return torch.view_as_complex(torch.view_as_real(seen).sum(coil_axis - 1))

    def in_parts(x: Tensor) -> Tensor:
        batch = broadcast_shape(x.shape[:-dims], maps.shape[:coil_axis], weights.shape[:coil_axis])
        x = x.expand(*batch, *x.shape[-dims:])
        own = [part.expand(*batch, *part.shape[coil_axis:]) for part in (maps, conjugates, weights)]
        total, count = x.new_zeros(x.shape), max(1, _CACHED * torch.get_num_threads() // math.prod(x.shape[-dims:]))
        for sample in itertools.product(*map(range, batch)):
            for some, back in zip(own[0][sample].split(count), own[1][sample].split(count), strict=True):
                spectra = torch.fft.fftn(some * x[sample], dim=axes).mul_(own[2][sample])
                for seen, conjugate in zip(torch.fft.ifftn(spectra, dim=axes, norm="forward"), back, strict=True):
                    total[sample].addcmul_(seen, conjugate)
        return total

    def apply(x: Tensor) -> Tensor:
        recorded = torch.is_grad_enabled() and (trains or x.requires_grad)
        is_large = on_host and math.prod(maps.shape[coil_axis:]) >= _CACHED // 2
        return in_parts(x) if is_large and not recorded else whole(x)

    return apply
