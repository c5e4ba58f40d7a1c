"""What counts as a layer's solution."""

from typing import Any, Generic

from torch import Tensor

from ...problem import Certificate, Iterate, Problem, certify, fixed_point
from ...tensors import length
from .state import StateT


class Judged(Generic[StateT]):
    """The defaults suit any layer that solves the problem as stated."""

    @property
    def solves_as_stated(self) -> bool:
        """Whether the layer keeps the defaults below, so that any judge of the problem can judge its x."""
        return all(getattr(type(self), name) is getattr(Judged, name) for name in ("target", "certify", "fixed_point"))

    def target(self, problem: Problem, x: Tensor) -> Problem:
        """The problem whose solutions are the layer's fixed points, near x."""
        return problem

    def iterate(self, state: StateT, problem: Problem) -> Any:
        """The unknowns in a state, as a named tuple of per-sample tensors with x first."""
        return Iterate(state.x, getattr(state, "memory", None))

    def position(self, state: StateT) -> Tensor:
        """What must stop moving for the iteration to count as stalled."""
        return state.x

    def prox_step(self, state: StateT) -> Tensor | None:
        """The step that the layer's fixed points belong to, if it is not 1/L."""
        return None

    def measure(self, problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
        """What the layer minimises, and dist(Ax, Q)."""
        return self.target(problem, x).objective(x), length(problem.residual(x))

    def certify(self, state: StateT, problem: Problem) -> Certificate:
        return certify(self.target(problem, state.x), self.iterate(state, problem), self.prox_step(state))

    def fixed_point(self, iterate: Any, problem: Problem, step: Tensor | None) -> Any:
        """A map that leaves solutions in place, for implicit gradients."""
        return fixed_point(self.target(problem, iterate.x), iterate, step)
