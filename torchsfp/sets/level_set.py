"""A convex set known only through a function and its subgradients."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceWarning, warn
from ..tensors import ArrayLike, inner, length, like, precision, ratio
from .base import Set
from .flats import HalfSpace

_MAX_CUTS = 400


class LevelSet(Set):
    """The real vectors at which a convex function is at most a given level.

        function(x) ≤ level

    Use it with `ModifiedCQ`, which needs only the cheap `relaxed` half-space. `project` is slow: it gathers cutting
    planes on the host, and its gradient treats the boundary as flat.

    Args:
        function: convex, from `(batch, n)` to `(batch,)`.
        subgradient: of the function, from `(batch, n)` to `(batch, n)`. Found by autograd if omitted.
        level: a number or one per sample.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Example:
        >>> disc = sfp.LevelSet(lambda x: x.square().sum(-1), lambda x: 2 * x, level=1.0)
        >>> tangent = disc.relaxed(torch.tensor([2.0, 0.0]))  # 4·x₁ ≤ 5
        >>> tangent.normal, float(tangent.offset)
        (tensor([4., 0.]), 5.0)
    """

    real_only = True
    level: Tensor

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        subgradient: Callable[[Tensor], Tensor] | None = None,
        *,
        level: ArrayLike = 0.0,
    ) -> None:
        super().__init__()
        self.function, self.subgradient = function, subgradient
        self.register_data("level", level, dims=0)

    def relaxed(self, x: Tensor) -> HalfSpace:
        """Linearises the function at x, which gives a half-space that contains the set.

            {y: function(x) + ⟨subgradient(x), y − x⟩ ≤ level}

        Args:
            x: `(..., n)`.

        Returns:
            That `HalfSpace`, with one normal for each sample.
        """
        self.check_real(x)
        rows = x.reshape(-1, x.shape[-1])
        value = self.function(rows)
        if value.shape != rows.shape[:1]:
            raise ValueError(f"LevelSet's function must give one value a sample, got shape {tuple(value.shape)}")
        slope = self.subgradient or torch.func.grad(lambda points: self.function(points).sum())
        normal = slope(rows).reshape(x.shape)
        return HalfSpace(normal, inner(normal, x) - value.reshape(x.shape[:-1]) + like(self.level, x))

    def project(self, x: Tensor) -> Tensor:
        x = x + torch.zeros_like(like(self.level, x)).unsqueeze(-1)
        point, normals, offsets = x, [], []
        for _ in range(_MAX_CUTS):
            cut = self.relaxed(point.detach())
            outside = length(point - cut.project(point))
            if not (outside > 16 * precision(x) * (length(x) + length(point))).any():
                break
            size = length(cut.normal)
            normals.append(ratio(cut.normal, size.unsqueeze(-1)))
            offsets.append(torch.where(size > 0, cut.offset / size.clamp(min=1e-30), 0))
            point = _project_onto_cuts(x, torch.stack(normals, -2), torch.stack(offsets, -1))
        else:
            if (outside > precision(x) ** 0.5 * length(x)).any():
                warn(f"LevelSet.project is inexact after {_MAX_CUTS} cuts; ModifiedCQ avoids it", ConvergenceWarning)
        return point


def _project_onto_cuts(x: Tensor, normals: Tensor, offsets: Tensor) -> Tensor:
    """The projection onto {normals·x ≤ offsets}. Least-distance programming finds the cuts that bind."""
    from scipy.optimize import nnls

    excess = (normals @ x.unsqueeze(-1)).squeeze(-1) - offsets
    scaled = ratio(excess, excess.amax(-1, keepdim=True).abs().clamp(min=1e-30))
    systems = torch.cat([normals.mT, scaled.unsqueeze(-2)], -2).nan_to_num(0, 0, 0).numpy(force=True)
    last = np.eye(1, systems.shape[-2], systems.shape[-2] - 1)[0]
    binding = [
        nnls(system, last, maxiter=100 * _MAX_CUTS)[0] > 0 for system in systems.reshape(-1, *systems.shape[-2:])
    ]
    mask = torch.from_numpy(np.stack(binding)).to(x.device).reshape(excess.shape)
    inverse = torch.linalg.pinv((normals * mask.unsqueeze(-1)).nan_to_num(0, 0, 0))
    return x - (inverse @ (excess * mask).unsqueeze(-1)).squeeze(-1)
