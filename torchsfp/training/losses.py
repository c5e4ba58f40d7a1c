"""What training lowers. Each loss gives two terms, which add up over batches, and makes one number of their sums."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..errors import warn
from ..tensors import power, precision
from .items import Items

LossFunction = Callable[[Tensor, Tensor], Tensor]


class Decibels:
    """The NMSE where items hold x, and otherwise the network's mean objective.

    A logarithm keeps the gradient useful while the error falls by many orders of magnitude.
    """

    name, unit = "db", " dB"

    def __init__(self, per_sample: bool | None) -> None:
        self.per_sample = per_sample

    def terms(self, net: nn.Module, items: Items, estimate: Tensor) -> Tensor:
        x = items.target
        if x is None:
            return self._objective(net, items, estimate)
        if not (isinstance(x, Tensor) and isinstance(estimate, Tensor)):
            raise TypeError("the default loss compares one tensor with another: pass loss= for any other output")
        if x.shape != estimate.shape:
            raise ValueError(
                f"items must be (b, x) with x of shape {tuple(estimate.shape[1:])}, got {tuple(x.shape[1:])}; "
                "for any other target, pass loss="
            )
        if estimate.is_complex() and not x.is_complex():
            warn("the output is complex but the target real, so its phase counts as error: for magnitudes, pass loss=")
        errors, sizes = (power(part).reshape(len(x), -1).sum(-1) for part in (estimate - x, x))
        if self.per_sample:
            floor = precision(errors) ** 2 * sizes.mean()
            return torch.stack([((errors + floor) / (sizes + floor)).log().mean().exp(), sizes.new_ones(())])
        return torch.stack([errors.sum(), sizes.sum()])

    def _objective(self, net: nn.Module, items: Items, estimate: Tensor) -> Tensor:
        objective = getattr(net, "objective", None)
        if objective is None:
            raise ValueError(
                f"{type(net).__name__} has no objective, so items must be (*inputs, target) or dicts with 'target'"
            )
        other = {"A": items.named["A"]} if "A" in items.named else {}
        values = objective(items.named.get("b", items.first), estimate, **other)
        return torch.stack([values.sum(), values.new_tensor(values.numel())])

    def value(self, terms: Tensor) -> Tensor:
        tiny = torch.finfo(terms.dtype).tiny
        return 10 * (terms[0].clamp(min=tiny).log10() - terms[1].clamp(min=tiny).log10())

    def tenfold(self, loss: float) -> float:
        return loss + 10


class Mean:
    """The mean of the user's `function(output, target)`, in which each batch counts by its size."""

    name, unit = "loss", ""

    def __init__(self, function: LossFunction) -> None:
        if not callable(function):
            raise TypeError(f"loss must be a function of (output, target), got {type(function).__name__}")
        self.function = function

    def terms(self, net: nn.Module, items: Items, estimate: Tensor) -> Tensor:
        if items.target is None:
            raise ValueError("loss needs a target, so items must be (*inputs, target) or dicts with 'target'")
        value = self.function(estimate, items.target)
        if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
            found = f"{value.dtype} of shape {tuple(value.shape)}" if isinstance(value, Tensor) else repr(value)
            raise ValueError(f"loss must return one real number as a tensor, got {found}")
        first, value = items.first, value.reshape(()).to(torch.promote_types(value.dtype, torch.float32))
        return (len(first) if first is not None and first.ndim else 1) * torch.stack([value, torch.ones_like(value)])

    def value(self, terms: Tensor) -> Tensor:
        return terms[0] / terms[1]

    def tenfold(self, loss: float) -> float:
        return loss + 9 * abs(loss)
