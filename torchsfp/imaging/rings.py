"""Broad rings, from offsets of the detectors that vary too slowly to stand out in the sinogram."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, interpolate

from ..tensors import nonzero
from .radon import Radon

_SIDE, _VIEWS, _KNOTS = 160, 90, 64  # of the coarse picture, its rings' sinograms, and the offsets


class Rings:
    """Finds the offsets whose rings leave a coarse picture the flattest. An edge, even a round one, has no say.

    Args:
        size: the standard deviation that the offsets are expected to have.
    """

    def __init__(self, A: Radon, size: float) -> None:
        self.step, self.size = max(1, round(A.detectors / _SIDE)), size
        count, every = A.detectors // self.step, max(1, len(A.degrees) // _VIEWS)
        fan = None if A.fan is None else [distance / self.step for distance in A.fan]
        geometry = {"detectors": count, "spacing": A.spacing, "centre": (A.centre + 0.5) / self.step - 0.5, "fan": fan}
        side = (A.input_shape[-1] // self.step,) * 2
        self.coarse, thinned = (Radon(side, part, **geometry) for part in (A.degrees, A.degrees[::every]))  # type: ignore[arg-type]
        self.shapes = interpolate(torch.eye(_KNOTS)[None], A.detectors, mode="linear", align_corners=True)[0]
        stripes = avg_pool1d(self.shapes, self.step)[:, None].expand(-1, len(thinned.degrees), -1)
        self.rings = self._slopes(thinned.filtered_back_projection(stripes))

    def _slopes(self, x: Tensor) -> Tensor:
        seen = self.coarse.field_of_view()
        down, across = x[..., 2:, :] - x[..., :-2, :], x[..., 2:] - x[..., :-2]
        return torch.cat([down[..., seen[2:] & seen[:-2]], across[..., seen[:, 2:] & seen[:, :-2]]], -1)

    def removed(self, sinogram: Tensor) -> Tensor:
        """By reweighted least squares on the Geman-McClure loss."""
        slopes = self._slopes(self.coarse.filtered_back_projection(avg_pool1d(sinogram.cpu(), self.step)))
        scale = nonzero(1.48 * slopes.abs().median())
        rings, slopes, shares = self.rings * (self.size / scale), slopes / scale, torch.zeros(_KNOTS)
        for _ in range(10):
            weighted = rings / (1 + (slopes - shares @ rings).square()).square()
            shares = torch.linalg.solve(weighted @ rings.T + torch.eye(_KNOTS), weighted @ slopes)
        return sinogram - (self.size * shares @ self.shapes).to(sinogram.device)
