"""`solve`: check the problem, run a method on its valid samples, and report."""

import functools
import math

import torch
from torch import Tensor

from ..batched import Batched
from ..errors import ConvergenceWarning, warn
from ..layers import Layer
from ..operators import Dense, Operator
from ..operators.adjoints import check_adjoints
from ..penalties import Penalty
from ..precision import full_precision
from ..problem import Problem
from ..tensors import ArrayLike, as_count, is_readable, precision
from .choice import Choice, with_plain_orthant
from .gradient import differentiable, needs_gradient
from .loop.driver import Options, run
from .loop.observer import Callback, Observer
from .methods.base import Start
from .solution import History, Outcome, Solution, Status, merge


def solve(
    problem: Problem,
    method: Layer | None = None,
    *,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    history: bool = False,
    callback: Callback | None = None,
    progress: bool = False,
    compile: bool = False,
) -> Solution:
    """Solves every sample of a problem, and reports how near to optimal each answer is.

    `solution.x` is differentiable in any input that requires a gradient. A `ConvergenceWarning` says if some samples
    did not converge. For a problem that is not convex, converged means stationary, and not a global minimum.

    Args:
        problem: a `Problem`, of one sample or a batch.
        method: a layer, which runs exactly as written. By default a method is chosen to suit the problem and the
            device, and `solution.method` names it. `explain` gives the reasons.
        x0: the start, `(..., *A.input_shape)`, and zero by default.
        tol: the bound on the duality gap divided by the objective or, where there is no gap, on a relative fixed-point
            residual. 1e-6 in double precision and 1e-4 in single by default. With 0, exactly `max_iter` iterations run.
        max_iter: the most iterations.
        history: record the objective and the residual after each iteration.
        callback: called as `callback(iteration, x)` after each iteration. Returning True stops the solve.
        progress: show a progress bar.
        compile: fuse the layer with `torch.compile`.

    Returns:
        A `Solution`, with x `(*batch, *A.input_shape)` and each sample's status.

    Example:
        >>> A, x = torch.randn(30, 60), torch.zeros(60)
        >>> x[[7, 40]] = 1.0
        >>> solution = sfp.solve(sfp.Problem(A, A @ x, penalty=sfp.L1(1.0)))
        >>> solution.converged, (solution.x > 0.5).nonzero().flatten()
        (tensor(True), tensor([ 7, 40]))
    """
    check_arguments(problem, method, tol, max_iter)
    if tol != 0:
        check_adjoints(problem, problem.zeros())
    flat, start, batch = problem.flattened(x0)
    tol = default_tol(start) if tol is None else tol
    valid = valid_rows(flat, start, x0 is not None)
    followed = needs_gradient(flat, start)
    everything = len(valid) == len(start)
    part, x = (flat, start.detach()) if everything else (flat.rows(valid), start[valid].detach())

    def restore(rows: Tensor) -> Tensor:
        """Put rows for the valid samples back among the others, in the batch's shape."""
        if not everything:
            rows = rows.new_full((len(start), *rows.shape[1:]), math.nan).index_copy(0, valid, rows)
        return rows.reshape((*batch, *rows.shape[1:]))

    def natural(rows: Tensor) -> Tensor:
        return problem.unflatten(restore(rows), batch)

    def report(x: Tensor, outcome: Outcome, name: str, past: History | None) -> Solution:
        solution = Solution(
            x,
            method=name,
            history=past,
            automatic=method is None,
            remedy=remedy_for(problem),
            **outcome.per_sample(batch),
        )
        if not _as_expected(outcome, tol):
            warn(solution.summary(), ConvergenceWarning)
        return solution

    if not len(valid):
        outcome = Outcome.invalid(start)
        return report(problem.unflatten(outcome.iterate.x, batch), outcome, _name(method), None)

    with torch.no_grad(), full_precision(x):
        fixed = part.map_data(lambda data, _: data.detach())
        if method is not None:
            fixed = fixed.prepared(x, accelerate=True)
            method.warn_if_unproven(fixed, x)

        measure = functools.partial((Layer() if method is None else method).measure, fixed)
        watch = None if callback is None else lambda count, rows: callback(count, natural(rows))
        with Observer(x, measure=measure if history else None, callback=watch, progress=progress) as observer:
            options = Options(tol, max_iter, compile, observer)
            if method is None:
                choice = Choice()
                outcome, name = choice.solve(fixed, Start.at(x, warm=x0 is not None), options), choice.name
            else:
                outcome, name = run(method, fixed, x, options), _name(method)

    answer = outcome.iterate.x
    if followed:
        with full_precision(x):
            answer = differentiable(method, part, outcome)
    past = observer.history()
    past = None if past is None else History(*(restore(values.T).movedim(-1, 0) for values in past))
    return report(natural(answer), merge([(valid, outcome)], len(start)), name, past)


def explain(problem: Problem, *, x0: ArrayLike | None = None, tol: float | None = None) -> str:
    """Says which method `solve` would choose for a problem and why, without solving it.

    Args:
        problem: a `Problem`.
        x0: the start that `solve` would get, `(..., *A.input_shape)`.
        tol: the tolerance that it would get.

    Returns:
        A text that lists `solve`'s methods in order, and for each whether it is chosen or why it declines.

    Example:
        >>> problem = sfp.Problem(torch.randn(20, 40), torch.randn(20), penalty=sfp.L1(0.1))
        >>> [line for line in sfp.explain(problem).splitlines() if "chosen" in line]
        ['active set: chosen']
    """
    check_arguments(problem, None, tol, 1)
    flat, x, _ = problem.map_data(lambda data, _: data.detach()).flattened(x0)
    options, start = (
        Options(default_tol(x) if tol is None else tol, 10_000, False, Observer(x)),
        Start.at(x, warm=x0 is not None),
    )
    return Choice().explain(with_plain_orthant(flat), start, options)


def default_tol(x: Tensor) -> float:
    return 1e-6 if precision(x) < 1e-10 else 1e-4


def remedy_for(problem: Problem) -> str:
    return (Penalty if problem.penalty is None else problem.penalty).remedy


def _name(method: Layer | None) -> str:
    return "none" if method is None else type(method).__name__


def check_arguments(problem: Problem, method: Layer | None, tol: float | None, max_iter: int) -> None:
    as_count(max_iter, "max_iter")
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a Problem, such as Problem(A, b), got {type(problem).__name__}")
    if not isinstance(method, Layer | None):
        raise TypeError(f"method must be a layer, such as FISTA(), or None, got {method!r}")
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol must be non-negative, got {tol}")
    if method is not None:
        method.check(problem)
    problem.check_ranks(method=_name(method), tol=tol, max_iter=max_iter)
    for piece in problem.pieces():
        for name, data, _ in piece.own_data() if piece.non_negative_data else ():
            # Its constructor has checked it, so a device waits only for one that may have been trained since.
            may_have_changed = (data.is_cpu or data.requires_grad) and is_readable(data)
            if name in piece.non_negative_data and may_have_changed and (data < 0).any():
                raise ValueError(
                    f"{type(piece).__name__}'s {name} has become negative, {data.detach().min():g}: "
                    "train its logarithm instead, or clamp it after each step"
                )


def valid_rows(problem: Problem, x: Tensor, warm: bool) -> Tensor:
    """The samples of a flat problem whose data are finite. Bad data in a shared A raises."""
    size = len(x)
    valid = x.isfinite().all(-1) if warm else torch.ones(size, dtype=torch.bool, device=x.device)
    numbers = [
        (piece, name, data.detach(), dims)
        for piece in problem.pieces()
        for name, data, dims in piece.own_data()
        if data.is_floating_point() or data.is_complex()
    ]
    # Finite sums settle the usual case in one quick pass and one wait.
    tame = [data.clamp(-1, 1) if _may_be_infinite(piece, name) else data for piece, name, data, _ in numbers]
    if not size or sum((data.sum() for data in tame), x.sum() if warm else x.new_zeros(())).isfinite():
        return torch.arange(size, device=x.device)
    for piece, name, data, dims in numbers:
        good = ~data.isnan() if _may_be_infinite(piece, name) else data.isfinite()
        if data.ndim == dims and isinstance(piece, Operator) and not good.all():
            place = f" at {tuple((~good).nonzero()[0].tolist())}" if isinstance(piece, Dense) else ""
            raise ValueError(f"A holds NaN or inf{place}, but must be finite")
        valid = valid & (good.reshape(size, -1).all(-1) if data.ndim > dims else good.all())
    return valid.nonzero().squeeze(-1)


def _may_be_infinite(piece: Batched, name: str) -> bool:
    return piece.allows_infinity or name == "radius"


def _as_expected(outcome: Outcome, tol: float) -> bool:
    if outcome.all_converged():
        return True
    expected = (outcome.status == Status.CONVERGED) | (outcome.status == Status.STOPPED)
    return bool((expected | ((outcome.status == Status.MAX_ITER) & (tol == 0))).all())
