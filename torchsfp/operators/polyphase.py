"""A convolution with a stride as one without: each phase of the signal becomes a channel on the coarse grid."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import pad


def split_phases(signal: Tensor, stride: Sequence[int]) -> Tensor:
    """`(..., channels, *grid)` as `(..., channels·phases, *grid/stride)`, with zeros to fill the last stride."""
    dims = len(stride)
    if all(step == 1 for step in stride):
        return signal
    ends = [side for axis in range(1, dims + 1) for side in (0, -signal.shape[-axis] % stride[-axis])]
    signal, first = pad(signal, ends), signal.ndim - dims
    for axis, step in enumerate(stride):
        signal = signal.unflatten(first + 2 * axis, (signal.shape[first + 2 * axis] // step, step))
    order = (*range(first), *range(first + 1, signal.ndim, 2), *range(first, signal.ndim, 2))
    return signal.permute(order).flatten(first - 1, first + dims - 1)


def merge_phases(phases: Tensor, stride: Sequence[int]) -> Tensor:
    """The inverse of `split_phases`, which keeps the zeros."""
    dims, first = len(stride), phases.ndim - len(stride)
    if all(step == 1 for step in stride):
        return phases
    channels = phases.shape[first - 1]
    for step in stride:
        channels //= step
    order = [*range(first), *(place for axis in range(first, first + dims) for place in (axis + dims, axis))]
    signal = phases.unflatten(first - 1, (channels, *stride)).permute(order)
    for axis in range(first, first + dims):
        signal = signal.flatten(axis, axis + 1)
    return signal
