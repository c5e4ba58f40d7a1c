"""Least squares with no bound and no L1 term, and ridge regression, through one SVD."""

import math

import torch
from torch import Tensor

from ...limits import DENSE_COLUMNS_ENTRIES, SVD_SIDE
from ...linalg import multiply
from ...operators import Dense
from ...problem import Form, Iterate, Problem, certify, describe, form_of
from ...tensors import like, nonzero, norm, precision, widest
from ..loop.driver import Options
from ..solution import Outcome, Status
from .base import Method, Start, measurements, needs_a_layer

_REFINEMENTS = 3


class LeastSquares(Method):
    """Where the minimiser is not unique, it gives the one nearest the start, as `lstsq` does from zero."""

    title = "singular value decomposition"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        A, form = problem.A, describe(problem, start.x)
        if reason := needs_a_layer(options):
            return reason
        if isinstance(form, str):
            return form
        if not problem.least_squares or not A.is_matrix:
            return "it needs a matrix and a plain b"
        if form.bounds.has_sum or not _plain(form, start.x).any():
            return "there are bounds or an L1 term"
        too_large = min(A.shape) > SVD_SIDE or (math.prod(A.shape) > DENSE_COLUMNS_ENTRIES and not isinstance(A, Dense))
        return "A is too large" if too_large else None

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        x = start.x.to(widest(start.x))
        form, matrix, b = form_of(problem, x), problem.A.entries(x), measurements(problem, x)
        ridge, plain = form.slopes.ridge, _plain(form, x).expand(len(x))
        inverse = _Inverse(matrix, ridge, precision(start.x))
        for _ in range(_REFINEMENTS):
            x = x + inverse.step(b - multiply(x, matrix.mT), x)
        x = torch.where(plain.unsqueeze(-1), x.to(start.x.dtype), start.x)
        options.observer.finished(len(x))

        def refine(gradient: Tensor) -> Tensor:
            residual = -problem.residual(x).to(b.dtype)
            return like(inverse.step(residual, x.to(b.dtype)), x)

        convex = problem if problem.convex else problem.replace(penalty=None)  # its weight is zero where it counts
        certificate = certify(convex, Iterate(x), refine=refine)
        outcome = Outcome.judged(Iterate(x), certificate, start.spent + plain, options.tol, options.max_iter)
        passed_on = {"status": Status.STALLED, "optimality": math.inf}
        return outcome._replace(
            **{name: getattr(outcome, name).masked_fill(~plain, value) for name, value in passed_on.items()}
        )


def _plain(form: Form, x: Tensor) -> Tensor:
    """Whether each sample is free of bounds and L1 terms."""
    slopes, plain = form.slopes, form.slopes.costs(x) == 0
    if slopes.alpha is not None:
        plain = plain & (slopes.weight * slopes.alpha == 0).unsqueeze(-1)
    for side in form.bounds[:2]:
        plain = plain if side is None else plain & side.isinf()
    return torch.atleast_2d(plain).all(-1)


class _Inverse:
    """Steps to the minimiser. Without a ridge, the rank is that of A with unit columns, so that none is lost."""

    def __init__(self, matrix: Tensor, ridge: Tensor | None, eps: float) -> None:
        self.ridge = ridge if ridge is not None and ridge.any() else None
        self.units = 1 / nonzero(norm(matrix.mT)).squeeze(-1)
        self.U, values, self.Vh = torch.linalg.svd(matrix * self.units.unsqueeze(-2), full_matrices=False)
        kept = values > max(4 * eps, max(matrix.shape[-2:]) * precision(matrix)) * values[..., :1]
        self.gains, self.row_space = kept / nonzero(values), None
        if matrix.shape[-2] < matrix.shape[-1] or not kept.all():
            spanning = self.Vh.mH * kept.unsqueeze(-2) / self.units.unsqueeze(-1) * (matrix != 0).any(-2).unsqueeze(-1)
            self.row_space = _orthonormal(spanning, self.units) * kept.unsqueeze(-2)
        if self.ridge is not None:
            self.damped = torch.linalg.svd(matrix, full_matrices=False)

    def step(self, residual: Tensor, x: Tensor) -> Tensor:
        step = multiply(multiply(residual, self.U.conj()) * self.gains, self.Vh.conj()) * self.units
        if self.row_space is not None:
            step = multiply(multiply(step, self.row_space.conj()), self.row_space.mT)
        if self.ridge is None:
            return step
        U, values, Vh = self.damped
        inside = multiply(x, Vh.mT)
        moved = (values * multiply(residual, U.conj()) + values.square() * inside) / (values.square() + self.ridge)
        return torch.where(self.ridge > 0, multiply(moved, Vh.conj()) - x, step)


def _orthonormal(columns: Tensor, units: Tensor) -> Tensor:
    """An orthonormal basis. Householder's method keeps small rows accurate only if the large ones come first."""
    order = units.argsort(-1).unsqueeze(-1).expand(columns.shape)
    return torch.empty_like(columns).scatter(-2, order, torch.linalg.qr(columns.gather(-2, order))[0])
