"""A model-based MRI network around the user's denoiser."""

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from ..batched import Module
from ..data_consistency import DataConsistency
from ..storable import Arguments
from ..tensors import ArrayLike, as_count, as_tensor, like
from .cartesian_normal import cartesian_normal
from .centred import centred_ifft
from .channels import Channels


class MriNet(Module):
    """An MRI network that alternates your denoiser with a step towards the measurements, as MoDL does.

        x = Aᴴb, and then x ← DataConsistency(denoiser(x), A, b), `depth` times with shared weights

    Call it as `net(kspace, mask, coils)`.

    - `kspace` is centred, `(batch, coils, h, w)`. It is complex, or has fastMRI's last axis of 2.
    - `mask` is `(batch, h, w)`, or `(batch, 1, h, w)`, or fastMRI's `(batch, 1, 1, w, 1)`. Any axis may be 1, and
      `(h, w)` is shared. It weighs each sample's squared error, so with full k-space a learned mask gets a gradient
      even where it is 0.
    - `coils` has the shape of `kspace`, or is shared. It may be left out for one coil.

    Args:
        denoiser: a module that maps real `(batch, 2, h, w)`, the real and imaginary parts, to the denoised picture in
            the same shape.
        depth: how many times the two alternate.
        weight: how strongly x is held to the denoised picture, as for `DataConsistency`. It trains. The default suits
            maps whose squares sum to 1 over the coils.
        max_iter: the conjugate-gradient steps of each `DataConsistency`. The default suits those maps too.
        checkpoint: run the denoiser again in the backward pass, so that only one pass of it is held at a time.

    Returns:
        Calling it gives complex images `(batch, h, w)`, in the scale of k-space.

    References:
        Aggarwal et al. (2019).

    Example:
        >>> net = imaging.MriNet(torch.nn.Conv2d(2, 2, 3, padding=1), depth=2)
        >>> kspace, coils = torch.randn(2, 3, 4, 8, 8, dtype=torch.complex64)
        >>> net(kspace, torch.rand(3, 8, 8) < 0.5, coils).shape
        torch.Size([3, 8, 8])
    """

    def __init__(
        self, denoiser: nn.Module, depth: int, weight: ArrayLike = 0.3, max_iter: int = 8, *, checkpoint: bool = False
    ) -> None:
        super().__init__()
        self.checkpoint, self.wrapped = checkpoint, not isinstance(denoiser, Channels)
        self.denoiser = denoiser if isinstance(denoiser, Channels) else Channels(denoiser)
        self.depth, self.consistency = as_count(depth, "depth", 1), DataConsistency(weight, max_iter)

    def forward(self, kspace: ArrayLike, mask: ArrayLike, coils: ArrayLike | None = None) -> Tensor:
        kspace = _complex(kspace, "kspace")
        if kspace.ndim != 4 or not kspace.is_complex():
            raise ValueError(f"kspace must be complex, (batch, coils, h, w); got {kspace.dtype} {tuple(kspace.shape)}")
        weights, maps = _weights(mask, kspace), _maps(coils, kspace)
        normal, grid = cartesian_normal(weights, maps), kspace.shape[-2:]
        x = start = (maps.conj() * centred_ifft(weights * kspace)).sum(1)
        for _ in range(self.depth):
            z = recompute(self.denoiser, x, use_reentrant=False) if self.checkpoint else self.denoiser(x)
            x = self.consistency.solve(
                z.flatten(1), lambda d: normal(d.unflatten(1, grid)).flatten(1), start.flatten(1)
            )
            x = x.unflatten(1, grid)
        return x

    def arguments(self) -> Arguments:
        step = self.consistency
        return {
            "denoiser": self.denoiser.module if self.wrapped else self.denoiser,
            "depth": self.depth,
            "checkpoint": self.checkpoint,
            "weight": step.initial_weight,
            "max_iter": step.max_iter,
        }


def _complex(value: ArrayLike, name: str) -> Tensor:
    tensor = as_tensor(value, name)
    in_pairs = not tensor.is_complex() and tensor.ndim == 5 and tensor.shape[-1] == 2
    return torch.view_as_complex(tensor.contiguous()) if in_pairs else tensor


def _weights(mask: ArrayLike, kspace: Tensor) -> Tensor:
    """The mask as `(batch, 1, h, w)`, where any axis may be 1."""
    mask = mask if isinstance(mask, Tensor) else as_tensor(mask, "mask")
    given, wanted = tuple(mask.shape), (len(kspace), 1, *kspace.shape[-2:])
    mask = mask[..., 0] if mask.ndim == 5 and given[-1] == 1 else mask[:, None] if mask.ndim == 3 else mask
    mask = mask.reshape(*[1] * (4 - mask.ndim), *mask.shape)
    if (
        mask.is_complex()
        or mask.ndim > 4
        or any(size not in (1, own) for size, own in zip(mask.shape, wanted, strict=True))
    ):
        raise ValueError(
            f"mask must be real, (batch, h, w) = {wanted[:1] + wanted[2:]}, or have 1 for any of those; got {given}"
        )
    return like(mask, kspace)


def _maps(coils: ArrayLike | None, kspace: Tensor) -> Tensor:
    if coils is None and kspace.shape[1] == 1:
        return kspace.new_ones(1, *kspace.shape[-2:])
    maps = None if coils is None else _complex(coils, "coils")
    if maps is None or maps.shape not in (kspace.shape, kspace.shape[1:], (1, *kspace.shape[1:])):
        found = None if maps is None else tuple(maps.shape)
        raise ValueError(f"coils must have the shape {tuple(kspace.shape)} of kspace, as from coil_maps; got {found}")
    return like(maps, kspace).to(kspace.dtype)
