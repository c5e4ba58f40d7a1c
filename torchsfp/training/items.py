"""How a batch of training items divides into a module's inputs and the target."""

import inspect
from collections.abc import Mapping, Sequence
from typing import NamedTuple, cast

from torch import Tensor, nn

from ..nets import Recoverer

# One input alone, `(*inputs, target)`, or a mapping of keyword inputs with perhaps a "target".
Batch = Tensor | Sequence[Tensor] | Mapping[str, Tensor]


class Items(NamedTuple):
    """A batch. The module is called as `module(*inputs, **named)`."""

    inputs: tuple[Tensor, ...]
    named: dict[str, Tensor]
    target: Tensor | None

    @property
    def first(self) -> Tensor | None:
        """The first input that is a tensor: b, for a network of ours."""
        return next((part for part in (*self.inputs, *self.named.values()) if isinstance(part, Tensor)), None)


def split_items(batch: Batch, net: nn.Module) -> Items:
    if isinstance(batch, Mapping):
        return Items((), {name: part for name, part in batch.items() if name != "target"}, batch.get("target"))
    if not isinstance(batch, list | tuple):
        return Items((cast(Tensor, batch),), {}, None)
    if len(batch) == 1:
        return Items(tuple(batch), {}, None)
    if len(batch) > 2 and _takes_no_second_input(net, batch[1]):
        return Items((batch[0],), {}, batch[1])
    return Items(tuple(batch[:-1]), {}, batch[-1])


def _takes_no_second_input(net: nn.Module, second: object) -> bool:
    """Then an item is a pair (b, x) followed by labels of the user's own, such as its index."""
    if isinstance(net, Recoverer):
        return isinstance(second, Tensor) and second.shape[1:] == net.A.input_shape
    try:
        inspect.signature(net.forward).bind_partial(None, second)
    except TypeError:
        return True
    return False
