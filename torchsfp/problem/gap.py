"""The duality gap of a convex problem that has a `Form`."""

import math

import torch
from torch import Tensor

from ..penalties.slopes import charge
from ..tensors import column, inner, length, nonzero, precision, ratio
from .form import Form

# An entry that has no cost and no bound makes every inexact dual point infeasible. Its pull is charged instead, over a
# distance from x of this many times the data's size, with each entry in the units of its column.
REACH = 10.0
_ROUNDING = 4  # of Aᴴθ, in units of the precision


def form_gap(
    form: Form,
    x: Tensor,
    gradient: Tensor,
    residual: Tensor,
    columns: Tensor | None,
    size: Tensor,
    shift: tuple[Tensor, Tensor] | None = None,
) -> Tensor:
    """The gap between x and the best of a few multiples of the dual point θ. It is inf where none is feasible.

    Args:
        gradient: Aᴴθ, where θ is the residual at x, or at x + Δ.
        residual: the length of the residual at x.
        columns: the norms of A's columns, if they are known.
        size: the length of the measurements.
        shift: Δ and the length of AΔ.
    """
    slopes = form.slopes
    pull, apart = -gradient, torch.zeros_like(residual) if shift is None else shift[1]
    if slopes.ridge is not None:  # a ridge is more rows of A
        root = slopes.ridge.sqrt()
        pull, residual = pull - slopes.ridge * (x if shift is None else x + shift[0]), residual.hypot(length(root * x))
        apart = apart if shift is None else apart.hypot(length(root * shift[0]))
        columns = None if columns is None else columns.hypot(root)
    reach = torch.full_like(residual, math.inf) if columns is None else REACH * (size + length(columns * x))
    columns = torch.ones_like(x.real) if columns is None else columns
    noise = 0.0 if shift is None else _ROUNDING * precision(x) * columns * residual.unsqueeze(-1)
    costs, anchor = slopes.costs(x), form.anchor(x)
    if form.bounds.has_sum:
        return apart.square() / 2 + _within_sum(form, x, anchor, pull, noise, reach.unsqueeze(-1) / columns)

    if slopes.groups is None and not x.is_complex():
        force, room = (pull.abs() - noise).relu(), _room(form, anchor, pull > 0)
    else:
        allowed = pull if form.bounds.lower is None else pull.relu()
        force = slopes.sizes(allowed.sgn() * (allowed.abs() - noise).relu())
        room, columns = torch.full_like(force, math.inf), slopes.sizes(columns)
    # Either shrink θ until no penalised entry pulls beyond its cost, or only until no unbounded one does.
    overshoot = torch.where((costs > 0) & (room > 0), force / costs, 0)
    scale = 1 / torch.stack([overshoot.amax(-1), (overshoot * room.isinf()).amax(-1)]).clamp(min=1)
    excess = (scale.unsqueeze(-1) * force - costs).relu()
    far = room * columns > reach.unsqueeze(-1) + slopes.sizes(x - anchor) * columns if slopes.groups is None else True
    loose = room.isinf() | ((costs == 0) & far)
    drifting = torch.where(loose & (costs == 0), excess, 0)
    paid = torch.where(loose, 0, excess * room).sum(-1) + (drifting * slopes.sizes(x - anchor)).sum(-1)
    drift = length(drifting / nonzero(columns))
    paid = paid + torch.where(drift > 0, drift * reach, 0)
    value = charge(costs, slopes.sizes(x) - slopes.sizes(anchor)) - scale * inner(pull, x - anchor)
    return (((1 - scale) * residual + scale * apart).square() / 2 + (value + paid).relu()).amin(0)


def _room(form: Form, anchor: Tensor, upwards: Tensor) -> Tensor:
    """How far each entry can move from its anchor, in the given direction."""
    lower, upper = form.bounds[:2]
    endless = torch.full_like(anchor, math.inf)
    above, below = endless if upper is None else upper - anchor, endless if lower is None else anchor - lower
    return torch.where(upwards, above, below)


def _within_sum(form: Form, x: Tensor, anchor: Tensor, pull: Tensor, noise: Tensor | float, reach: Tensor) -> Tensor:
    """How much more the linearised objective gains at the best point of C than at x. The best fills greedily."""
    total, costs, offset = form.bounds.total, form.slopes.costs(x), x - anchor
    budget = -form.sum_excess(anchor)
    gain = (pull if total is not None else pull.abs()) - costs - noise
    room = _room(form, anchor, (pull > 0) | (total is not None)).minimum(offset.abs() + reach).minimum(budget)
    gain, order = (gain if total is not None else gain.relu()).sort(-1, descending=True)
    filled = room.gather(-1, order).cumsum(-1).minimum(budget)
    share = filled.diff(dim=-1, prepend=torch.zeros_like(filled[..., :1]))
    best = torch.where((share > 0) & (gain != 0), gain * share, 0).sum(-1)
    return (best + charge(costs, offset.abs()) - inner(pull, offset)).relu()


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
