"""The linear systems and the line search of a `Newton` step."""

import torch
from torch import Tensor

from ...linalg import multiply, solve_bordered, solve_positive
from ...problem import Form
from ...problem.hessian import Block
from ...tensors import inner, nonzero, precision
from .newton_setup import Setup


def free_block(form: Form, x: Tensor, setup: Setup, damping: Tensor, width: int) -> Block:
    """The `width` largest entries of x, in their columns' units, of those that rest neither at zero nor on a bound."""
    slopes, (lower, upper, *_), fixed = form.slopes, form.bounds, x.detach()
    sizes = slopes.spread(slopes.sizes(fixed), x.shape[-1]) * setup.entry_norms
    sizes = sizes if lower is None else sizes * (fixed > lower)
    sizes = sizes if upper is None else sizes * (fixed < upper)
    return Block.of(form, x, sizes, damping, setup.entry_squares, width)


def primal_direction(block: Block, matrix: Tensor, setup: Setup, gradient: Tensor, *, keep_sum: bool) -> Tensor:
    """H⁻¹·gradient on the block, among the moves that leave x's sum as it is if `keep_sum`."""
    hessian = _hessian(block, matrix, setup)
    if not keep_sum:
        return block.solve(hessian, gradient[None])[0]
    solved = block.solve(hessian, torch.stack([gradient, torch.ones_like(gradient)]))
    return solve_bordered(solved[0], solved[1], *solved.sum(-1, keepdim=True))[0]


def dual_direction(
    form: Form, block: Block, matrix: Tensor, setup: Setup, gradient: Tensor, shortfall: Tensor | None, steps: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Newton's move of the dual, and of the sum's multiplier, through whichever system is smaller."""
    narrow = block.entries.shape[-1] <= matrix.shape[-2]
    groups = 0 if form.slopes.groups is None else form.slopes.groups.number
    system = _hessian(block, matrix, setup) if narrow else block.dual_hessian(matrix, groups)
    if shortfall is None:
        if narrow:
            return multiply(block.solve(system, multiply(gradient, matrix)[None])[0], matrix.mT) - gradient, None
        return -solve_positive(system, gradient[None])[0], None

    def bordered(u: Tensor, v: Tensor, total: Tensor, schur: Tensor) -> tuple[Tensor, Tensor]:
        # With no free entry, the multiplier takes a gradient step.
        return solve_bordered(u, v, total - shortfall, torch.where(schur > 0, schur, steps.amin(-1, keepdim=True)))

    if narrow:
        ones = torch.zeros_like(steps).scatter(-1, block.entries, block.on.to(steps.dtype))
        solved = block.solve(system, torch.stack([multiply(gradient, matrix), ones]))
        move, level_move = bordered(solved[0], solved[1], *solved.sum(-1, keepdim=True))
        return multiply(move, matrix.mT) - gradient, level_move
    inverse = torch.zeros_like(steps).scatter(-1, block.entries, block.on / block.diagonal)
    border, trace = multiply(inverse, matrix.mT), inverse.sum(-1, keepdim=True)
    u, v = solve_positive(system, torch.stack([gradient, border]))
    schur = (trace - inner(border, v).unsqueeze(-1)).maximum(64 * precision(inverse) * trace)
    return bordered(-u, v, inner(border, u).unsqueeze(-1), schur)


def _hessian(block: Block, matrix: Tensor, setup: Setup) -> Tensor:
    return block.hessian(matrix, None if setup.gram is None else setup.gram[0])


def line_search(lengths: Tensor, slopes: Tensor) -> Tensor:
    """Where each sample's rising slope crosses zero, by a secant between the lengths that were tried; 1 at most."""
    below = (slopes[1:-1] < 0).sum(0, keepdim=True)
    ends = torch.cat([below, below + 1])
    (low, high), (short, long) = slopes.gather(0, ends), lengths[ends]
    return short.lerp(long, (low / (low - high)).nan_to_num(1).clamp(0, 1)).unsqueeze(-1)


def onto_total(form: Form, x: Tensor) -> Tensor:
    """x, with what its sum lacks shared among the free entries."""
    share = (x - form.anchor(x)) * form.free(x)
    return form.clip(x - share * (form.sum_excess(x) / nonzero(share.sum(-1, keepdim=True))))
