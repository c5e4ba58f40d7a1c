"""An operator whose rows are split over the ranks of `torch.distributed`."""

import zlib
from collections.abc import Callable, Mapping
from typing import NoReturn, Self, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from ..batched import Batched
from ..linalg import linear_map
from ..tensors import has_values, real_rows, rows_like
from .base import Operator
from .convert import OperatorLike, as_operator

Value = TypeVar("Value")


class RowSharded(Operator):
    """An operator whose rows are split over the ranks of `torch.distributed`, for an A too large for one.

    Each rank holds some consecutive rows. Every rank holds all of b and x, and makes the same calls. Ax is one
    all-gather of m numbers a sample, and Aᴴy one all-reduce of n. Both leave the same numbers on every rank, so all
    take the same decisions. If every rank computes the same loss, each gets the gradient of one process: in full for
    what all hold, and for its own rows of A.

    Args:
        local_rows: this rank's rows, `(rows, n)`, as a dense or sparse matrix or any operator.
        group: the process group, by default the whole world. Rank 0 holds the first rows.

    Returns:
        Called on x `(..., n)`, it gives all of Ax `(..., m)` on every rank.

    Example:
        >>> torch.distributed.init_process_group("gloo", store=torch.distributed.HashStore(), rank=0, world_size=1)
        >>> sfp.RowSharded(torch.randn(5, 20)).shape
        (5, 20)
        >>> torch.distributed.destroy_process_group()
    """

    no_entries = "A's rows are on several ranks"
    is_collective = True

    def __init__(self, local_rows: OperatorLike, group: "dist.ProcessGroup | None" = None) -> None:
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError("RowSharded needs a process group: call torch.distributed.init_process_group first")
        ranks = _Ranks(group)
        try:
            local = as_operator(local_rows)
        except (TypeError, ValueError) as error:
            ranks.agree({}, str(error))
            raise
        data = [*local.buffers(), *local.parameters()]
        finite = all(part.detach().sum().isfinite() for part in data if has_values(part))  # a sum needs no copy
        own = {
            "the shape of x": local.input_shape,
            "A's dtype": (local.dtype, local.needs_complex),
            "whether A requires a gradient": local.trains,
        }
        ranks.agree(
            own, None if finite and not local.batch_shape else "its rows must be finite, and shared by the batch"
        )
        ranks.sizes = ranks.exchange(local.shape[0])
        super().__init__(sum(ranks.sizes), local.input_shape)
        self.local, self.ranks = local, ranks

    def check_batch(self, batch: tuple[int, ...], name: str) -> None:
        self.ranks.agree({f"the batch shape of {name}": batch})

    def matvec(self, x: Tensor) -> Tensor:
        ranks = self.ranks
        return linear_map(self.local.matvec(linear_map(x, Tensor.clone, ranks.sum)), ranks.gather, ranks.own)

    def rmatvec(self, y: Tensor) -> Tensor:
        ranks = self.ranks
        return linear_map(self.local.rmatvec(linear_map(y, ranks.own, ranks.gather)), ranks.sum, Tensor.clone)

    def estimate_columns(self, like: Tensor) -> Tensor:
        return self.ranks.sum(self.local.column_norms(like).square()).sqrt()

    def estimate_rows(self, like: Tensor) -> Tensor:
        return self.ranks.gather(self.local.row_norms(like))

    def mean_square_column(self, like: Tensor) -> Tensor:
        return linear_map(self.local.mean_square_column(like), self.ranks.sum, Tensor.clone)

    def entries(self, like: Tensor | None = None) -> NoReturn:
        raise ValueError(f"this needs A as one matrix, but {self.no_entries}")


def check_ranks_agree(A: Operator, parts: Mapping[str, object]) -> None:
    """If A is split over ranks, raise on all of them unless each has the same sets, penalties and settings."""
    for piece in A.pieces():
        if isinstance(piece, RowSharded):
            piece.ranks.agree({name: _summary(part) for name, part in parts.items()})


def _summary(part: object) -> object:
    if not isinstance(part, Batched):
        return part
    checksum = 0
    for piece in part.pieces():
        for _, data, _ in piece.own_data():
            values = data.float() if data.dtype == torch.bfloat16 else data  # which NumPy lacks
            checksum = zlib.crc32(values.numpy(force=True).tobytes(), checksum)
    return f"a {type(part).__name__} with the checksum {checksum:08x}"


class _Ranks:
    """The collectives of one group. `sizes` has each rank's number of rows, and `sent` counts the bytes handed over."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self.group, self.rank, self.count = group, dist.get_rank(group), dist.get_world_size(group)
        self.sizes: list[int] = []
        self.sent = 0

    def __deepcopy__(self, memo: dict) -> Self:
        return self

    def _call(self, collective: Callable, *arguments: object) -> None:
        try:
            collective(*arguments, group=self.group)
        except RuntimeError as error:
            raise RuntimeError(f"RowSharded: rank {self.rank} lost another rank, which has failed or left") from error

    def exchange(self, value: Value) -> list[Value]:
        values = [value] * self.count
        self._call(dist.all_gather_object, values, value)
        return values

    def agree(self, facts: dict[str, object], fault: str | None = None) -> None:
        """Raise on every rank, so that none is left waiting."""
        everyone = self.exchange((facts, fault))
        for rank, (theirs, their_fault) in enumerate(everyone):
            if their_fault:
                raise ValueError(f"RowSharded: on rank {rank}, {their_fault}")
            for (name, first), other in zip(everyone[0][0].items(), theirs.values(), strict=False):
                if first != other:
                    raise ValueError(
                        f"RowSharded: the ranks disagree on {name}: rank 0 has {first}, and rank {rank} has {other}"
                    )

    def own(self, y: Tensor) -> Tensor:
        return y.narrow(-1, sum(self.sizes[: self.rank]), self.sizes[self.rank]).clone()

    def sum(self, x: Tensor) -> Tensor:
        total = real_rows(x).clone(memory_format=torch.contiguous_format)
        self.sent += total.nbytes
        self._call(dist.all_reduce, total)
        return rows_like(total, x)

    def gather(self, y: Tensor) -> Tensor:
        """Shares are padded to one length, which gloo needs."""
        padded = real_rows(torch.nn.functional.pad(y, (0, max(self.sizes) - y.shape[-1]))).contiguous()
        parts = [torch.empty_like(padded) for _ in self.sizes]
        self.sent += padded.nbytes
        self._call(dist.all_gather, parts, padded)
        return torch.cat([rows_like(part, y)[..., :size] for part, size in zip(parts, self.sizes, strict=True)], -1)
