"""What a solve returns."""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..batched import Rows, map_state
from ..problem import Iterate


class Status(IntEnum):
    """Why a sample stopped."""

    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2
    DIVERGED = 3
    INFEASIBLE = 4
    INVALID = 5
    STOPPED = 6

    @property
    def advice(self) -> str:
        return _ADVICE[self]


_ADVICE = {
    Status.CONVERGED: "converged",
    Status.MAX_ITER: "reached max_iter (raise max_iter or tol)",
    Status.STALLED: "stalled at the dtype's precision (use float64, a larger tol or a larger step)",
    Status.DIVERGED: "diverged (use a smaller step, and check A's adjoint)",
    Status.INFEASIBLE: "infeasible: no x in C has Ax in Q, and x is the closest compromise",
    Status.INVALID: "had NaN or inf in their data",
    Status.STOPPED: "were stopped by the callback",
}


class History(NamedTuple):
    """The objective and dist(Ax, Q) at the start and after each iteration, `(iterations + 1, *batch)`."""

    objective: Tensor
    residual: Tensor


@dataclass(frozen=True)
class Solution:
    """The answer, and for each sample how it was reached.

    Attributes:
        status: a `Status`, as an integer.
        objective: f(x) + g(x), or what the method minimises if it says otherwise.
        residual: dist(Ax, Q).
        gap: the duality gap, which bounds the objective's excess over the optimum. NaN where there is none.
        optimality: the number that was compared with `tol`.
        method: the name of the method that ran.
    """

    x: Tensor
    status: Tensor
    iterations: Tensor
    objective: Tensor
    residual: Tensor
    gap: Tensor
    optimality: Tensor
    method: str
    history: History | None = None

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED

    def summary(self) -> str:
        """One line on how the samples ended, with advice for those that did not converge."""
        counts = self.status.flatten().bincount().tolist()
        parts = [f"{n} of {self.status.numel()} {Status(code).advice}" for code, n in enumerate(counts) if n]
        return f"{self.method}: {'; '.join(parts) or 'no samples'}"

    def __repr__(self) -> str:
        return f"Solution(x of shape {tuple(self.x.shape)}, {self.summary()})"


class Outcome(NamedTuple):
    """A method's result on a flat batch. `step` is the one that its fixed points belong to, if that matters."""

    iterate: Any
    step: Tensor | None
    status: Tensor
    iterations: Tensor
    objective: Tensor
    residual: Tensor
    gap: Tensor
    optimality: Tensor

    @classmethod
    def invalid(cls, x: Tensor) -> "Outcome":
        """An outcome in which nothing was solved."""
        blank = torch.full(x.shape[:1], math.nan, dtype=x.real.dtype, device=x.device)
        status = torch.full_like(blank, Status.INVALID, dtype=torch.int64)
        return cls(Iterate(torch.full_like(x, math.nan)), None, status, status * 0, blank, blank, blank, blank)

    def per_sample(self, batch: tuple[int, ...]) -> dict[str, Any]:
        """The fields that a `Solution` has for each sample, in the batch's shape."""
        return {name: getattr(self, name).reshape(batch) for name in self._fields[2:]}

    def rows(self, index: Rows) -> "Outcome":
        return map_state(lambda tensor: tensor[index], self)


def merge(pieces: list[tuple[Tensor, Outcome]], size: int) -> Outcome:
    """One outcome for `size` samples, from outcomes for the listed rows. Rows in no piece are marked invalid."""

    def combine(parts: list[Any]) -> Any:
        first = parts[0]
        if isinstance(first, tuple):
            return type(first)(*(combine(list(fields)) for fields in zip(*parts, strict=True)))
        if first is None:
            return None
        whole = first.new_empty(size, *first.shape[1:])
        if missing is not None:
            whole[missing] = math.nan if whole.is_floating_point() or whole.is_complex() else 0
        for (rows, _), part in zip(pieces, parts, strict=True):
            whole.index_copy_(0, rows, part)
        return whole

    covered = torch.cat([rows for rows, _ in pieces])
    if len(pieces) == 1 and len(covered) == size:
        return pieces[0][1]
    missing = None if len(covered) == size else covered.new_ones(size, dtype=torch.bool).index_fill(0, covered, False)
    outcome = combine([piece for _, piece in pieces])
    if missing is not None:
        outcome.status[missing] = Status.INVALID
    return outcome
