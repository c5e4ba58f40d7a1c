"""A layer run to its fixed point, as a trainable network."""

import math
from collections import namedtuple
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .anderson import Anderson
from .batched import Module, map_state
from .errors import ConvergenceWarning, warn
from .layers import ADMM, CQ, FBS, FISTA, IHT, ISTA, AnnealedADMM, DouglasRachford, Layer, PlugAndPlay
from .precision import full_precision
from .problem import Certificate, Problem
from .solving.gradient.fixed_point import attach_gradient
from .solving.loop import driver
from .solving.loop.observer import Observer
from .solving.solution import Outcome, Status
from .solving.solve import default_tol
from .tensors import ArrayLike, as_count, length, precision, ratio, real_rows, rows_like
from .unrolled import Unrolled

# The library's other layers search, select or keep a history, so their last step does not describe the solution.
_PLAIN_MAPS = (FBS, ISTA, FISTA, IHT, CQ, ADMM, AnnealedADMM, DouglasRachford, PlugAndPlay)
_MEMORY = 5
_LOOSE = 1e-3  # a relative move above which the gradient is in doubt


class Equilibrium(Module):
    """A deep equilibrium network: one layer, repeated to its fixed point, with an implicit gradient.

    The output is the x with x = T(x), where T is the layer. The gradient solves (I − ∂T/∂x)ᵀu = ∂loss/∂x by GMRES, so
    no iterate is kept. Untrained, it gives the classical solution. Call it as `(problem, x0=None)`. It warns if the
    forward iteration or the backward solve does not converge.

    Args:
        layer: a gradient or splitting layer, or your own, without a schedule. `FISTA` has the fixed points of `FBS`.
        learn: the names of the parameters to train, as for `Unrolled`. A step need not move the fixed point.
        prox: a module, called with x or `(x, threshold)`, in place of the penalty's prox. It must act alike in every
            call and on every sample, so it cannot hold dropout or batch statistics.
        tol: the bound on the last move, relative both to x and to the first moves from zero. 1e-6 in double
            precision and 1e-4 in single by default. With 0, exactly `max_iter` iterations run.
        max_iter: the most iterations of the forward pass.
        anderson: how many past iterates Anderson acceleration mixes; 0 turns it off. By default 5, but 0 for `FISTA`,
            which has its own momentum, and for a problem that is not convex, where it could change the answer.
        jacobian_free: differentiate only the last iteration. That needs no linear solve, and is not the true gradient.

    Returns:
        x, `(..., *A.input_shape)`.

    References:
        Bai, Kolter and Koltun (2019). Fung et al. (2022), for the Jacobian-free gradient.

    Example:
        >>> net = sfp.Equilibrium(sfp.FISTA(), learn=("threshold",))
        >>> net(sfp.Problem(torch.eye(3), torch.tensor([2.0, 0.1, -3.0]), penalty=sfp.L1(0.5))).detach()
        tensor([ 1.5000,  0.0000, -2.5000])
    """

    def __init__(
        self,
        layer: Layer,
        *,
        learn: Sequence[str] = (),
        prox: nn.Module | None = None,
        tol: float | None = None,
        max_iter: int = 1000,
        anderson: int | None = None,
        jacobian_free: bool = False,
    ) -> None:
        super().__init__()
        self.stack = Unrolled(layer, 1, learn=learn, tied=True, prox=prox)
        parent = next(kind for kind in type(layer).__mro__ if kind.__module__.startswith("torchsfp."))
        if parent is not Layer and parent not in _PLAIN_MAPS:
            names = ", ".join(kind.__name__ for kind in _PLAIN_MAPS)
            raise ValueError(f"layer must be one of {names}, or your own Layer; got {type(layer).__name__}")
        if layer.scheduled:
            raise ValueError(f"layer has a schedule, so it has no one fixed point: give numbers, not {layer}")
        if tol is not None and not tol >= 0:
            raise ValueError(f"tol must be non-negative, got {tol}")
        self.tol, self.max_iter, self.jacobian_free = tol, as_count(max_iter, "max_iter", 1), jacobian_free
        self.anderson = None if anderson is None else as_count(anderson, "anderson", 0)

    def forward(self, problem: Problem, x0: ArrayLike | None = None) -> Tensor:
        """Runs the layer on a problem until it reaches its fixed point.

        Args:
            problem: a `Problem`.
            x0: the start, `(..., *A.input_shape)`, and zero by default. It gets no gradient.

        Returns:
            x, `(*batch, *A.input_shape)`.
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"Equilibrium takes a Problem, got {type(problem).__name__}")
        layer, problem = self.stack.layers[0], self.stack.check(problem)
        flat, x, batch = problem.flattened(x0)
        if not len(x):
            return problem.unflatten(x, batch)
        with full_precision(x):
            x, tol = x.detach(), default_tol(x) if self.tol is None else self.tol
            flat = flat.prepared(x)
            layer.warn_if_unproven(flat, x)
            with torch.no_grad():
                options = driver.Options(tol, self.max_iter, False, Observer(x))
                fixed = flat.map_data(lambda data, _: data.detach())
                outcome = driver.run(_FixedPointIteration(layer, self._memory(flat)), fixed, x, options)
            _warn_if_unfinished(outcome, tol)
            x = self._with_gradient(flat, x, outcome) if torch.is_grad_enabled() else outcome.iterate.x
        return problem.unflatten(x, batch)

    def _memory(self, problem: Problem) -> int:
        if self.anderson is not None:
            return self.anderson
        layer = self.stack.layers[0]
        convex = problem.convex and not layer.varies("alpha") and not isinstance(layer, IHT)
        return _MEMORY if convex and not isinstance(layer, FISTA) else 0

    def _with_gradient(self, problem: Problem, start: Tensor, outcome: Outcome) -> Tensor:
        layer, point = self.stack.layers[0], outcome.iterate
        # What the iteration leaves alone, such as a step or a factorisation, still depends on the data.
        constants = layer.init(problem, start)
        if hasattr(constants, "k"):
            constants = constants._replace(k=constants.k + int(outcome.iterations.max()))

        def step(near: Any) -> Any:
            return _unknowns(layer(constants._replace(**near._asdict()), problem), type(point))

        if self.jacobian_free:
            x = (step(step(point)) if isinstance(layer, ADMM) else step(point)).x  # ADMM's x meets b one step late
            return point.x + (x - x.detach())
        with torch.no_grad():  # this also finds a layer that changes with something other than its unknowns
            loose = ~(ratio(*_move(point, step(point))) <= _LOOSE) | ~(outcome.optimality <= _LOOSE)
        return attach_gradient(point, step, loose)

    def arguments(self) -> dict[str, Any]:
        shared = {name: value for name, value in self.stack.arguments().items() if name in ("layer", "learn", "prox")}
        return shared | {name: getattr(self, name) for name in ("tol", "max_iter", "anderson", "jacobian_free")}


class _State(NamedTuple):
    """`inner` is the layer's own state, and `first_move` how far the layer moves from zero."""

    x: Tensor
    inner: Any
    first_move: Tensor
    history: Anderson | None = None


class _FixedPointIteration(Layer):
    """A layer that is judged by its own moves, since with learned parts it solves no stated problem."""

    def __init__(self, layer: Layer, memory: int) -> None:
        super().__init__()
        self.layer, self.memory = layer, memory

    def start(self, problem: Problem, x: Tensor) -> _State:
        states = [self.layer.init(problem, torch.zeros_like(x))]
        for _ in range(2):  # the first iteration of a splitting may move only its multiplier
            states.append(self.layer(states[-1], problem))
        self.kind = _moving_fields(self.layer, states[1], states[2])
        first_move = length(states[1].x).maximum(_move(*(_unknowns(state, self.kind) for state in states[1:]))[0])
        return _State(x, self.layer.init(problem, x), first_move)

    def forward(self, state: _State, problem: Problem) -> _State:
        inner, history = state.inner, state.history
        if not self.memory:
            inner = self.layer(inner, problem)
        elif history is None:
            z, inner = self._packed(inner), self.layer(inner, problem)
            history = Anderson.begin(z, self._packed(inner), self.memory)
        else:
            inner = self.layer(self._unpacked(z := history.extrapolate(), inner), problem)
            history = history.updated(z, self._packed(inner))
            inner = self._unpacked(history.image, inner)
        return _State(inner.x, inner, state.first_move, history)

    def _packed(self, inner: Any) -> Tensor:
        return torch.cat([real_rows(field.reshape(len(field), -1)) for field in _unknowns(inner, self.kind)], -1)

    def _unpacked(self, z: Tensor, inner: Any) -> Any:
        fields = _unknowns(inner, self.kind)._asdict()
        parts = z.split([field[0].numel() * (1 + field.is_complex()) for field in fields.values()], -1)
        pairs = zip(fields.items(), parts, strict=True)
        return inner._replace(**{name: rows_like(part, old).reshape(old.shape) for (name, old), part in pairs})

    def iterate(self, state: _State, problem: Problem) -> Any:
        return _unknowns(state.inner, self.kind)

    def position(self, state: _State) -> Tensor:
        return self.layer.position(state.inner)

    def certify(self, state: _State, problem: Problem) -> Certificate:
        move, size = _move(self.iterate(state, problem), _unknowns(self.layer(state.inner, problem), self.kind))
        # A small step shortens the first move as much as the last, so it cannot pass for convergence.
        scale = torch.where(state.first_move > 0, size.minimum(state.first_move), size)
        optimality = ratio(move + precision(state.x) * size, scale)  # a move lost to rounding must not count as none
        residual = length(problem.residual(state.x))
        unknown, never = torch.full_like(residual, math.nan), torch.full_like(residual, math.inf)
        return Certificate(residual.square() / 2, residual, unknown, optimality, never)


def _moving_fields(layer: Layer, before: Any, after: Any) -> Any:
    """A named tuple for the real or complex tensors that an iteration replaces. Counters are left out."""
    names = ["x"]
    for name, old, new in zip(before._fields, before, after, strict=True):
        if old is new or name in ("x", "k"):
            continue
        if not isinstance(new, Tensor) or new.shape != old.shape:
            raise ValueError(
                f"layer: Equilibrium needs a state of plain tensors, but {type(layer).__name__} rebuilds its {name!r}; "
                "use FBS, FISTA or ADMM"
            )
        if new.is_floating_point() or new.is_complex():
            names.append(name)
    return namedtuple("Unknowns", names)


def _unknowns(state: Any, kind: Any) -> Any:
    """The moving fields of a state, each with one row for each sample."""
    fields = kind(*(getattr(state, name) for name in kind._fields))
    return map_state(lambda field: field.expand(len(state.x), *field.shape[1:]), fields)


def _move(before: Any, after: Any) -> tuple[Tensor, Tensor]:
    """The distance between two iterates, and the size of the first, over the fields that are shaped like x."""
    pairs = [(old, new) for old, new in zip(before, after, strict=True) if old.shape == before.x.shape]
    moves, sizes = zip(*((length(new - old), length(old)) for old, new in pairs), strict=True)
    return torch.stack(moves).amax(0), torch.stack(sizes).amax(0)


def _warn_if_unfinished(outcome: Outcome, tol: float) -> None:
    failed = (outcome.status != Status.CONVERGED) & ((outcome.status != Status.MAX_ITER) | (tol > 0))
    if count := int(failed.sum()):
        causes = "; ".join(Status(code).advice for code in outcome.status[failed].unique().tolist())
        warn(f"Equilibrium: {count} of {len(failed)} samples found no fixed point: {causes}", ConvergenceWarning)
