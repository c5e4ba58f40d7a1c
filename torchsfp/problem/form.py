"""Problems whose penalty and C describe themselves, and their optimality conditions entry by entry."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..penalties import Slopes
from ..sets import Bounds
from ..tensors import column, has_values, like, nonzero, norm, precision
from .problem import Problem, SplitProblem


class Form(NamedTuple):
    """The penalty and C of a flat problem. Methods read this, so that equal problems take equal paths."""

    slopes: Slopes
    bounds: Bounds

    def anchor(self, x: Tensor) -> Tensor:
        """Where each entry rests when the gradient is zero: at the point of its interval nearest to the centre."""
        center = self.bounds.center
        return self.clip(torch.zeros_like(x) if center is None else center.expand_as(x))

    def clip(self, x: Tensor) -> Tensor:
        lower, upper = self.bounds[:2]
        return x if lower is None and upper is None else x.clamp(lower, upper)

    def prox(self, steps: Tensor, thresholds: Tensor) -> Callable[[Tensor], Tensor]:
        """For a real x, without the sum and the concave term. `thresholds` are the costs times the steps."""
        slopes, floor = self.slopes, -thresholds
        shrinkage = None if slopes.ridge is None else 1 + steps * slopes.ridge

        def by_entries(x: Tensor) -> Tensor:
            x = x - x.clamp(floor, thresholds)
            return self.clip(x if shrinkage is None else x / shrinkage)

        def by_groups(x: Tensor) -> Tensor:
            x = self.clip(x)
            sizes = slopes.sizes(x)
            x = x * slopes.spread((sizes + floor).relu() / sizes.clamp(min=torch.finfo(x.dtype).tiny), x.shape[-1])
            return x if shrinkage is None else x / shrinkage

        return by_entries if slopes.groups is None else by_groups

    def free(self, x: Tensor) -> Tensor:
        """The entries at which the penalty is smooth and no bound binds."""
        slopes, (lower, upper, _, radius, center) = self
        free = slopes.spread((slopes.sizes(x) != 0) | (slopes.costs(x) == 0), x.shape[-1])
        if radius is not None:
            free = free & ((x != (0 if center is None else center)) | ~self.on_sum(x))
        free = free if lower is None else free & (x > lower)
        return free if upper is None else free & (x < upper)

    def sum_normal(self, x: Tensor) -> Tensor:
        """The gradient of the sum that C limits."""
        center = self.bounds.center
        return torch.ones_like(x) if self.bounds.radius is None else (x if center is None else x - center).sign()

    def sum_excess(self, x: Tensor) -> Tensor:
        """By how much that sum exceeds its limit, as a column."""
        total, radius, center = self.bounds[2:]
        if total is not None:
            return x.sum(-1, keepdim=True) - column(total, x)
        assert radius is not None
        return (x if center is None else x - center).abs().sum(-1, keepdim=True) - column(radius, x)

    def on_sum(self, x: Tensor) -> Tensor:
        """Whether the sum is at its limit, as a column."""
        if self.bounds.radius is None:
            return torch.ones_like(x[..., :1], dtype=torch.bool)
        return self.sum_excess(x) >= -(precision(x) ** 0.75) * column(self.bounds.radius, x).nan_to_num(posinf=0)

    def slope(self, x: Tensor) -> Tensor:
        """The penalty's gradient, on the free entries."""
        slopes, n = self.slopes, x.shape[-1]
        costs = slopes.costs(x).nan_to_num(math.nan, 0)
        slope = costs * x.sgn() if slopes.groups is None else x * slopes.spread(costs / nonzero(slopes.sizes(x)), n)
        if slopes.ridge is not None:
            slope = slope + slopes.ridge * x
        return slope if slopes.alpha is None else slope - self.concavity(x) * x

    def concavity(self, x: Tensor) -> Tensor:
        """weight·alpha/‖x‖, as a column: the concave term's gradient is −concavity·x."""
        assert self.slopes.alpha is not None
        return column(self.slopes.weight * self.slopes.alpha, x) / nonzero(norm(x))


def describe(problem: Problem, x: Tensor, *, check: bool = True) -> Form | str:
    """The problem's form at x's precision, or why it has none. Without `check`, it never waits to read a value."""
    penalty, C = problem.penalty, problem.C
    if isinstance(problem, SplitProblem):
        return "it is a SplitProblem"
    slopes = Slopes(x.real.new_zeros(())) if penalty is None else penalty.slopes(x.shape[-1])
    bounds = Bounds() if C is None else C.bounds()
    if slopes is None:
        return f"the penalty {type(penalty).__name__} is not made of slopes and a ridge"
    if bounds is None or (C is not None and x.is_complex()):
        return f"C, {'a complex' if bounds else 'a'} {type(C).__name__}, is not real bounds, or bounds and a sum"
    bounds = Bounds(*(None if part is None else like(part, x) for part in bounds))
    slopes = Slopes(*(like(part, x) if isinstance(part, Tensor) else part for part in slopes))  # type: ignore[arg-type]
    if bounds.center is not None and penalty is not None:
        if check and (bounds.center.requires_grad or bounds.center.any()):
            return "the L1 ball is not centred where the penalty is"
        bounds = bounds._replace(center=None)
    if check and slopes.groups is not None and C is not None and not is_orthant(bounds):
        return "groups go with no C but x ≥ 0"
    return Form(slopes, bounds)


def form_of(problem: Problem, x: Tensor) -> Form:
    """The form of a problem for which `describe` has found one. It never waits."""
    form = describe(problem, x, check=False)
    assert isinstance(form, Form), form
    return form


def is_orthant(bounds: Bounds) -> bool:
    """Whether the bounds are x ≥ 0. It waits on the device."""
    if bounds.has_sum or bounds.lower is None:
        return False
    return not has_values(bounds.lower) or (
        bool((bounds.lower == 0).all()) and (bounds.upper is None or bool(bounds.upper.isinf().all()))
    )
