"""An operator on a sequence of frames, each measured in its own way."""

from typing import TypeVar

from torch import Tensor

from ..batched import Batched
from ..operators import Operator
from ..storable import Arguments
from ..tensors import as_count


class Film(Operator):
    """Makes a sequence of frames into one sample, so that a penalty can act along time.

        bₜ = Aₜxₜ, for each frame t

    The last axis of A's batch becomes the frames. Frame t meets A's mask, coils, trajectory or kernel number t, or the
    one that all frames share.

    Args:
        A: an operator on one frame, with data of batch shape `(..., frames)`.
        frames: how many there are. It is needed only if all of A's data is shared.

    Returns:
        Called on `(..., frames, *A.input_shape)`, it gives `(..., frames, *A.output_shape)`.

    Example:
        >>> masks = torch.stack([imaging.line_mask((8, 8), 2, seed=frame) for frame in range(5)])
        >>> imaging.Film(imaging.Fourier(masks)).input_shape
        (5, 8, 8)
    """

    def __init__(self, A: Operator, frames: int | None = None) -> None:
        if not isinstance(A, Operator):
            raise TypeError(f"A must be an operator, such as Fourier(masks); got {type(A).__name__}")
        own = A.batch_shape[-1] if A.batch_shape else None
        if own is None and frames is None:
            raise ValueError("A has no data for each frame, so Film needs frames")
        count = as_count(own if frames is None else frames, "frames", 1)
        if own not in (None, 1, count):
            raise ValueError(f"frames is {count}, but A has data for {own}")
        super().__init__((count, *A.output_shape), (count, *A.input_shape))
        self.frames, self.frame_bound, self.operator = count, A.frame_bound, _with_frames(A)

    def matvec(self, x: Tensor) -> Tensor:
        return self.operator.matvec(x.unflatten(-1, (self.frames, self.operator.shape[1]))).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.operator.rmatvec(y.unflatten(-1, (self.frames, self.operator.shape[0]))).flatten(-2)

    def arguments(self) -> Arguments:
        return {"A": self.operator, "frames": self.frames}


Piece = TypeVar("Piece", bound=Batched)


def _with_frames(piece: Piece) -> Piece:
    """A copy that shares the tensors, and counts their last batch axis as part of a sample."""
    twin = piece.replace(
        **{name: _with_frames(part) for name, part in piece.named_children() if isinstance(part, Batched)}
    )
    for name, tensor, dims in piece.own_data():
        if tensor.ndim > dims:
            twin._sample_dims[name] = dims + 1
    return twin
