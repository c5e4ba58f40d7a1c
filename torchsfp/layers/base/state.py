"""The type of a layer's state."""

from typing import Protocol, TypeVar

from torch import Tensor


class LayerState(Protocol):
    """A named tuple with the estimate `x`. Each layer declares its own, as in `class FISTA(ProximalLayer[State])`."""

    @property
    def x(self) -> Tensor: ...


class SteppedState(LayerState, Protocol):
    """A state with a default step, and the iteration count."""

    @property
    def step(self) -> Tensor: ...

    @property
    def k(self) -> Tensor: ...


StateT = TypeVar("StateT", bound=LayerState)
