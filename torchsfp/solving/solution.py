"""What a solve returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple, TypedDict, cast

import torch
from torch import Tensor

from ..batched import Rows, map_state, zip_states
from ..penalties import Penalty
from ..problem import Iterate
from ..tensors import like, precision


class Status(IntEnum):
    """Says why a sample stopped.

    `Solution.status` holds these as integers. Each has an `advice`, which puts it in words and says what may help.

    Attributes:
        CONVERGED: it passed the stopping test.
        MAX_ITER: it reached `max_iter` first.
        STALLED: it stopped improving at the dtype's precision, short of `tol`.
        DIVERGED: it grew without bound or became NaN, as from too long a step or a wrong adjoint.
        INFEASIBLE: no x in C has Ax in Q, and x is the closest compromise.
        INVALID: its data hold NaN or inf. Its x is NaN, and the other samples are unaffected.
        STOPPED: the callback stopped the solve.

    Example:
        >>> sfp.Status(1).name, sfp.Status(1).advice
        ('MAX_ITER', 'reached max_iter (raise max_iter or tol)')
    """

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
    Status.DIVERGED: "diverged (use a smaller step, and check A's adjoint and any prox of your own)",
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
    """The answer that `solve` returns, and for each sample how it was reached.

    Every tensor but x has the batch's shape.

    Attributes:
        x: the solution, `(*batch, *A.input_shape)`.
        converged: whether each sample passed the stopping test.
        status: why each sample stopped, a `Status` as an integer.
        iterations: how many each sample took.
        objective: f(x) + g(x), or what the method minimises if it says otherwise.
        residual: dist(Ax, Q).
        gap: the duality gap, which bounds the objective's excess over the optimum. NaN where there is none.
        optimality: the number that was compared with `tol`.
        method: the name of the method that ran.
        automatic: whether the method was chosen for you.
        remedy: what `summary` advises if the problem is too ill-conditioned.
        history: None, unless it was asked for. Its `objective` and `residual` are those at the start and after each
            iteration, `(iterations + 1, *batch)`.

    Example:
        >>> solution = sfp.solve(sfp.Problem(torch.eye(2), torch.tensor([3.0, 0.5]), penalty=sfp.L1(1.0)), sfp.FISTA())
        >>> solution
        Solution(x of shape (2,), FISTA: 1 of 1 converged)
        >>> solution.converged, solution.objective
        (tensor(True), tensor(2.6250))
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
    automatic: bool = False
    remedy: str = Penalty.remedy

    @property
    def converged(self) -> Tensor:
        return self.status == Status.CONVERGED

    def summary(self) -> str:
        """Says how the samples ended, with advice for those that did not converge.

        Returns:
            One line that names the method, and counts the samples of each status.
        """
        counts = self.status.flatten().bincount().tolist()
        parts = [f"{n} of {self.status.numel()} {self._advice(Status(code))}" for code, n in enumerate(counts) if n]
        return f"{self.method}: {'; '.join(parts) or 'no samples'}"

    def _advice(self, status: Status) -> str:
        """Only what could help this solve."""
        if status not in (Status.MAX_ITER, Status.STALLED, Status.DIVERGED):
            return status.advice
        named, single = not self.automatic, precision(self.x) > 1e-10
        if status == Status.DIVERGED:
            return status.advice if named else "diverged (check A's adjoint, and that the objective has a minimum)"
        reached = float(self.optimality[self.status == status].nan_to_num(math.inf, math.inf).max())
        cures = ["raise max_iter"] * (status == Status.MAX_ITER) + ["use float64"] * (
            single and status == Status.STALLED
        )
        cures += ["name no method"] * named + [f"accept tol={1.1 * reached:.1e}"] * (reached < 0.1)
        what = "reached max_iter" if status == Status.MAX_ITER else "stalled at the dtype's precision"
        return f"{what} ({', or '.join(cures) or f'the problem is too ill-conditioned: {self.remedy}'})"

    def __repr__(self) -> str:
        return f"Solution(x of shape {tuple(self.x.shape)}, {self.summary()})"


class PerSample(TypedDict):
    status: Tensor
    iterations: Tensor
    objective: Tensor
    residual: Tensor
    gap: Tensor
    optimality: Tensor


class Outcome(NamedTuple):
    """A method's result on a flat batch. `step` is the one that its fixed points belong to, if that matters."""

    iterate: Iterate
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

    def per_sample(self, batch: tuple[int, ...]) -> PerSample:
        """The fields that a `Solution` has for each sample, in the batch's shape."""
        return cast(PerSample, {name: getattr(self, name).reshape(batch) for name in self._fields[2:]})

    def rows(self, index: Rows) -> "Outcome":
        return map_state(lambda tensor: tensor[index], self)

    def all_converged(self) -> bool:
        return not self.status.any()

    def unfinished(self) -> Tensor:
        """The rows that another method might take further."""
        return ((self.status == Status.MAX_ITER) | (self.status == Status.STALLED)).nonzero().squeeze(-1)

    def improves_on(self, other: "Outcome") -> Tensor:
        """For each sample, whether this later outcome should replace the other."""
        ended = (self.status == Status.CONVERGED) | (self.status == Status.INFEASIBLE) | (self.status == Status.STOPPED)
        return ended | ~(other.optimality <= self.optimality.nan_to_num(math.inf))

    def updated(self, rows: Tensor, other: "Outcome", where: Tensor | None = None) -> "Outcome":
        """A copy with `other` in the given rows, or in those of them that `where` marks. It keeps what both have."""

        def combine(old: Tensor, new: Tensor) -> Tensor:
            if where is not None:
                new = torch.where(where.reshape(-1, *[1] * (new.ndim - 1)), new, old[rows])
            return old.index_copy(0, rows, new)

        return zip_states(combine, self, other)

    @classmethod
    def judged(
        cls, iterate: Iterate, measures: Sequence[Tensor], iterations: Tensor, tol: float, max_iter: int
    ) -> "Outcome":
        """The outcome of a method that ran to its own end, from the first four fields of its certificate."""
        objective, residual, gap, optimality = measures[:4]
        status = torch.where(iterations >= max_iter, Status.MAX_ITER, Status.STALLED)
        status = status.masked_fill(optimality <= tol, Status.CONVERGED).masked_fill(objective.isnan(), Status.DIVERGED)
        return cls(iterate, None, status, iterations, objective, residual, gap, optimality)

    def rounded(self, x: Tensor) -> "Outcome":
        """At x's precision."""
        return map_state(lambda part: like(part, x) if part.is_floating_point() or part.is_complex() else part, self)


def merge(pieces: list[tuple[Tensor, Outcome]], size: int) -> Outcome:
    """One outcome for `size` samples, from outcomes for the listed rows. Rows in no piece are marked invalid."""

    def combine(*parts: Tensor) -> Tensor:
        first = parts[0]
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
    outcome = zip_states(combine, *(piece for _, piece in pieces))
    if missing is not None:
        outcome.status[missing] = Status.INVALID
    return outcome
