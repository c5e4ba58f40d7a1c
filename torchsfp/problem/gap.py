"""The duality gap of a convex problem that has a `Form`."""

import math

import torch
from torch import Tensor

from ..penalties.slopes import weighted_sum
from ..portable import cumsum
from ..tensors import Number, column, inner, length, magnitude, precision, ratio
from .form import Form

# An entry that has no cost and no bound makes every inexact dual point infeasible. Its correlation is charged instead,
# over a distance from x of this many times the data's size, with each entry in the units of its column.
REACH = 10.0
_ROUNDING = 4  # of Aᴴθ, in units of the precision


def form_gap(
    form: Form,
    x: Tensor,
    gradient: Tensor,
    residual: Tensor,
    columns: Tensor | None,
    size: Tensor,
    shift: tuple[Tensor | None, Tensor] | None = None,
) -> Tensor:
    """The gap between x and the best of a few multiples of the dual point θ. It is inf where none is feasible.

    Args:
        gradient: Aᴴθ, where θ is the residual at x unless there is a shift.
        residual: the length of the residual at x.
        columns: the norms of A's columns, if they are known.
        size: the length of the measurements.
        shift: Δ if θ is the residual at x + Δ, and the distance from θ to the residual at x.
    """
    slopes = form.slopes
    move, apart = (None, torch.zeros_like(residual)) if shift is None else shift
    correlation = -gradient
    if slopes.ridge is not None:  # a ridge is more rows of A
        root = slopes.ridge.sqrt()
        correlation, residual = (
            correlation - slopes.ridge * (x if move is None else x + move),
            residual.hypot(magnitude(root * x)),
        )
        apart = apart if move is None else apart.hypot(magnitude(root * move))
        columns = None if columns is None else columns.hypot(root)
    reach = torch.full_like(residual, math.inf) if columns is None else REACH * (size + magnitude(columns * x))
    columns = torch.ones_like(x.real) if columns is None else columns
    noise = 0.0 if shift is None else columns * (_ROUNDING * precision(x) * residual).unsqueeze(-1)
    costs = slopes.costs(x)
    if form.bounds.has_sum:
        return apart.square() / 2 + _within_sum(
            form, x, form.anchor(x), correlation, noise, reach.unsqueeze(-1) / columns
        )

    boxed = slopes.groups is None and (form.bounds.lower is not None or form.bounds.upper is not None)
    offset = x - (anchor := form.anchor(x)) if boxed else x
    sizes = slopes.sizes(offset)
    moduli = ((correlation.abs() if boxed or form.bounds.lower is None else correlation) - noise).relu()
    if slopes.groups is not None:
        moduli, columns = slopes.sizes(moduli), slopes.sizes(columns)
    free, overshoot = costs == 0, (moduli / costs).nan_to_num(0, 0)
    box_term: Number = 0.0
    if boxed:  # either shrink θ until no penalised entry's correlation exceeds its cost, or only no unbounded one's
        room = _room(form, anchor, correlation > 0)
        overshoot = torch.stack([overshoot * (room > 0), overshoot * room.isinf()])
    scale = overshoot.amax(-1).clamp(min=1).reciprocal()
    excess = (scale.unsqueeze(-1) * moduli - costs).relu()
    if boxed:
        free = free & ((room - sizes) * columns >= reach.unsqueeze(-1))
        box_term = (excess * room.masked_fill(free, 0).nan_to_num(math.nan, 0)).sum(-1)
    unbounded = excess * free
    unbounded_term = (magnitude((unbounded / columns).nan_to_num(0)) * reach).nan_to_num(0, math.inf)
    value = (
        weighted_sum(costs, sizes)
        - scale * inner(correlation, offset)
        + box_term
        + inner(unbounded, sizes)
        + unbounded_term
    )
    gap = residual.lerp(apart, scale).square() / 2 + value.relu()
    return gap.amin(0) if boxed else gap


def _room(form: Form, anchor: Tensor, upwards: Tensor) -> Tensor:
    """How far each entry can move from its anchor, in the given direction."""
    lower, upper = form.bounds[:2]
    endless = torch.full_like(anchor, math.inf)
    above, below = endless if upper is None else upper - anchor, endless if lower is None else anchor - lower
    return torch.where(upwards, above, below)


def _within_sum(
    form: Form, x: Tensor, anchor: Tensor, correlation: Tensor, noise: Tensor | float, reach: Tensor
) -> Tensor:
    """How much more the linearised objective gains at the best point of C than at x. The best fills greedily."""
    total, costs, offset = form.bounds.total, form.slopes.costs(x), x - anchor
    budget = -form.sum_excess(anchor)
    gain = (correlation if total is not None else correlation.abs()) - costs - noise
    room = _room(form, anchor, (correlation > 0) | (total is not None)).minimum(offset.abs() + reach).minimum(budget)
    gain, order = (gain if total is not None else gain.relu()).sort(-1, descending=True)
    filled = cumsum(room.gather(-1, order)).minimum(budget)
    share = filled.diff(dim=-1, prepend=torch.zeros_like(filled[..., :1]))
    best = torch.where((share > 0) & (gain != 0), gain * share, 0).sum(-1)
    return (best + weighted_sum(costs, offset.abs()) - inner(correlation, offset)).relu()


def outside(form: Form, x: Tensor) -> Tensor:
    """How far x lies outside C, relative to its size."""
    distance = length(x - form.clip(x))
    if form.bounds.has_sum:
        excess = form.sum_excess(x).squeeze(-1)
        limit = form.bounds.total if form.bounds.radius is None else form.bounds.radius
        assert limit is not None
        scale = x.abs().sum(-1).maximum(column(limit, x).squeeze(-1))
        return ratio(distance, length(x)).maximum(
            ratio(excess.abs() if form.bounds.radius is None else excess.relu(), scale)
        )
    return ratio(distance, length(x))
