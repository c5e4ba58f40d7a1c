"""Sets made of other sets."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..batched import Group
from ..operators import as_operator
from ..operators.convert import OperatorLike
from ..tensors import broadcast_shape, column, inner, length, like, precision
from .base import Bounds, Set

_MAX_ROUNDS = 5000


class Intersection(Set):
    """The points that lie in all of the given convex sets.

    The projection runs Dykstra's algorithm with momentum to the dtype's precision, so it waits on the device. It raises
    a `ValueError` if the sets do not seem to meet.

    Args:
        *sets: one or more convex sets, as separate arguments.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    References:
        Chambolle and Pock (2015).

    Example:
        >>> quarter_disc = sfp.Intersection(sfp.L2Ball(radius=1.0), sfp.NonNegative())
        >>> quarter_disc.project(torch.tensor([3.0, -4.0])).round(decimals=3)
        tensor([1., 0.])
    """

    def __init__(self, *sets: Set) -> None:
        super().__init__()
        if not sets or not all(isinstance(member, Set) and member.convex for member in sets):
            raise ValueError("Intersection takes one or more convex sets, as separate arguments")
        self.sets = Group(sets)

    def check_size(self, size: int, role: str) -> None:
        for member in self.sets:
            member.check_size(size, role)

    def bounds(self) -> Bounds | None:
        members = [bounds for member in self.sets if (bounds := member.bounds()) is not None]
        if len(members) < len(list(self.sets)) or len(sums := [member for member in members if member.has_sum]) > 1:
            return None
        lowers, uppers = ([side for member in members if (side := member[end]) is not None] for end in (0, 1))
        home = next((side for side in lowers + uppers if not side.is_cpu), None)
        lowers, uppers = ([side if home is None else like(side, home) for side in sides] for sides in (lowers, uppers))
        return (sums[0] if sums else Bounds())._replace(
            lower=functools.reduce(torch.maximum, lowers) if lowers else None,
            upper=functools.reduce(torch.minimum, uppers) if uppers else None,
        )

    def project(self, x: Tensor) -> Tensor:
        *others, last = self.sets
        if not others:
            return last.project(x)
        x = x.expand(*broadcast_shape(self.batch_shape, x.shape[:-1]), -1)
        normals = ahead = x.new_zeros(len(others), *x.shape)
        age = torch.zeros_like(normals[0, ..., :1].real)
        for _ in range(_MAX_ROUNDS):
            point = last.project(x - ahead.mean(0))
            nearest = torch.stack([member.project(point + push) for member, push in zip(others, ahead, strict=True)])
            apart = point - nearest
            moved, scale = length(apart.detach()).amax(0), length(x.detach()) + length(point.detach())
            if not (moved > 16 * precision(x) * scale).any():
                return point
            change = ahead + apart - normals
            age = torch.where(inner(apart, change).sum(0).unsqueeze(-1) < 0, 0, age + 1)
            normals, ahead = normals + change, normals + (1 + age / (age + 3)) * change
        if (moved > precision(x) ** 0.5 * scale).any():
            raise ValueError(
                f"Intersection looks empty: after {_MAX_ROUNDS} rounds its sets are {moved.max():.3g} apart"
            )
        return point


class Product(Set):
    """Consecutive blocks of the given sizes, each in its own set after division by its scale."""

    def __init__(self, sets: Sequence[Set], sizes: Sequence[int], scales: Sequence[float] | None = None) -> None:
        super().__init__()
        self.sets, self.sizes = Group(sets), list(sizes)
        self.scales = [1.0] * len(sets) if scales is None else list(scales)
        self.convex = all(member.convex for member in sets)

    def check_size(self, size: int, role: str) -> None:
        if sum(self.sizes) != size:
            raise ValueError(f"{role}: Product's blocks hold {sum(self.sizes)} entries, but must hold {size}")
        for member, block in zip(self.sets, self.sizes, strict=True):
            member.check_size(block, role)

    def point(self) -> Tensor | None:
        points = [point for member in self.sets if (point := member.point()) is not None]
        if len(points) < len(self.sizes):
            return None
        blocks = zip(points, self.sizes, self.scales, strict=True)
        return torch.cat([(scale * point).expand(*self.batch_shape, size) for point, size, scale in blocks], -1)

    def bounds(self) -> Bounds | None:
        lowers, uppers = [], []
        for member, size, scale in zip(self.sets, self.sizes, self.scales, strict=True):
            point = member.point()
            box = member.bounds() if point is None else Bounds(point, point)
            if box is None or box.has_sum:
                return None
            lowers.append((box.lower, -math.inf, size, scale))
            uppers.append((box.upper, math.inf, size, scale))
        return Bounds(*(self._joined(sides) for sides in (lowers, uppers)))

    def _joined(self, sides: list[tuple[Tensor | None, float, int, float]]) -> Tensor:
        example = next(self.buffers())
        blocks = [
            (example.new_full((), end) if side is None else scale * side, size) for side, end, size, scale in sides
        ]
        return torch.cat([block.expand(*self.batch_shape, size) for block, size in blocks], -1)

    def _blocks(self, x: Tensor) -> list[tuple[Set, Tensor, float]]:
        return list(zip(self.sets, x.split(self.sizes, -1), self.scales, strict=True))

    def relaxed(self, x: Tensor) -> "Product":
        return self.replace(sets=Group([member.relaxed(block / scale) for member, block, scale in self._blocks(x)]))

    def project(self, x: Tensor) -> Tensor:
        # Subtracting the excess leaves a block that is already inside exactly as it is.
        excesses = [scale * (block / scale - member.project(block / scale)) for member, block, scale in self._blocks(x)]
        return x - torch.cat(excesses, -1)


class Preimage(Set):
    """The vectors that a tight frame A maps into a set Q.

        {x: Ax in Q},  P(x) = x − Aᴴ(Ax − P_Q(Ax))/ν

    Args:
        A: a matrix `(m, n)` or an operator with AAᴴ = νI, so its rows are orthogonal and equally long.
        Q: a set of vectors with m entries.

    Returns:
        Called on x `(..., n)`, it gives the nearest point of the set.

    Raises:
        ValueError: if A is not a tight frame.

    Example:
        >>> sum_up_to_two = sfp.Preimage(torch.ones(1, 2), sfp.Box(upper=2.0))
        >>> sum_up_to_two.project(torch.tensor([5.0, 2.0]))
        tensor([ 2.5000, -0.5000])
    """

    def __init__(self, A: OperatorLike, Q: Set) -> None:
        super().__init__()
        self.A, self.Q, self.convex = as_operator(A), Q, Q.convex
        Q.check_size(self.A.shape[0], "Preimage")
        self.A.require_tight("Preimage")

    def check_size(self, size: int, role: str) -> None:
        if self.A.shape[1] != size:
            raise ValueError(f"{role}: Preimage's A has {self.A.shape[1]} columns, but must have {size}")

    def project(self, x: Tensor) -> Tensor:
        image = self.A.matvec(x)
        return x - like(self.A.rmatvec(image - self.Q.project(image)), x) / column(self.A.frame_constant(x), x)
