"""What the operators on images share."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..operators import Operator
from ..operators.functions import Function, linear_product
from ..storable import Arguments, arguments_of
from ..tensors import as_count, broadcast_shape


class ImageOperator(Operator):
    """An operator written on images. A subclass writes `measure` and `back_project`.

    Args:
        measured: the shape of what one channel becomes.
        dims: 3 if a channel is a volume.
    """

    sets = 1  # of coil maps, each with an image of its own
    actions = (*Operator.actions, "measure", "back_project")  # type: ignore[assignment]
    descriptions = (*Operator.descriptions, "normal")  # type: ignore[assignment]

    def __init__(self, shape: Sequence[int], measured: Sequence[int], dims: int = 2) -> None:
        shape = image_shape(shape, dims)
        super().__init__((*shape[:-dims], *measured), shape)
        self.dims = dims

    def measure(self, images: Tensor) -> Tensor:
        raise NotImplementedError

    def back_project(self, measurements: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def dtype(self) -> None:
        return None

    def matvec(self, x: Tensor) -> Tensor:
        if not x.numel():  # FFTs refuse an empty batch
            return x.new_zeros(*x.shape[:-1], self.shape[0])
        return self._product(self._measure_rows, self.rmatvec, x)

    def rmatvec(self, y: Tensor) -> Tensor:
        if not y.numel():
            return y.new_zeros(*y.shape[:-1], self.shape[1])
        return self._product(self._back_project_rows, self.matvec, y)

    def _measure_rows(self, x: Tensor) -> Tensor:
        return self.measure(x.unflatten(-1, self.input_shape)).flatten(-len(self.output_shape))

    def _back_project_rows(self, y: Tensor) -> Tensor:
        return self.back_project(y.unflatten(-1, self.output_shape)).flatten(-len(self.input_shape))

    def _product(self, apply: Function, adjoint: Function, x: Tensor) -> Tensor:
        trains = x.requires_grad and any(data.requires_grad for _, data, _ in self.own_data())
        return apply(x) if trains else linear_product(apply, adjoint, x)

    def normal(self, like: Tensor) -> Function:
        """The map AᴴA on flat rows of `like`'s dtype. Override it where the two products have a shorter form."""
        return lambda x: self.rmatvec(self.matvec(x))

    def check_batch(self, batch: tuple[int, ...], name: str) -> None:
        own, kind = self.batch_shape, type(self).__name__
        if len(own) < len(batch) and any(size == 1 < mine for size, mine in zip(batch[::-1], own[::-1], strict=False)):
            raise ValueError(
                f"{name} has batch shape {batch}, which would be crossed with {kind}'s {own}: "
                "give the operator's data a dimension for the channels too, as in coils[:, None], or build it with "
                "shape=(channels, height, width)"
            )
        if len(own) <= len(batch):
            return
        if math.prod(broadcast_shape(own, batch)) > max(math.prod(own), math.prod(batch)):
            raise ValueError(
                f"{name} has batch shape {batch}, which would be crossed with {kind}'s {own}: "
                "drop the axis of size 1 from the operator's data, as in mask[:, 0]"
            )
        if len(self.input_shape) > self.dims and self.sets == 1 and own[-1] == self.input_shape[0] > 1:
            raise ValueError(
                f"{kind} has data for each of {own[-1]} samples, and each would see all {own[-1]} channels of {name}: "
                f"to pair them with frames, use Film; to share {name}, give it a batch axis"
            )

    def arguments(self) -> Arguments:
        return arguments_of(self, shape=self.input_shape)


def image_shape(shape: Sequence[int], dims: int = 2) -> tuple[int, ...]:
    if not isinstance(shape, Sequence) or len(shape) not in (dims, dims + 1):
        sides = "depth, height, width" if dims == 3 else "height, width"
        raise ValueError(f"shape must be ({sides}) or (channels, {sides}), got {shape}")
    return tuple(as_count(size, "each size in shape", 1) for size in shape)


def on_parts(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A real linear function, applied to the real and the imaginary part if x has both."""
    return torch.complex(function(x.real), function(x.imag)) if x.is_complex() else function(x)
