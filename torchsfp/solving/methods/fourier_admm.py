"""Convolutional sparse coding by ADMM, whose linear step is exact in the Fourier domain (Wohlberg, 2016)."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...layers import ADMM
from ...operators.conv_dictionary import ConvDictionary, FourierRidge
from ...penalties import L1
from ...problem import Certificate, Iterate, Problem, certify
from ...sets import NonNegative
from ...tensors import column, inner, magnitude, precision, ratio
from ..loop import driver
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Start, measurements

_RELAXATION = 1.8
_PERIOD, _LAST_CHANGE = 10, 1000  # in iterations: the proof of convergence needs a ρ that stops changing
_BALANCE = 1.3  # the ratio of the relative primal residual to the dual one that ρ aims at
_RHO_RANGE = (1e-6, 10.0)  # in units of L
_ROUNDING = 16  # of a difference of two objectives, in units of the precision
_UNEVEN = 30  # filters whose norms differ by more than this need the first-order method's scaling


class FourierADMM(Method):
    title = "ADMM in the Fourier domain"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        A, penalty = problem.A, problem.penalty
        if type(A) is not ConvDictionary or not A.is_circulant:
            return "A is not a circular ConvDictionary without a mask"
        if penalty is None or not (problem.convex and problem.least_squares and penalty.has_value):
            return "it needs a convex penalty and a plain b"
        if not penalty.weight.any():
            return "the penalty's weight is zero"
        if problem.new_memory(start.x[:1]) is not None:
            return "the prox within C has no closed form"
        norms = magnitude(A.filters.flatten(1))
        if ((norms > 0) & (_UNEVEN * norms < norms.max())).any():
            return "the filters' norms are too uneven for one ρ"
        return "compile=True needs iterations that are all alike" if options.compile else None

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        x = start.x.contiguous()
        return driver.run(_BalancedADMM(start.warm), problem.prepared(x), x, options, start.spent)


class _State(NamedTuple):
    """u is the scaled multiplier. `dual` is Ay − b after the linear step, which estimates the optimal residual."""

    x: Tensor
    u: Tensor
    Ax: Tensor
    Au: Tensor
    dual: Tensor
    rho: Tensor
    ridge: FourierRidge
    k: int


class _BalancedADMM(ADMM):
    """ADMM with over-relaxation and a ρ that balances its two residuals.

    It restates `ADMM`'s update to work in place and keep no y, since the coefficients can fill the memory. Au follows
    from the linear step's own equation, so A multiplies only x, which is sparse.
    """

    def __init__(self, warm: bool) -> None:
        super().__init__()
        self.warm = warm

    def start(self, problem: Problem, x: Tensor) -> Any:
        A, ridge, dual = problem.A, problem.A.ridge(x), problem.residual(x)
        assert isinstance(ridge, FourierRidge)
        rho = self.default_rho(problem, x, problem.lipschitz(x)).expand(len(x))
        u = A.rmatvec(dual * x.any(-1, keepdim=True)).div_(-column(rho, x)) if self.warm else x
        return _State(x, u, A.matvec(x), A.matvec(u), dual, rho, ridge, 0)

    def forward(self, state: Any, problem: Problem) -> Any:
        A, (x, u, Ax, Au, _, rho, ridge, k) = problem.A, state
        x, u = (x, u) if k else (x.clone(), u.clone())  # the first state is the caller's
        # The linear step is y = x − u + Aᴴc, where (AAᴴ + ρI)c is this residual.
        residual = measurements(problem, x) - Ax + Au
        c = ridge.invert(residual, column(rho, x))
        dual, move = -column(rho, x) * c, A.rmatvec(c)
        image = Ax + (1 - _RELAXATION) * Au + _RELAXATION * (residual + dual)
        adapts = not (k + 1) % _PERIOD and k < _LAST_CHANGE
        y = (x - u).add_(move) if adapts else None
        # This is u + x + relaxation·(y − x), whose product with A is `image`.
        relaxed = torch.add(x, u, alpha=1 - _RELAXATION, out=u).add_(move, alpha=_RELAXATION)
        following, u = _split(problem, relaxed, rho, move)
        Ax = A.matvec(following)
        if y is None:
            return _State(following, u, Ax, image - Ax, dual, rho, ridge, k + 1)
        primal = ratio(magnitude(y.sub_(following)), magnitude(following))
        moved = ratio(magnitude(x.sub_(following)), magnitude(u))
        change = (primal / moved / _BALANCE).sqrt().nan_to_num(1).clamp(0.2, 5)
        balanced = (rho * change).clamp(*(limit * problem.lipschitz(x) for limit in _RHO_RANGE))
        rescale = column(rho / balanced, x)
        return _State(following, u.mul_(rescale), Ax, (image - Ax) * rescale, dual, balanced, ridge, k + 1)

    def iterate(self, state: Any, problem: Problem) -> Iterate:
        return Iterate(state.x)

    def position(self, state: Any) -> Tensor:
        """The dual point moves with x and u, and is far smaller for the driver to keep."""
        return torch.cat([state.dual, magnitude(state.x).unsqueeze(-1).to(state.dual.dtype)], -1)

    def certify(self, state: Any, problem: Problem) -> Certificate:
        """The usual gap, or that from `dual` where it is smaller: Aᴴ amplifies x's error by L, but y's only by ρ."""
        x, penalty, nonnegative = state.x, problem.penalty, isinstance(problem.C, NonNegative)
        assert penalty is not None
        plain = certify(problem, Iterate(x))
        if problem.C is not None and not nonnegative:
            return plain
        dual_norm = penalty.dual_norm(problem.A.rmatvec(state.dual), nonnegative)
        if dual_norm is None:
            return plain
        dual = state.dual / column(dual_norm.clamp(min=1), x)
        gap = (plain.objective + inner(dual, dual / 2 + measurements(problem, x))).relu()
        optimality = ratio(gap, plain.objective).clamp(min=_ROUNDING * precision(x))
        return plain.sharpened(gap, optimality, plain.gap.isfinite())


def _split(problem: Problem, point: Tensor, rho: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """The prox at `point`, and what it takes away. It reuses both tensors, as new memory costs as much as an FFT."""
    penalty = problem.penalty
    if type(penalty) is L1 and problem.C is None and not point.is_complex():
        threshold: Any = penalty.threshold(point, 1 / rho)
        threshold = threshold.item() if threshold.is_cpu and threshold.numel() == 1 else threshold  # three times faster
        excess = torch.clamp(point, -threshold, threshold, out=spare)
        return point.sub_(excess), excess
    x, _ = problem.prox(point, 1 / rho, None)
    return x, torch.sub(point, x, out=spare)
