"""Each sample's Newton system on its own free entries, padded to one width so that a batch factorises at once."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import solve_positive
from ..penalties.slopes import Groups
from ..tensors import precision
from .form import Form


def real_matrix(matrix: Tensor) -> Tensor:
    """A complex matrix as it acts on interleaved real and imaginary parts."""
    rows = torch.stack([matrix.real, -matrix.imag, matrix.imag, matrix.real], -1).unflatten(-1, (2, 2))
    return rows.transpose(-2, -3).flatten(-2).flatten(-3, -2)


def real_form(form: Form, x: Tensor) -> Form:
    """The form on `real_rows`, where the two parts of a complex entry share a group."""
    if not x.is_complex():
        return form
    groups, ridge = form.slopes.groups or Groups(x.shape[-1]), form.slopes.ridge
    groups = groups if groups.labels is None else groups._replace(labels=_twice(groups.labels))
    ridge = ridge if ridge is None or ridge.shape[-1:] in ((), (1,)) else _twice(ridge)
    return form._replace(slopes=form.slopes._replace(groups=groups, ridge=ridge))


def _twice(values: Tensor) -> Tensor:
    return torch.stack([values, values], -1).flatten(-2)


class Block(NamedTuple):
    """Some `entries` of each sample, of which those marked `on` are free, and the penalty's Hessian there.

    That is `diagonal`, plus for groups `curvature` times the projection away from `direction` within each group.
    """

    entries: Tensor
    on: Tensor
    diagonal: Tensor
    curvature: Tensor | None = None
    direction: Tensor | None = None
    labels: Tensor | None = None

    @classmethod
    def of(cls, form: Form, x: Tensor, priority: Tensor, damping: Tensor, squares: Tensor, width: int) -> "Block":
        """The `width` entries of a real x with the highest priority, of those where it is positive.

        `damping` is added to the diagonal, and `squares` has the columns' squared norms.
        """
        slopes, n = form.slopes, x.shape[-1]
        top, index = priority.topk(width, sorted=False)
        diagonal = (damping if slopes.ridge is None else damping + slopes.ridge).expand(x.shape).gather(-1, index)
        if slopes.groups is None:
            return cls(index, top > 0, diagonal)
        sizes = slopes.spread(slopes.sizes(x).clamp(min=torch.finfo(x.dtype).tiny ** 0.4), n)
        # Rounding a curvature far above the columns' own would spoil the other directions.
        curvature = (slopes.spread(slopes.costs(x), n) / sizes).minimum(precision(x) ** -0.35 * squares)
        groups = slopes.groups
        labels = index // (n // groups.number) if groups.labels is None else groups.labels[index]
        return cls(index, top > 0, diagonal, curvature.gather(-1, index), (x / sizes).gather(-1, index), labels)

    def columns(self, matrix: Tensor) -> Tensor:
        """`(batch, width, m)`."""
        if matrix.ndim == 2:
            return matrix.mT[self.entries]
        return matrix.mT.gather(-2, self.entries.unsqueeze(-1).expand(-1, -1, matrix.shape[-2]))

    def hessian(self, matrix: Tensor, gram: Tensor | None) -> Tensor:
        """AᵀA plus the penalty's Hessian, which is diagonal in the padding."""
        if gram is None:
            columns = self.columns(matrix)
            hessian = columns @ columns.mT
        else:
            hessian = gram[self.entries.unsqueeze(-1), self.entries.unsqueeze(-2)]
        diagonal = self.diagonal
        if self.curvature is not None and self.direction is not None and self.labels is not None:
            together = self.labels.unsqueeze(-1) == self.labels.unsqueeze(-2)
            hessian = torch.addcmul(
                hessian,
                together * (self.curvature * self.direction).unsqueeze(-1),
                self.direction.unsqueeze(-2),
                value=-1,
            )
            diagonal = diagonal + self.curvature
        hessian.mul_(self.on.unsqueeze(-1) & self.on.unsqueeze(-2))
        hessian.diagonal(0, -2, -1).add_(diagonal)
        return hessian

    def dual_hessian(self, matrix: Tensor, groups: int) -> Tensor:
        """I + A·D⁻¹·Aᵀ, for the penalty's Hessian D: the smaller system if the block is wider than A is tall."""
        columns = self.columns(matrix)
        inverse = self.on / (self.diagonal if self.curvature is None else self.diagonal + self.curvature)
        system = columns.mT @ (columns * inverse.unsqueeze(-1))
        if self.direction is not None and self.labels is not None:
            weights = (
                self.direction * (self.on / self.diagonal - inverse).clamp(min=torch.finfo(inverse.dtype).tiny).sqrt()
            )
            places = self.labels.unsqueeze(-1).expand(columns.shape)
            along = columns.new_zeros(len(columns), groups, columns.shape[-1]).scatter_add(
                -2, places, columns * weights.unsqueeze(-1)
            )
            system = system + along.mT @ along
        system.diagonal(0, -2, -1).add_(1)
        return system

    def solve(self, hessian: Tensor, sides: Tensor) -> Tensor:
        """For right sides `(count, batch, n)`. The answers are zero off the block."""
        index = self.entries.expand(len(sides), -1, -1)
        solved = solve_positive(hessian, sides.gather(-1, index) * self.on)
        return torch.zeros_like(sides).scatter(-1, index, solved)
