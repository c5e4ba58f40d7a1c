"""A first-order layer, which takes any problem."""

from torch import Tensor

from ...layers import ADMM, FBS, FISTA, AcceleratedFBS, ExtendedCQ, Layer, ModifiedCQ, PlugAndPlay
from ...linalg import equalising_factors
from ...operators import Dense, Diagonal
from ...penalties import GroupL1
from ...penalties.l1 import Separable
from ...problem import Form, Problem, SplitProblem, describe
from ...sets import Box, LevelSet, Point, Set
from ..loop import driver
from ..loop.driver import Options
from ..solution import Outcome
from .base import Method, Solver, Start
from .continuation import approach, critical_weight

# Columns whose norms differ by more than this are scaled to one length. An operator's norms are only estimates.
_UNEVEN = {True: 4.0, False: 30.0}


class FirstOrder(Method):
    title = "first-order layer"
    passes_on = False

    def __init__(self, rest: Solver) -> None:
        super().__init__(rest)
        self.norm: Tensor | None = None

    def declines(self, problem: Problem, start: Start, options: Options) -> None:
        return None

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        scaled = _equilibrated(problem, start.x) if options.tol else None
        if scaled is None:
            shared = not problem.A.batch_shape
            problem = problem.replace(A=problem.A.replace(known_norm=self.norm)) if self.norm is not None else problem
            problem = problem.prepared(start.x, accelerate=True)
            self.norm = problem.A.known_norm if shared else None
            return self._iterate(problem, start, options)
        problem, units = scaled
        with options.observer.rescaled(units):
            outcome = self._iterate(
                problem.prepared(start.x, accelerate=True), start._replace(x=start.x / units), options
            )
        return outcome._replace(iterate=outcome.iterate._replace(x=outcome.iterate.x * units), step=None)

    def _iterate(self, problem: Problem, start: Start, options: Options) -> Outcome:
        layer, penalty = choose_layer(problem), problem.penalty
        layer.check(problem)
        self.name = type(layer).__name__

        def run(stage: Problem, start: Start, options: Options) -> Outcome:
            return driver.run(layer, stage, start.x, options, start.spent)

        if options.tol and not start.warm and problem.convex and not problem.constrained and penalty is not None:
            start = approach(problem, critical_weight(problem, start.x), start, options, run)
            self.name += " with continuation" * start.warm
        return run(problem, start, options)


def choose_layer(problem: Problem) -> Layer:
    if isinstance(problem, SplitProblem):
        return ExtendedCQ()
    if problem.constrained:
        return ADMM()
    if problem.penalty is None and any(isinstance(piece, LevelSet) for piece in problem.pieces()):
        return ModifiedCQ()
    if problem.penalty is not None and not problem.penalty.has_value:
        return PlugAndPlay() if isinstance(problem.Q, Point) else FBS()
    return FISTA() if problem.convex else AcceleratedFBS()


def _equilibrated(problem: Problem, x: Tensor) -> tuple[Problem, Tensor] | None:
    """The same problem in z, where x = units·z and the columns are about equally long; None if they already are.

    The units are powers of 2, so that bounds carry over exactly.
    """
    A, C = problem.A, problem.C
    scale_free = isinstance(C, Set) and C.sparsity() is not None and problem.penalty is None
    form = describe(problem.replace(C=None) if scale_free else problem, x)
    if not isinstance(form, Form) or form.bounds.has_sum or form.slopes.alpha is not None or A.frame_bound is not None:
        return None
    slopes, (lower, upper, *_) = form
    norms = A.column_norms(x) if slopes.ridge is None else A.column_norms(x).hypot(slopes.ridge.sqrt())
    norms = norms if slopes.groups is None else slopes.sizes(norms)
    factors = equalising_factors(norms, _UNEVEN[A.is_matrix])
    if (factors == 1).all():
        return None
    units, penalty = slopes.spread(factors, x.shape[-1]), problem.penalty
    entries = factors if slopes.entries is None else slopes.entries * factors
    if isinstance(penalty, GroupL1):
        penalty = penalty.replace(group_weights=entries)
    elif slopes.groups is not None:
        return None
    elif penalty is not None:
        penalty = Separable(slopes.weight, entries, (0 if slopes.ridge is None else slopes.ridge) * units.square())
    if C is not None and not scale_free and slopes.groups is None:
        C = Box(*(None if side is None else side / units for side in (lower, upper)))
    A = Dense(A.matrix * units.unsqueeze(-2)) if A.is_matrix and isinstance(A, Dense) else A @ Diagonal(units)
    return problem.replace(A=A, C=C, penalty=penalty), units
