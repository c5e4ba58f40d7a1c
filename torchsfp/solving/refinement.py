"""A sharper duality gap, for an x that may be better than its own residual can show."""

from torch import Tensor

from ..problem import Certificate, Form, Iterate, Problem, certify, describe
from .solution import Outcome, Status
from .support import SupportSystem

_MOST_STEPS = 100


def refined(problem: Problem, x: Tensor, plain: Certificate, steps: int = _MOST_STEPS) -> Certificate:
    """The certificate, with the dual point from a Newton step on x's support wherever that gives a smaller gap."""
    form = describe(problem, x) if problem.convex and problem.least_squares else None
    if not isinstance(form, Form) or (problem.penalty is None and not problem.A.is_matrix):
        return plain
    system = SupportSystem(problem, form, x, steps=min(steps, _MOST_STEPS))
    sharp = certify(problem, Iterate(x), refine=system.newton_step)
    return plain.sharpened(sharp.gap, sharp.optimality, sharp.gap.isfinite())


def recertified(problem: Problem, outcome: Outcome, tol: float) -> Outcome:
    """The outcome, with the unfinished samples judged again by `refined`."""
    if not (problem.convex and problem.least_squares) or not len(rows := outcome.unfinished()):
        return outcome
    part = outcome.rows(rows)
    plain = Certificate(part.objective, part.residual, part.gap, part.optimality, part.optimality)
    sharp = refined(problem.rows(rows), part.iterate.x, plain)
    status = part.status.masked_fill(sharp.optimality <= tol, Status.CONVERGED)
    return outcome.updated(rows, part._replace(status=status, gap=sharp.gap, optimality=sharp.optimality))
