"""The ordered list of methods. The first that does not decline runs, and passes what it leaves to the next."""

import functools
from dataclasses import replace

import torch
from torch import Tensor

from ..batched import map_state
from ..operators import Diagonal
from ..problem import Problem
from ..problem.form import is_orthant
from ..sets import Box, Intersection, LevelSet, NonNegative, Point, Simplex
from ..tensors import length, precision, widest
from .loop.driver import Options
from .loop.observer import Observer
from .methods.base import Method, Start, needs_a_layer
from .methods.block_descent import BlockDescent
from .methods.exact import Exact
from .methods.first_order import FirstOrder, choose_layer
from .methods.fourier_admm import FourierADMM
from .methods.greedy import Greedy
from .methods.joint import JointSupport
from .methods.least_squares import LeastSquares
from .methods.linear_feasibility import LinearFeasibility
from .methods.linear_program import LinearProgram
from .methods.multipliers import Multipliers
from .methods.newton import NewtonSteps
from .methods.nonconvex import NonConvex
from .methods.primal_dual import Splitting
from .methods.pursuit import Pursuit, WeightSearch
from .methods.row_scaling import RowScaling
from .methods.set_distance import SetDistance
from .methods.sorted_l1 import SortedL1
from .methods.trend import TrendFiltering
from .methods.written_out import WrittenOut
from .solution import Outcome, Status

METHODS: tuple[type[Method], ...] = (
    TrendFiltering,
    WrittenOut,
    LeastSquares,
    Greedy,
    Splitting,
    NonConvex,
    FourierADMM,
    Exact,
    Pursuit,
    WeightSearch,
    SortedL1,
    JointSupport,
    BlockDescent,
    SetDistance,
    LinearProgram,
    LinearFeasibility,
    RowScaling,
    NewtonSteps,
    Multipliers,
    FirstOrder,
)

_ROUNDING = 100  # an optimality of this many times the precision is as good as any method can reach


class Choice:
    """Solves flat problems that share their A, if it is shared. It serves one call of `solve` or `path`."""

    def __init__(self) -> None:
        self.methods = [kind(functools.partial(self.run, first=place + 1)) for place, kind in enumerate(METHODS)]
        self.used: set[Method] = set()
        self.handed_over = ""
        self._converged: Outcome | None = None  # to ask a device twice would cost a second wait

    @property
    def name(self) -> str:
        """The methods that ran."""
        ran = sorted(self.methods, key=lambda method: method.waits)
        names = [
            method.name for method in ran if method in self.used and method.name and not isinstance(method, NonConvex)
        ]
        tactics = [method.name for method in self.used if isinstance(method, NonConvex) and method.name]
        return " ".join([", then ".join(names), *tactics]) + self.handed_over

    def explain(self, problem: Problem, start: Start, options: Options) -> str:
        lines, verdict = [], "chosen"
        for method in self.methods:
            reason = method.declines(problem, start, options)
            title = (
                f"{method.title} ({type(choose_layer(problem)).__name__})"
                if isinstance(method, FirstOrder)
                else method.title
            )
            lines.append(f"{title}: {f'declines, since {reason}' if reason else verdict}")
            if not reason:
                problem = method.restated(problem, start)
                verdict = verdict if method.delegates else "takes any samples that are left"
        return "\n".join(lines)

    def _place(self, problem: Problem, start: Start, options: Options, first: int = 0) -> int:
        """That of the first method, from `first` on, that does not decline."""
        return next(p for p in range(first, len(METHODS)) if not self.methods[p].declines(problem, start, options))

    def chains(self, problem: Problem, start: Start, options: Options) -> bool:
        """Whether the chosen method can run a whole path in one call."""
        return isinstance(self.methods[self._place(problem, start, options)], Exact) and not problem.A.batch_shape

    def solve(self, problem: Problem, start: Start, options: Options) -> Outcome:
        """`run`, after which the CPU takes what a device has left, if it has other methods or more precision."""
        outcome = self.run(problem := with_plain_orthant(problem), start, options)
        if start.x.is_cpu or needs_a_layer(options) or outcome is self._converged:
            return outcome
        if not len(rows := outcome.unfinished()):
            return outcome
        if not (writer := WrittenOut(self.run)).declines(problem, start, options):
            problem = writer.restated(problem, start)  # an operator's code may not run on the CPU, but its matrix can
        if not problem.A.is_matrix:
            return outcome
        own_code = any(
            not type(piece).__module__.startswith("torchsfp.") or isinstance(piece, LevelSet)
            for piece in problem.pieces()
        )
        if own_code:  # which may hold tensors that cannot be moved
            return outcome
        host, first = Choice(), map_state(Tensor.cpu, Start.at(start.x[rows], warm=start.warm))
        part, quiet = (
            problem.rows(rows).map_data(lambda data, _: data.cpu()),
            replace(options, observer=Observer(first.x)),
        )
        chosen = host.methods[host._place(part, first, quiet)]
        if type(chosen) in map(type, self.used) and not chosen.delegates and widest(start.x) == widest(first.x):
            return outcome
        found = map_state(lambda tensor: tensor.to(start.x.device), host.run(part, first, quiet))
        self.handed_over = f", then {host.name} on the CPU"
        spent = (found.iterations + outcome.iterations[rows]).clamp(max=options.max_iter)
        return outcome.updated(rows, found._replace(iterations=spent), found.improves_on(outcome.rows(rows)))

    def run(self, problem: Problem, start: Start, options: Options, first: int = 0) -> Outcome:
        """Solve with the methods from place `first` on."""
        place = self._place(problem, start, options, first)
        method = self.methods[place]
        self.used.add(method)
        outcome = method.run(problem, start, options)
        if not options.tol or options.observer.stopped:
            return outcome
        if outcome.all_converged():
            self._converged = outcome
            return outcome
        if problem.constrained:
            outcome = _flag_infeasible(problem, outcome, options)
        if not method.passes_on:
            return outcome
        at_rounding = outcome.optimality <= _ROUNDING * precision(start.x)
        rows = ((outcome.status == Status.STALLED) & ~at_rounding).nonzero().squeeze(-1)
        if not len(rows):
            return outcome
        left = outcome.rows(rows)
        onward = Start(left.iterate.x, start.warm or bool((left.iterations > start.spent[rows]).any()), left.iterations)
        with options.observer.stage(rows):
            found = self.run(problem.rows(rows), onward, options, place + 1)
        outcome = outcome.updated(rows, found, found.improves_on(left))
        return outcome._replace(iterations=outcome.iterations.index_copy(0, rows, found.iterations))


def with_plain_orthant(problem: Problem) -> Problem:
    """A penalty's closed prox and dual norm know x ≥ 0 as `NonNegative`, and `Box(0)` must take the same path."""
    C, penalty = problem.C, problem.penalty
    matters = type(C) is Box and penalty is not None and (problem.constrained or not penalty.has_closed_prox(C))
    return problem.replace(C=NonNegative()) if matters and isinstance(C, Box) and is_orthant(C.bounds()) else problem


def _flag_infeasible(problem: Problem, outcome: Outcome, options: Options) -> Outcome:
    """Where the constrained form did not converge, find out whether any x in C has Ax in Q at all."""
    rows = outcome.unfinished()
    if not len(rows):
        return outcome
    part, x = problem.rows(rows), outcome.iterate.x[rows]
    ball, point = part.Q.ball(), part.Q.point()
    sets = part.replace(penalty=None, constrained=False, Q=part.Q if ball is None else Point(ball[0]))
    entries = getattr(part.penalty, "entry_weights", None)
    free = torch.ones_like(x[0]) if entries is None else entries.isfinite().to(x.dtype)
    if not free.all():  # an infinite weight holds its entry at zero
        if isinstance(part.C, Simplex):  # a hidden column could still take a share of the total
            sets = sets.replace(C=Intersection(part.C, Box(upper=free.masked_fill(free > 0, torch.inf))))
        else:
            sets = sets.replace(A=part.A @ Diagonal(free))
    nearest = Choice().run(sets, Start.at(x, warm=True), replace(options, observer=Observer(x)))
    x, apart = nearest.iterate.x * free, nearest.status == Status.INFEASIBLE
    if ball is not None or point is not None:  # least squares has found how near Ax can come
        closest = (2 * (nearest.objective - nearest.gap.nan_to_num(0))).relu().sqrt() - (0 if ball is None else ball[1])
        margin = max(options.tol, precision(x) ** 0.5) * length(sets.Q.project(part.A.matvec(x)))
        apart = (nearest.status == Status.CONVERGED) & (closest > margin)
    left = outcome.rows(rows)
    found = left._replace(
        iterate=left.iterate._replace(x=x),
        status=torch.full_like(left.status, Status.INFEASIBLE),
        objective=part.objective(x),
        residual=length(part.residual(x)),
    )
    return outcome.updated(rows, found, apart)
