"""Trend filtering (Kim, Koh, Boyd and Gorinevsky, 2009)."""

from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ..errors import ConvergenceWarning, warn
from ..linalg import linear_map
from ..sets import Box, Set
from ..tensors import ArrayLike, Number, as_count, like, ratio
from .base import Penalty

_HIGHEST_ORDER = 3
_ACCURATE = 1e-6  # a relative duality gap


class Filtered(NamedTuple):
    """The prox in float64 on the CPU, with its objective and duality gap. `signs` are those of its differences."""

    x: Tensor
    signs: np.ndarray
    objective: Tensor
    gap: Tensor
    optimality: Tensor
    steps: Tensor


class TrendFilter(Penalty):
    """The L1 norm of a signal's differences, which favours piecewise polynomials.

        weight·‖Dx‖₁

    D takes differences of `order + 1` along the last axis of a real x. The prox is exact and differentiable, and takes
    time linear in the length. It runs on the CPU, so on another device it copies the signals there and back.

    Args:
        weight: γ, a non-negative number or one per sample.
        order: the degree of the pieces, from 0 to 3. 0 is total variation, and 1 gives straight lines.

    Returns:
        Called on x `(..., n)`, it gives the penalty's value for each sample, `(...)`.

    References:
        Kim, Koh, Boyd and Gorinevsky (2009).

    Example:
        >>> b = torch.tensor([0.0, 1, 0, 5, 6, 5])
        >>> sfp.solve(sfp.Problem(sfp.Identity(6), b, penalty=sfp.TrendFilter(2.0, 0))).x
        tensor([1.0000, 1.0000, 1.0000, 4.6667, 4.6667, 4.6667])
    """

    real_only = True
    remedy = "lower the weight or the order"
    length: int | None = None  # of the last axis, where a problem's x has several

    def __init__(self, weight: ArrayLike, order: int = 1) -> None:
        super().__init__(weight)
        self.order = as_count(order, "order")
        if self.order > _HIGHEST_ORDER:
            raise ValueError(f"order must be at most {_HIGHEST_ORDER}, past which float64 is too coarse, got {order}")

    def for_shape(self, shape: tuple[int, ...]) -> Self:
        if shape[-1] < self.order + 2:
            raise ValueError(
                f"penalty: TrendFilter of order {self.order} needs at least {self.order + 2} points along x's last "
                f"axis, but x has shape {shape}"
            )
        length = shape[-1] if len(shape) > 1 else None
        return self if length == self.length else self.replace(length=length)

    def _signals(self, x: Tensor) -> Tensor:
        if x.is_complex():
            raise ValueError(f"TrendFilter needs real entries, got {x.dtype}")
        return x.unflatten(-1, (-1, self.length or x.shape[-1]))

    def forward(self, x: Tensor) -> Tensor:
        return like(self.weight, x) * self._signals(x).diff(self.order + 1).abs().sum((-2, -1))

    def filtered(self, x: Tensor, threshold: Tensor, variances: Tensor | None = None) -> Filtered:
        """The prox at step·weight = `threshold`, without a gradient. `variances`, from 1 up, weigh x's entries."""
        from ..kernels.trend import filter_trends

        signals = self._signals(x.detach().cpu().double())
        weights = threshold.detach().cpu().double().expand(signals.shape[:-1]).flatten()
        rows = signals.flatten(0, -2).contiguous().numpy()
        scales = None if variances is None else variances.expand(x.shape).reshape(rows.shape).contiguous().numpy()
        found, signs, out = filter_trends(rows, weights.numpy(), self.order, scales)
        objective, gap, steps = torch.from_numpy(out).reshape(*signals.shape[:-1], 3).unbind(-1)
        signs[(weights == 0).numpy()] = 1  # nothing is held flat
        objective, gap = objective.sum(-1), gap.sum(-1)
        optimality = ratio(gap, objective + 1e-18 * signals.square().sum((-2, -1)))  # a polynomial's objective is zero
        return Filtered(torch.from_numpy(found).reshape(x.shape), signs, objective, gap, optimality, steps.amax(-1))

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        x, threshold = torch.broadcast_tensors(x, self.threshold(x, step))
        if self._signals(x).shape[-1] < self.order + 2 or not x.numel():
            return x
        found = self.filtered(x, threshold[..., :1])
        if not (found.optimality <= _ACCURATE).all() and found.x.isfinite().all():
            warn(
                f"TrendFilter's pieces are too long for float64 at this order: {self.remedy}",
                ConvergenceWarning,
            )
        y = found.x.to(x.dtype).to(x.device)
        if not (torch.is_grad_enabled() and (x.requires_grad or threshold.requires_grad)):
            return y
        # With the knots and their signs s held, the prox is the projection of x − threshold·Dᵀs.
        subgradient = torch.from_numpy(found.signs).double()
        for _ in range(self.order + 1):
            subgradient = -torch.nn.functional.pad(subgradient, (1, 1)).diff()
        slope = _project(subgradient, found.signs, self.order) if threshold.requires_grad else subgradient
        slope = slope.reshape(x.shape).to(x.dtype).to(x.device)
        change = _project(x - x.detach(), found.signs, self.order)
        return y + change - (threshold - threshold.detach()) * slope

    def has_closed_prox(self, C: Set) -> bool:
        """Clipping to one interval keeps the order of neighbours."""
        return self.order == 0 and isinstance(C, Box) and {C.lower.shape[-1:], C.upper.shape[-1:]} <= {(), (1,)}

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, order={self.order}"


def _project(x: Tensor, signs: np.ndarray, order: int) -> Tensor:
    """Onto the signals whose only knots are where `signs` is not zero. It is its own adjoint."""
    from ..kernels.trend import project_on_knots

    def apply(v: Tensor) -> Tensor:
        rows = v.detach().cpu().double().reshape(len(signs), -1).numpy()
        projected = torch.from_numpy(project_on_knots(rows, signs, order)) if rows.any() else torch.zeros(rows.shape)
        return projected.reshape(v.shape).to(v.dtype).to(v.device)

    return linear_map(x, apply, apply)
