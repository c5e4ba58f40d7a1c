"""Whether a checkpoint belongs to the network that it is to be loaded into."""

import torch
from torch import Tensor, nn

from ..operators import Operator
from ..operators.lanczos import random_direction

_PARTS = ("A", "penalty", "C")
_DERIVED = ("U", "Vh", "known_norm", "known_columns", "lengths")  # these may differ from machine to machine


@torch.no_grad()
def response(net: nn.Module) -> Tensor | None:
    """What a fixed A makes of a fixed vector. That tells operators apart even if they hold no tensors."""
    A = getattr(net, "A", None)
    if not isinstance(A, Operator) or any(parameter.requires_grad for parameter in A.parameters()):
        return None
    like = A.template()
    probe = random_direction(A.shape[1], like.new_empty(0, dtype=torch.float32)).to(like.dtype)
    return A.matvec(probe.expand(*A.batch_shape, -1)).cpu()


def check_same_problem(net: nn.Module, saved: dict[str, Tensor], saved_response: Tensor | None) -> None:
    """Raise if loading would replace what training does not change."""
    pairs = [("A", response(net), saved_response)]
    for name, tensor in net.named_buffers():
        part, *_ = path = name.split(".")
        chosen_by_fit = name == "penalty.weight" and not getattr(net, "weight_given", True)
        if part in _PARTS and path[-1] not in _DERIVED and not chosen_by_fit:
            pairs.append((part, tensor, saved.get(f"net.{name}")))
    for part, own, other in pairs:
        if own is not None and other is not None and not _alike(own.cpu(), other.cpu()):
            raise ValueError(f"the checkpoint is from a run with another {part}: delete it, or name another")


def _alike(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape or not (first.is_floating_point() or first.is_complex()):
        return torch.equal(first, second)
    first, second = (part.to_dense().to(torch.complex128) for part in (first, second))
    size = float(first.abs().nan_to_num(0, 0).max()) if first.numel() else 0.0
    return torch.allclose(first, second, rtol=0, atol=1e-4 * size)
