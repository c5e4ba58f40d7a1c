"""Trained networks as plain modules, with every constant folded in.

The recurrences stand here a second time, since on one signal the layers' generality costs more than their arithmetic.
The networks' harness holds each to the network that it came from.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..batched import Module
from ..errors import refuse_complex_onnx
from ..layers import IHT, Layer
from ..layers.learned.annealed import AnnealedADMM, AnnealedLISTA, starting_rho
from ..layers.learned.ista import AdaptiveFBS, CoupledISTA, FreeISTA, SelectiveISTA, selected
from ..operators import Dense
from ..operators.preconditioned import Preconditioned
from ..penalties import L1, L1MinusL2
from ..penalties.l1_minus_l2 import shrink_and_lengthen
from ..problem import Problem
from ..sets import NonNegative
from ..tensors import largest, nonzero, norm, soft_threshold
from .base import Recoverer


def fold(net: Recoverer) -> nn.Module | None:
    """The short form of a network with a fixed A, if it has one."""
    problem = net.stack.check(net.problem(net.A.template().new_zeros(net.A.output_shape)))
    parts = (problem.A.A, problem.A.W) if isinstance(problem.A, Preconditioned) else (problem.A,)
    layers, penalty = list(net.stack.layers), problem.penalty
    plain_penalty = type(penalty) in (L1, L1MinusL2) and getattr(penalty, "entry_weights", None) is None
    plain_set = problem.C is None or (type(problem.C) is NonNegative and plain_penalty)
    if net.aim or net.prox or problem.batch_shape or not plain_set or not all(type(part) is Dense for part in parts):
        return None
    if type(layers[0]) is IHT:
        return FrozenIHT(problem, layers)
    if isinstance(layers[0], SelectiveISTA) and plain_penalty and type(penalty) is L1:
        return FrozenLISTA(problem, layers)
    if isinstance(layers[0], AdaptiveFBS) and plain_penalty:
        return FrozenFBS(problem, layers)
    if isinstance(layers[0], AnnealedADMM) and not isinstance(layers[0], AnnealedLISTA) and plain_penalty:
        return FrozenADMM(problem, layers)
    return None


class Folded(Module):
    """Holds Aᵀ and the conjugate of W, so that rows of signals multiply them from the left."""

    A: Tensor
    W: Tensor

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        A, W = (problem.A.A, problem.A.W) if isinstance(problem.A, Preconditioned) else (problem.A, problem.A)
        self.shapes, self.nonnegative = (A.output_shape, A.input_shape), problem.C is not None
        self.hold("A", A.entries().mT)
        self.hold("W", W.entries().conj())
        self.lipschitz = float(problem.lipschitz(self.A))
        self.weight = 0.0 if problem.penalty is None else float(problem.penalty.weight)
        self.alpha = float(getattr(problem.penalty, "alpha", 0.0))

    def hold(self, name: str, matrix: Tensor) -> None:
        self.register_buffer(name, matrix.resolve_conj().contiguous())

    def values(self, layers: Sequence[Layer], **defaults: float) -> list[tuple[float, ...]]:
        """For each layer, the values of the parameters named."""
        counts = torch.arange(len(layers), dtype=self.A.real.dtype, device=self.A.device)
        return [
            tuple(float(layer.value(name, default, k)) for name, default in defaults.items())
            for layer, k in zip(layers, counts, strict=True)
        ]

    def forward(self, b: Tensor) -> Tensor:
        """x, `(..., n)`, from b, `(..., m)`."""
        measured, signal = self.shapes
        if not torch.jit.is_tracing() and b.shape[-len(measured) :] != measured:
            raise ValueError(f"b has shape {tuple(b.shape)}, but A needs (..., {', '.join(map(str, measured))})")
        if self.A.is_complex():
            refuse_complex_onnx()
        if b.dtype != self.A.dtype:
            if b.is_complex() and not self.A.is_complex():
                raise ValueError("b is complex, but the network was frozen on a real A")
            b = b.to(self.A.dtype)
        return self.run(b.reshape(-1, math.prod(measured))).reshape(*b.shape[: -len(measured)], *signal)

    def run(self, b: Tensor) -> Tensor:
        raise NotImplementedError

    def shrink(self, v: Tensor, threshold: Tensor, alpha: float, firmness: float) -> Tensor:
        """The prox of L1 − αL2, and then `firmed`."""
        sizes = v.abs()
        shrunk = (v if self.nonnegative else sizes) - threshold
        shrunk = shrink_and_lengthen(shrunk, torch.full_like(threshold, alpha), threshold) if alpha else shrunk.relu()
        signs = nonzero(v).sgn() if v.is_complex() else None if self.nonnegative else v.sign()
        if firmness:
            shrunk = shrunk + torch.minimum(firmness * shrunk, (sizes - shrunk).relu())
        return shrunk.relu() if signs is None else shrunk * signs


class FrozenLISTA(Folded):
    """`LISTA` as x⁺ = S_θ(W₁b + W₂x), and `LISTACP` and `ALISTA` as x⁺ = S_θ(x + sWᴴ(b − Ax))."""

    recurrent: Tensor | None

    def __init__(self, problem: Problem, layers: Sequence[SelectiveISTA]) -> None:
        super().__init__(problem)
        values = self.values(layers, step=1 / self.lipschitz, threshold=1.0)
        self.layers = [
            (step, step * factor * self.weight, layer.count_trusted(problem.A.shape[1]))
            for layer, (step, factor) in zip(layers, values, strict=True)
        ]
        recurrent, first = None, layers[0]
        if isinstance(first, CoupledISTA):
            unit = first.unit(problem, self.A)
            self.hold("W", torch.stack([self.W + unit * layer.offset.conj() for layer in layers]))  # type: ignore
        if isinstance(first, FreeISTA):
            steps = self.A.new_tensor([step for step, _ in values])[:, None, None]
            learned = self.lipschitz * torch.stack([layer.recurrent for layer in layers])  # type: ignore[misc]
            identity = torch.eye(len(self.A), dtype=self.A.dtype, device=self.A.device)
            recurrent = identity - steps * (self.A @ self.W + learned)
            self.hold("W", steps * self.W)
        self.register_buffer("recurrent", recurrent)

    def run(self, b: Tensor) -> Tensor:
        x, A, recurrent = b, self.A, self.recurrent
        matrices = [self.W] * len(self.layers) if self.W.ndim == 2 else self.W.unbind()
        for k, (W, (step, threshold, trusted)) in enumerate(zip(matrices, self.layers, strict=True)):
            if recurrent is not None:
                v = torch.addmm(b @ W, x, recurrent[k]) if k else b @ W
            else:
                v = torch.addmm(x, torch.addmm(b, x, A, alpha=-1), W, alpha=step) if k else (step * b) @ W
            if self.nonnegative:
                x = (v - threshold).relu()
            elif v.is_complex():
                x = soft_threshold(v, v.real.new_full((), threshold))
            else:
                x = v - v.clamp(-threshold, threshold)
            if trusted:
                x = selected(x, v, trusted)
        return x


class FrozenIHT(Folded):
    def __init__(self, problem: Problem, layers: Sequence[IHT]) -> None:
        super().__init__(problem)
        self.sparsity, self.layers = layers[0].sparsity, self.values(layers, step=1 / self.lipschitz, momentum=0.0)

    def run(self, b: Tensor) -> Tensor:
        A, W = self.A, self.W
        x = previous = b.new_zeros(b.shape[0], A.shape[0])
        for step, momentum in self.layers:
            y = torch.lerp(x, previous, -momentum)
            v = torch.addmm(y, torch.addmm(b, y, A, alpha=-1), W, alpha=step)
            x, previous = v * largest(v.abs(), self.sparsity), x
        return x


class FrozenFBS(Folded):
    """`AdaptiveFBS`."""

    def __init__(self, problem: Problem, layers: Sequence[AdaptiveFBS]) -> None:
        super().__init__(problem)
        defaults = {"step": 1 / self.lipschitz, "momentum": 0.0, "threshold": 1.0, "alpha": self.alpha, "firmness": 0.0}
        self.layers, self.root = self.values(layers, **defaults), math.sqrt(problem.A.shape[1])

    def run(self, b: Tensor) -> Tensor:
        A, W = self.A, self.W
        x = previous = b.new_zeros(b.shape[0], A.shape[0])
        for step, momentum, threshold, alpha, firmness in self.layers:
            descent = torch.addmm(b, x, A, alpha=-1) @ W
            v = torch.lerp(x, previous, -momentum).add(descent, alpha=step)
            x, previous = self.shrink(v, threshold / self.root * norm(descent), alpha, firmness), x
        return x


class FrozenADMM(Folded):
    """`AnnealedADMM`. With A = U·diag(singular)·Vᴴ, it holds U, and V scaled by the singular values."""

    U: Tensor
    V: Tensor
    gains: Tensor

    def __init__(self, problem: Problem, layers: Sequence[AnnealedADMM]) -> None:
        super().__init__(problem)
        assert isinstance(problem.A, Dense)
        U, singular, Vh = (factor[0] for factor in problem.A.svd(self.A))
        self.hold("U", U.conj())
        self.hold("A", Vh.mT * singular)
        self.hold("V", (singular.unsqueeze(-1) * Vh).conj())
        self.hold("gains", singular.square())
        self.typical, self.exponent = float(nonzero(problem.A.mean_square_column(self.A))), layers[0].exponent
        counts = torch.arange(len(layers), dtype=singular.dtype)
        self.schedule = [tuple(map(float, layers[0].schedule(k))) for k in counts]
        ones = dict.fromkeys(("rho", "step", "carry", "dual_weight", "threshold"), 1.0)
        self.layers = self.values(layers, **ones, momentum=0.0, inertia=0.0, alpha=self.alpha, firmness=0.0)

    def run(self, b: Tensor) -> Tensor:
        A, V, gains, encoded = self.A, self.V, self.gains, b @ self.U
        share = self.weight / nonzero((b @ self.W).abs().amax(-1, keepdim=True))
        first = starting_rho(share, self.typical, self.lipschitz, self.exponent)
        x = previous = u = previous_u = b.new_zeros(b.shape[0], A.shape[0])
        for (rise, relaxation), values in zip(self.schedule, self.layers, strict=True):
            factor, step, carry, dual_weight, threshold, momentum, inertia, alpha, firmness = values
            rho = factor * self.lipschitz**rise * first ** (1 - rise)
            y = torch.lerp(x, previous, -momentum)
            scaled_u = ((carry + inertia) * u).sub(previous_u, alpha=inertia) / rho
            miss = torch.addmm(encoded, y + scaled_u, A, alpha=-1) / (gains + rho)
            step *= relaxation
            v = torch.addmm(y.add(scaled_u, alpha=step - dual_weight), miss, V, alpha=step)
            x, previous = self.shrink(v, threshold * self.weight / rho, alpha, firmness), x
            u, previous_u = rho * (x - v), u
        return x
