"""Anderson acceleration of a fixed-point iteration z ← g(z), for each row of a batch (Walker and Ni, 2011)."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from .tensors import length, nonzero, precision


class Anderson(NamedTuple):
    """The last accepted image g(z) with its residual g(z) − z, and their recent differences, `(batch, memory, n)`."""

    image: Tensor
    residual: Tensor
    image_changes: Tensor
    residual_changes: Tensor

    @classmethod
    def begin(cls, z: Tensor, image: Tensor, memory: int) -> Self:
        changes = z.new_zeros(len(z), memory, z.shape[-1])
        return cls(image, image - z, changes, changes)

    def extrapolate(self) -> Tensor:
        """The next z: the mix of recent images whose residuals most nearly cancel."""
        sizes = nonzero(length(self.residual_changes)).unsqueeze(-1)
        basis, rounding = self.residual_changes / sizes, precision(sizes) * length(self.image)
        # The second term bounds the weights where the residual changes by rounding alone, far from a fixed point.
        damping = precision(sizes) ** 0.5 + (rounding * length(self.residual))[:, None, None] / sizes / sizes
        gram = basis @ basis.mT + torch.diag_embed(damping.squeeze(-1))
        weights = torch.linalg.solve_ex(gram, basis @ self.residual.unsqueeze(-1))[0] / sizes
        return self.image - (weights.nan_to_num(0, 0, 0).mT @ self.image_changes).squeeze(1)

    def updated(self, z: Tensor, image: Tensor) -> Self:
        """Record g(z). If an extrapolated z has a larger residual than the last, it is dropped with the history."""
        residual, extrapolated = image - z, self.residual_changes[:, 0].any(-1)
        keep = (~extrapolated | (length(residual) <= length(self.residual))).unsqueeze(-1)

        def pushed(changes: Tensor, change: Tensor) -> Tensor:
            return torch.cat([change.unsqueeze(1), changes[:, :-1]], 1).where(keep.unsqueeze(-1), 0)

        return type(self)(
            image.where(keep, self.image),
            residual.where(keep, self.residual),
            pushed(self.image_changes, image - self.image),
            pushed(self.residual_changes, residual - self.residual),
        )
