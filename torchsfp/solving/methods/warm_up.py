"""A start for Newton steps, by over-relaxed Douglas–Rachford splitting on unit columns, in few launches.

This is `ADMM` folded onto one vector, which is possible because ρ is fixed and nothing is differentiated or checked.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...layers.second_order.newton_setup import Setup
from ...linalg import multiply
from ...portable import eigh
from ...problem import Form
from ...tensors import column, norm

_RELAXATION = 1.8
_ITERATIONS, _WATCHED, _ROUNDS = 60, 15, 2
_SETTLED = 0.05  # of the support: if no more came or went in the watched iterations, Newton steps are the better buy
_RHO_FACTOR = 2.2  # on √(γ/γ_max)
_RHO_RANGE = (0.003, 3.0)
_UNPENALISED_RHO = 0.05


class Estimate(NamedTuple):
    """x, the residual that suits it, the multiplier of a sum, and the splitting's penalty ρ."""

    x: Tensor
    dual: Tensor
    level: Tensor | None
    rho: Tensor


def warm_up(form: Form, matrix: Tensor, b: Tensor, setup: Setup) -> Estimate:
    """From zero, for a real problem. It leaves out any concave term, and treats a total as one more row of A."""
    units, total = setup.entry_norms.reciprocal(), form.bounds.total
    rows, target = matrix * (units.unsqueeze(-2) if matrix.ndim > 2 else units), b
    if total is not None:
        weight = 1 / units.mean(-1, keepdim=True)
        rows = torch.cat([rows, (weight * units).unsqueeze(-2) if matrix.ndim > 2 else weight * units], -2)
        target = torch.cat([b, (weight * column(total, b)).expand(len(b), 1)], -1)
    costs = form.slopes.costs(b) * setup.squares.rsqrt()
    # The best threshold is a fraction of the solution's entries, so ρ follows γ/γ_max.
    correlation = form.slopes.sizes(multiply(target, rows))
    share = (torch.atleast_2d(costs).nanmedian(-1, keepdim=True)[0] / correlation.amax(-1, keepdim=True)).nan_to_num(
        1, 1
    )
    rho = (_RHO_FACTOR * share.sqrt()).clamp(*_RHO_RANGE).masked_fill(share == 0, _UNPENALISED_RHO)

    scaled, (frame, offset, gain) = _in_units(form, units), _factors(rows, target, rho)
    ceiling = costs / rho
    prox, floor = scaled.prox(rho.reciprocal(), ceiling), -ceiling
    plain = all(part is None for part in (form.slopes.ridge, form.slopes.groups, *form.bounds[:2]))

    def prox_of_misfit(reflected: Tensor, onto: Tensor, factor: float) -> Tensor:
        miss = multiply(reflected, frame.mT, offset)
        return multiply(miss if gain is None else miss.mul_(gain), frame, onto, -factor)

    def advance(point: Tensor, count: int) -> Tensor:
        for _ in range(count):
            if plain:  # two launches fewer
                excess = point.clamp(floor, ceiling)
                point = prox_of_misfit(point.add(excess, alpha=-2), point.add(excess, alpha=-_RELAXATION), _RELAXATION)
            else:
                x = prox(point)
                point = prox_of_misfit(point.lerp(x, 2), point.lerp(x, _RELAXATION), _RELAXATION)
        return point

    point = torch.zeros_like(units.expand(len(b), -1))
    for _ in range(_ROUNDS):
        point = advance(point, _ITERATIONS - _WATCHED)
        before = scaled.free(prox(point))
        point = advance(point, _WATCHED)
        x = prox(point)
        free = scaled.free(x)
        if (free != before).sum() <= _SETTLED * free.sum():
            break

    reflected = point.lerp(x, 2)
    dual = multiply(prox_of_misfit(reflected, reflected, 1), rows.mT) - target
    if total is None:
        return Estimate(x * units, dual, None, rho)
    return Estimate(x * units, dual[:, :-1], dual[:, -1:] * weight, rho)


def _in_units(form: Form, units: Tensor) -> Form:
    slopes, bounds = form
    lower, upper = (None if side is None else side / units for side in bounds[:2])
    ridge = None if slopes.ridge is None else slopes.ridge * units.square()
    return Form(slopes._replace(ridge=ridge), bounds._replace(lower=lower, upper=upper))


def _factors(rows: Tensor, target: Tensor, rho: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """W, c and g such that the prox of ½‖Av − b‖²/ρ is v − Wᵀ(g·(Wv + c)). Without g, it is 1."""
    if rows.shape[-2] > rows.shape[-1]:
        basis, rows = torch.linalg.qr(rows)
        target = multiply(target, basis)
    gram = rows @ rows.mT
    if rows.ndim == 2:  # one decomposition serves every ρ
        basis = eigh(gram)[1]
        frame = basis.mT @ rows
        return frame, -multiply(target, basis), (norm(frame).mT.square() + rho).reciprocal()
    gram.diagonal(0, -2, -1).add_(rho)
    both = torch.cat([rows, -target.unsqueeze(-1)], -1)
    both = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram)[0], both, upper=False)
    return both[..., :-1].contiguous(), both[..., -1], None
