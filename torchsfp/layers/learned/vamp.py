"""Vector approximate message passing, with a Bernoulli–Gaussian prior fitted by expectation-maximisation."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import multiply, shared
from ...operators import Dense
from ...problem import Certificate, Problem
from ...sets import Point
from ...tensors import conjugate, length, nonzero, power, precision, ratio, without_autocast
from ..base import Layer, Setting, counter


class Beliefs(NamedTuple):
    """The estimate x; a message to the linear step, with its error variance; and the fitted prior and noise.

    All but x are in units where A's singular values and b have a mean square of 1.
    """

    x: Tensor
    message: Tensor
    spread: Tensor
    density: Tensor
    variance: Tensor
    noise: Tensor


class State(NamedTuple):
    """A and b in the basis of A's left singular vectors: `rows` is UᴴA, and `gains` are its rows' squared lengths.

    `outside` is b's energy outside that basis. `coupling` is the rest of UᴴAAᴴU. It is zero, and is held only for its
    gradient if A trains, since that of U itself is infinite where singular values tie.
    """

    x: Tensor
    beliefs: Beliefs
    rows: Tensor
    gains: Tensor
    coupling: Tensor | None
    b: Tensor
    outside: Tensor
    unit: Tensor
    k: Tensor


def _total(x: Tensor) -> Tensor:
    return x.sum(-1, keepdim=True)


def _rotated(A: Dense, x: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """U, UᴴA and the coupling of `State`. The first dimension of each is 1 or the batch."""
    if not (A.trains and torch.is_grad_enabled()):
        U, values, Vh = A.svd(x)
        return U, values.unsqueeze(-1) * Vh, None
    matrix = A.entries(x).reshape(-1, *A.shape)
    U = torch.linalg.svd(matrix.detach(), full_matrices=A.shape[0] > A.shape[1]).U  # A's range moves as it trains
    with without_autocast(x):
        rows = U.mH @ matrix
        gram = rows @ conjugate(rows).mT
    return U, rows, (gram - gram.detach()) * (1 - torch.eye(gram.shape[-1], dtype=x.dtype, device=x.device))


class VAMP(Layer[State]):
    """Vector approximate message passing, which estimates a sparse x with no weight to tune.

    It alternates a linear minimum mean square error step and the posterior mean under a Bernoulli–Gaussian prior. It
    fits each sample's density, signal variance and noise level from b alone, so the problem takes no penalty and no C.
    It needs a dense, random-like A, and it minimises no objective.

    Args:
        damping: the share of each new message that is taken, 0.7 by default. Near the recovery limit, 1 can oscillate.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Rangan, Schniter and Fletcher (2019).

    Example:
        >>> A, x = torch.randn(30, 60), torch.zeros(60)
        >>> x[[7, 40]] = torch.tensor([1.0, -2.0])
        >>> sfp.Unrolled(sfp.VAMP(), depth=20)(sfp.Problem(A, A @ x))[[7, 40]].round(decimals=2)
        tensor([ 1., -2.])
    """

    learnable = ("damping", "density", "variance", "noise", "spread", "confidence")
    takes_penalty = False

    def __init__(self, *, damping: Setting = None) -> None:
        super().__init__(damping=damping)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not isinstance(problem.A, Dense) or not isinstance(problem.Q, Point) or problem.C is not None:
            self.refuse("anything but a dense A and measurements b, without C", "FISTA or ADMM")

    def start(self, problem: Problem, x: Tensor) -> State:
        assert isinstance(problem.A, Dense)
        (m, n), b = problem.A.shape, problem.Q.project(problem.A.matvec(x))
        U, rows, coupling = _rotated(problem.A, x)
        gain, size = (nonzero(length(part)).unsqueeze(-1) / math.sqrt(m) for part in (rows.flatten(1), b))
        rows, b = rows / gain.unsqueeze(-1), b / size
        gains = power(rows).sum(-1)
        coupling = None if coupling is None else coupling / gain.square().unsqueeze(-1)
        encoded = multiply(b, shared(U).conj())
        outside = _total(power(b - multiply(encoded, shared(U).mT)))
        strength = (_total(power(b)) / nonzero(_total(gains))).clamp(min=precision(x) ** 2)
        density = torch.full_like(strength, min(m / n, 1) / 4)
        noise = 1e-3 * (_total(power(b)) / m + strength)
        beliefs = Beliefs(x, x * gain / size, strength, density, strength / density, noise)
        return State(x, beliefs, rows, gains, coupling, encoded, outside, size / gain, counter(x))

    def forward(self, state: State, problem: Problem) -> State:
        old, k = state.beliefs, state.k
        noisy, error, noise = self._linear_step(state, problem.A.shape[0])
        estimate, slope, density, variance = self._denoise(noisy, self.value("confidence", error, k), old, k)
        # Taking out each step's own input keeps the two steps' errors independent.
        message, spread = (estimate - slope * noisy) / (1 - slope), error * slope / (1 - slope)
        damping = self.value("damping", 0.7, k)
        message, spread = old.message + damping * (message - old.message), old.spread * (spread / old.spread) ** damping
        x = state.unit * estimate
        if "damping" in self.learned:  # in the last layer its gradient is zero, and DDP cannot do with none
            x = x + 0 * damping
        return state._replace(x=x, beliefs=Beliefs(x, message, spread, density, variance, noise), k=k + 1)

    def _linear_step(self, state: State, m: int) -> tuple[Tensor, Tensor, Tensor]:
        """The message to the denoiser, its error variance, and the refitted noise variance."""
        old, rows, gains, k, floor = state.beliefs, shared(state.rows), state.gains, state.k, precision(state.x) ** 2
        miss = state.b - multiply(old.message, rows.mT)
        spread, noise = old.spread.clamp(min=floor), old.noise.clamp(min=floor)  # ONNX would drop so small a sum

        def whitened(spread: Tensor, noise: Tensor) -> Tensor:
            """(spread·AAᴴ + noise·I)⁻¹ times `miss`."""
            variances = gains * spread + noise
            if state.coupling is None:
                return miss / variances
            return (miss - spread * multiply(miss / variances, shared(state.coupling).mT)) / variances

        # Each entry of `miss` has variance gain·spread + noise. MacKay's update refits the noise much faster than EM's.
        share, unexplained = noise / (gains * spread + noise), _total(power(noise * whitened(spread, noise)))
        noise = ((unexplained + state.outside) / (_total(share) + m - gains.shape[-1])).clamp(min=floor)
        spread, assumed = self.value("spread", spread, k), self.value("noise", noise, k)

        share = gains * spread / (gains * spread + assumed)
        seen = (_total(share) / old.message.shape[-1]).clamp(1e-6, 1 - precision(state.x))
        correction = multiply(spread * whitened(spread, assumed), conjugate(rows))
        return old.message + correction / seen, (spread * (1 - seen) / seen).clamp(min=floor), noise

    def _denoise(self, noisy: Tensor, error: Tensor, old: Beliefs, k: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The posterior mean, its mean derivative, and the refitted density and variance."""
        variance, odds = (
            self.value("variance", old.variance, k),
            self.value("density", old.density / (1 - old.density), k),
        )
        shrink, surprise = variance / (variance + error), power(noisy) / error
        evidence = shrink * surprise - torch.log1p(variance / error)
        active = torch.sigmoid(odds.log() + (evidence if noisy.is_complex() else evidence / 2))
        slope = (active * shrink * (1 + (1 - active) * shrink * surprise)).mean(-1, keepdim=True).clamp(1e-6, 0.95)
        density = active.mean(-1, keepdim=True).clamp(0.5 / noisy.shape[-1], 0.99)
        fitted = (_total(active * shrink * error * (shrink * surprise + 1)) + 0.01 * old.variance) / (
            _total(active) + 0.01
        )
        return active * shrink * noisy, slope, density, fitted.clamp(min=precision(noisy) ** 2)

    def iterate(self, state: State, problem: Problem) -> Beliefs:
        return state.beliefs

    def fixed_point(self, iterate: Beliefs, problem: Problem, step: Tensor | None) -> Beliefs:
        return self(self.start(problem, iterate.x)._replace(beliefs=iterate), problem).beliefs

    def certify(self, state: State, problem: Problem) -> Certificate:
        objective, residual = self.measure(problem, state.x)
        change = length(self(state, problem).x - state.x) / self.value("damping", 0.7, state.k)
        optimality = ratio(change + precision(state.x) * length(state.x), length(state.x))
        return Certificate(objective, residual, residual * math.nan, optimality, torch.full_like(residual, math.inf))
