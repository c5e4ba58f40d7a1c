"""What earlier formats stored, in today's terms.

Network format 1 has no aim and no design. Format 2 has both. It also stores what follows from an A that requires a
gradient, since that A did not train. Before format 3, the columns of an A that trains had no fixed lengths, and the
matrices for a `Repeated` A covered all its measurement vectors at once.

The old names of modules and of learned parameters are in `torchsfp.renamed`, since layers cannot import `io`.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from ..operators.atoms import column_lengths

RENAMED_CLASSES = {"AnnealedFBS": "AnnealedADMM"}

_FOLLOWS_FROM_A = ("known_norm", "U", "values", "Vh", "spectrum")


def upgrade_recoverer(state: dict[str, Tensor], prefix: str, wanted: Collection[str], trains_A: bool) -> None:
    """Bring a network's part of a state dict up to date, in place. `wanted` are the network's own names."""
    names = [name.removeprefix(prefix) for name in state if name.startswith(prefix)]
    if not any(name.startswith("A.") for name in names):  # a part of a state, such as the layers alone
        return
    for code in ("aim_code", "design_code"):
        if code in wanted:
            state.setdefault(prefix + code, torch.zeros((), dtype=torch.int64))
    if "A.lengths" in wanted and "A.matrix" in names:
        state.setdefault(f"{prefix}A.lengths", column_lengths(state[f"{prefix}A.matrix"].detach()))
    for name in names if trains_A else ():
        part, last = name.partition(".")[0], name.rpartition(".")[2]
        if name not in wanted and (part in ("W", "dense") or (part == "A" and last in _FOLLOWS_FROM_A)):
            del state[prefix + name]


def covers_all_vectors(state: dict[str, Tensor], shape: tuple[int, int]) -> bool:
    """Whether a network's state has matrices for the whole of a `Repeated` A of this shape."""
    offset = state.get("stack.layers.0.offset")
    return "W.matrix" in state or "dense.matrix" in state or (offset is not None and offset.shape == shape)
