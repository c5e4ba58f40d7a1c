"""The difference-of-convex algorithm for L1 − αL2."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor

from ...penalties import L1, L1MinusL2
from ...problem import Iterate, Problem
from ...tensors import Number, as_count, column, inner, soft_threshold
from ..admm import ADMM
from ..base import Layer, LayerState


class State(NamedTuple):
    x: Tensor
    inner: LayerState


class LinearisedL1(L1):
    """weight·‖x‖₁ − Re⟨slope, x⟩."""

    slope: Tensor

    def __init__(self, weight: Tensor, slope: Tensor) -> None:
        super().__init__()
        self.register_data("weight", weight.view_as(weight), dims=0)  # a view, since a buffer cannot be a Parameter
        self.register_data("slope", slope, dims=1)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x) - inner(self.slope, x)

    def prox(self, x: Tensor, step: Number = 1.0) -> Tensor:
        return soft_threshold(x + column(step, x) * self.slope, self.threshold(x, step))


def linearised(problem: Problem, x: Tensor) -> Problem:
    """The convex problem in which −αγ‖·‖₂ is replaced by its tangent at x."""
    if not isinstance(problem.penalty, L1MinusL2):
        return problem
    return problem.replace(penalty=LinearisedL1(problem.penalty.weight, problem.penalty.concave_slope(x)))


def check_difference(layer: Layer, problem: Problem) -> None:
    if type(problem.penalty) not in (L1MinusL2, L1):
        layer.refuse(f"the penalty {problem.penalty}", "it with L1MinusL2, or use FBS")


class DCA(Layer[State]):
    """The difference-of-convex algorithm for L1 − αL2, which solves a sequence of convex problems.

        x⁺ ≈ argmin over y in C of f(y) + γ‖y‖₁ − αγ⟨x/‖x‖, y⟩

    Each replaces −αγ‖·‖₂ by its tangent at x. The penalty is `L1MinusL2` or `L1`, and the parameters that train are the
    inner layer's.

    Args:
        inner: the layer for the convex problems, warm-started from one to the next. `ADMM()` by default.
            `DouglasRachford()` is forward-backward inside Douglas–Rachford. `ISTA()` is Douglas–Rachford inside
            forward-backward, wherever C gives the prox no closed form.
        inner_steps: its iterations for each linearisation.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Moudafi and Gibali (2018).

    Example:
        >>> problem = sfp.Problem(torch.eye(2), torch.tensor([4.0, -5.0]), penalty=sfp.L1MinusL2(1.0))
        >>> sfp.solve(problem, sfp.DCA(inner_steps=5)).x.round(decimals=2)
        tensor([ 3.6000, -4.8000])
    """

    learnable = ("step", "threshold", "rho", "momentum", "relaxation")
    takes_constrained = True

    def __init__(self, *, inner: Layer | None = None, inner_steps: int = 50) -> None:
        super().__init__()
        if not isinstance(inner, Layer | None):
            raise TypeError(f"inner must be a layer, such as ADMM(), DouglasRachford() or ISTA(), got {inner!r}")
        self.inner: Layer = ADMM() if inner is None else inner
        self.inner_steps = as_count(inner_steps, "inner_steps", 1)

    def learn(self, names: Iterable[str]) -> None:
        self.inner.learn(names)

    def check(self, problem: Problem) -> None:
        check_difference(self, problem)
        self.inner.check(linearised(problem, problem.zeros()))

    def warn_if_unproven(self, problem: Problem, x: Tensor) -> None:
        self.inner.warn_if_unproven(linearised(problem, x), x)

    def start(self, problem: Problem, x: Tensor) -> State:
        return State(x, self.inner.start(linearised(problem, x), x))

    def forward(self, state: State, problem: Problem) -> State:
        convex, inner_state = linearised(problem, state.x), state.inner
        for _ in range(self.inner_steps):
            inner_state = self.inner(inner_state, convex)
        return State(inner_state.x, inner_state)

    def iterate(self, state: State, problem: Problem) -> Iterate:
        iterate = self.inner.iterate(state.inner, linearised(problem, state.x))
        return with_joint_memory(problem, iterate)


def with_joint_memory(problem: Problem, iterate: Iterate) -> Iterate:
    """Supply the normal to C that the certificate needs, where only the linearised prox has a closed form."""
    x = iterate.x
    needed = problem.new_memory(x) is not None
    if not needed or iterate.memory is not None:
        return iterate if needed else iterate._replace(memory=None)
    convex, step = linearised(problem, x), 1 / problem.lipschitz(x)
    assert convex.penalty is not None and convex.C is not None
    gradient = problem.gradient(x) if iterate.multiplier is None else problem.A.rmatvec(iterate.multiplier)
    free = convex.penalty.prox(x - column(step, x) * gradient, step)
    return iterate._replace(memory=(free - convex.C.project(free)) / column(step, x))
