"""The interface of a method."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from ...batched import Rows
from ...portable import jit_is_off
from ...problem import Problem
from ..loop.driver import Options
from ..solution import Outcome


class Start(NamedTuple):
    """Where a flat batch starts, whether that is worth keeping, and the iterations that each sample has used.

    With `chained`, the rows are the points of one path, and each is best started from the answer before it.
    """

    x: Tensor
    warm: bool
    spent: Tensor
    chained: bool = False

    @classmethod
    def at(cls, x: Tensor, *, warm: bool) -> "Start":
        return cls(x, warm, torch.zeros(len(x), dtype=torch.int64, device=x.device))

    @classmethod
    def after(cls, outcome: Outcome) -> "Start":
        return cls(outcome.iterate.x, True, outcome.iterations)

    def rows(self, rows: Rows) -> "Start":
        return Start(self.x[rows], self.warm, self.spent[rows])


Solver = Callable[[Problem, Start, Options], Outcome]


class Method:
    """One way to solve flat problems. An instance serves one call, and may keep what it computes from a shared A.

    Args:
        rest: solves a problem with the methods that follow this one.

    Attributes:
        title: what `explain` calls it.
        name: what `Solution.method` calls its last run.
        passes_on: whether a later method may do better with samples that stall.
        delegates: whether it begins by calling the later methods.
        waits: above 0 if its own work comes only after theirs, and the higher the later.
    """

    title: ClassVar[str]
    passes_on: ClassVar[bool] = True
    delegates: ClassVar[bool] = False
    waits: ClassVar[int] = 0

    def __init__(self, rest: Solver) -> None:
        self.rest, self.name = rest, self.title

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        """Why the method cannot take the problem, or None if it can."""
        raise NotImplementedError

    def restated(self, problem: Problem, start: Start) -> Problem:
        """The problem as this method hands it to the later ones."""
        return problem

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        """Each sample's outcome."""
        raise NotImplementedError


def needs_a_layer(options: Options) -> str | None:
    if options.observer.needs_iterates:
        return "a history or a callback needs a layer's iterates"
    return None if options.tol and options.max_iter else "tol=0 or max_iter=0 asks for a layer's exact iterations"


def no_kernels(problem: Problem, x: Tensor) -> str | None:
    """Why the compiled CPU kernels cannot take the data."""
    return no_host_matrix(problem, x) or ("NUMBA_DISABLE_JIT is set" if jit_is_off() else None)


def no_host_matrix(problem: Problem, x: Tensor) -> str | None:
    """Why A is not a real matrix in the CPU's memory."""
    if not x.is_cpu:
        return f"the data are on {x.device.type}, not on the CPU"
    if x.is_complex():
        return "the data are complex"
    return None if problem.A.is_matrix else f"A is a {type(problem.A).__name__}, not a matrix"


def measurements(problem: Problem, x: Tensor) -> Tensor:
    """b for each sample, given that Q is a point."""
    b = problem.Q.point()
    assert b is not None
    return b.to(x.dtype).expand(len(x), problem.A.shape[0])
