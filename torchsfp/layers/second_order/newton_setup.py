"""Which problems `Newton` takes, and what it computes once from A."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...limits import NEWTON_GRAM_COLUMNS
from ...operators import Dense
from ...problem import Form, Problem, describe, form_of
from ...problem.hessian import real_form, real_matrix
from ...tensors import nonzero

_LENGTHS, _SPACING = 9, 1.25  # the line search tries 0 and these many lengths up to 1, each 2^spacing times the last


class Setup(NamedTuple):
    """What is computed once from A. A complex problem is solved as a real one of twice the size.

    Attributes:
        matrix: that real matrix, or None if A is real.
        squares: the columns' squared norms, averaged over each group, at each group and at each entry.
    """

    matrix: Tensor | None
    gram: Tensor | None
    norms: Tensor
    squares: Tensor
    entry_squares: Tensor
    entry_norms: Tensor
    lengths: Tensor


def declines(problem: Problem, x: Tensor) -> str | None:
    """Why Newton steps cannot take the problem."""
    if not isinstance(problem.A, Dense) or not problem.A.is_matrix:
        return f"A is a {type(problem.A).__name__}, not a dense matrix"
    form = describe(problem, x)
    if isinstance(form, str):
        return form
    if not problem.least_squares:
        return "Q is a set, not a plain b"
    return None if form.bounds.radius is None else "C is an L1 ball"


def prepare(problem: Problem, x: Tensor) -> Setup:
    assert isinstance(problem.A, Dense)
    matrix, slopes = problem.A.entries(x), real_form_of(problem, x).slopes
    real, norms = real_matrix(matrix) if x.is_complex() else matrix, problem.A.column_norms(x)
    squares = torch.atleast_2d(norms).square()
    squares = torch.stack([squares, squares], -1).flatten(-2) if x.is_complex() else squares
    if slopes.groups is not None:
        squares = slopes.groups.sum(squares) / slopes.groups.sum(torch.ones_like(squares))
    squares = torch.where(squares > 0, squares, nonzero(squares.amax(-1, keepdim=True)))
    n = real.shape[-1]
    # Gathering from AᵀA beats multiplying each sample's columns only if there are enough samples.
    gram = (real.mT @ real)[None] if real.ndim == 2 and n <= min(NEWTON_GRAM_COLUMNS, 100 * len(x)) else None
    powers = _SPACING * torch.arange(1 - _LENGTHS, 1, dtype=squares.dtype, device=x.device)
    lengths = torch.nn.functional.pad(powers.exp2(), (1, 0))[None]
    kept = None if not x.is_complex() else real[None] if real.ndim == 2 else real
    each = slopes.spread(squares, n).expand(-1, n)
    return Setup(kept, gram, torch.atleast_2d(norms), squares, each, each.sqrt(), lengths)


def matrix_of(problem: Problem, setup: Setup) -> Tensor:
    if setup.matrix is None:
        return problem.A.entries(setup.squares)
    return setup.matrix if problem.A.batch_shape else setup.matrix[0]


def real_form_of(problem: Problem, x: Tensor) -> Form:
    return real_form(form_of(problem, x), x)
