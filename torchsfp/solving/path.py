"""The regularisation path: one problem at many weights."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..errors import ConvergenceWarning, warn
from ..layers import Layer
from ..operators.adjoints import check_adjoints
from ..precision import full_precision
from ..problem import Iterate, Problem, gamma_max
from ..tensors import ArrayLike, as_count, like, non_negative, nonzero
from .choice import Choice, with_plain_orthant
from .loop import driver
from .loop.observer import Observer
from .methods.base import Start
from .solution import Outcome, Solution, merge
from .solve import check_arguments, default_tol, remedy_for, valid_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, repr=False, kw_only=True)
class Path(Solution):
    """The solutions of one problem at many weights, as `path` returns them.

    It is a `Solution` whose tensors have one more dimension in front, which runs along the weights.

    Attributes:
        weights: the penalty's weights, `(count, *batch)`, which is the shape of every tensor here but x.
        x: the solutions, `(count, *batch, *A.input_shape)`.
        status: why each sample stopped, a `Status` as an integer.
        iterations: how many each sample took.
        objective: f(x) + g(x), or what the method minimises if it says otherwise.
        residual: dist(Ax, Q).
        gap: the duality gap, which bounds the objective's excess over the optimum. NaN where there is none.
        optimality: the number that was compared with `tol`.
        method: the name of the method that ran.
        automatic: whether the method was chosen for you.
        remedy: what `summary` advises if the problem is too ill-conditioned.
        history: always None.

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([4.0, 2.0, 1.0]), penalty=sfp.L1())
        >>> result = sfp.path(problem, [3.0, 1.5, 0.5])
        >>> result.x.shape, result.x.count_nonzero(-1)
        (torch.Size([3, 3]), tensor([1, 2, 3]))
    """

    weights: Tensor

    def plot(self, sample: int = 0, axes: "Axes | None" = None) -> "Axes":
        """Draws each entry of one sample's x against the weight.

        It leaves out the entries that are always zero, and draws the moduli of complex ones.

        Args:
            sample: its position in the flattened batch.
            axes: the Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots()[1]
        weights = self.weights.reshape(len(self.weights), -1)
        x = self.x.reshape(*weights.shape, -1)[:, sample]
        x = x.abs() if x.is_complex() else x
        axes.semilogx(weights[:, sample].numpy(force=True), x[:, x.abs().amax(0) > 0].numpy(force=True), linewidth=1)
        axes.set(xlabel="weight γ", ylabel="entries of x")
        axes.invert_xaxis()
        return axes


@torch.no_grad()
def path(
    problem: Problem,
    weights: ArrayLike | None = None,
    method: Layer | None = None,
    *,
    count: int = 50,
    lowest: float = 0.01,
    tol: float | None = None,
    max_iter: int = 10_000,
) -> Path:
    """Solves a problem at many weights of its penalty, which gives the regularisation path.

    Each weight takes the place of the penalty's own, and each solve starts from the one before. The result has no
    gradient.

    Args:
        problem: one with a penalty, and not constrained.
        weights: `(count,)` or `(count, *batch)`, best in falling order. By default they fall geometrically from each
            sample's `gamma_max`.
        method: a layer, as for `solve`. By default it is chosen for you.
        count: the number of default weights.
        lowest: the last default weight, as a share of `gamma_max`.
        tol: for each solve, as for `solve`.
        max_iter: the most iterations of each solve.

    Returns:
        A `Path`, whose x is `(count, *batch, *A.input_shape)`.

    Example:
        >>> problem = sfp.Problem(torch.eye(2), torch.tensor([4.0, 1.5]), penalty=sfp.L1())
        >>> result = sfp.path(problem, count=3, lowest=0.25)
        >>> result.weights
        tensor([4., 2., 1.])
        >>> result.x
        tensor([[0.0000, 0.0000],
                [2.0000, 0.0000],
                [3.0000, 0.5000]])
    """
    check_arguments(problem, method, tol, max_iter)
    if problem.penalty is None or problem.constrained:
        raise ValueError("path needs a problem with a penalty, such as L1(), that is not constrained")
    check_adjoints(problem, problem.zeros())
    flat, start, batch = problem.map_data(lambda data, _: data.detach()).flattened()
    if weights is None:
        if not 0 < lowest <= 1:
            raise ValueError(f"lowest must lie between 0 and 1, got {lowest}")
        fall = lowest ** torch.linspace(0, 1, as_count(count, "count", 1), dtype=start.real.dtype, device=start.device)
        weights = fall.outer(nonzero(gamma_max(problem).flatten().nan_to_num())).reshape(count, *batch)
    weights = like(non_negative(weights, "weights"), start).to(start.device)
    if not weights.ndim or not len(weights) or weights.shape[1:] not in ((), batch):
        raise ValueError(f"weights must have shape (count,) or (count, *{batch}), got {tuple(weights.shape)}")
    weights = weights.reshape(len(weights), -1).expand(-1, len(start))
    valid = valid_rows(flat, start, False)
    if not len(valid):
        raise ValueError("path needs at least one sample whose data are finite")
    flat, x = flat.rows(valid), start[valid]
    options = driver.Options(default_tol(x) if tol is None else tol, max_iter, False, Observer(x))
    penalty = flat.penalty
    assert penalty is not None

    choice = Choice()
    if method is None:
        flat = with_plain_orthant(flat)
    else:
        flat = flat.prepared(x, accelerate=True)
        method.warn_if_unproven(flat, x)
    with full_precision(x):
        if method is None and len(x) == 1 and not flat.A.batch_shape:
            one = flat.map_data(lambda data, dims: data[0] if data.ndim > dims else data)
            stages = one.replace(penalty=one.penalty and one.penalty.with_weight(weights[:, valid[0]]))
            outcome = in_turn(stages, x.expand(len(weights), -1), choice, options)
            pieces = [(torch.arange(len(weights), device=x.device) * len(start) + valid, outcome)]
        else:
            problems = (flat.replace(penalty=penalty.with_weight(weight[valid])) for weight in weights)
            outcomes = _warm_started(problems, x, method or choice, options)
            pieces = [(position * len(start) + valid, outcome) for position, outcome in enumerate(outcomes)]

    shape = (len(weights), *batch)
    whole = merge(pieces, weights.numel())
    x, name = problem.unflatten(whole.iterate.x, shape), type(method).__name__ if method else choice.name
    result = Path(
        x,
        method=name,
        automatic=method is None,
        remedy=remedy_for(problem),
        weights=weights.reshape(shape),
        **whole.per_sample(shape),
    )
    if options.tol and not result.converged.all():
        warn(result.summary(), ConvergenceWarning)
    return result


def in_turn(stages: Problem, x: Tensor, choice: Choice, options: driver.Options) -> Outcome:
    """Solve the samples of a flat problem in their order, each from the answer before it, and the first from x."""
    start = Start.at(x, warm=True)._replace(chained=True)
    if choice.chains(stages, start, options):
        return _plain(choice.run(stages, start, options))
    places = torch.arange(len(x), device=x.device).split(1)
    outcomes = _warm_started(map(stages.rows, places), x[:1], choice, options)
    return merge(list(zip(places, outcomes, strict=True)), len(x))


def _warm_started(
    problems: Iterable[Problem], x: Tensor, solver: Layer | Choice, options: driver.Options
) -> Iterator[Outcome]:
    for problem in problems:
        if isinstance(solver, Layer):
            outcome = driver.run(solver, problem, x, options)
        else:
            outcome = solver.run(problem, Start.at(x, warm=True), options)
        x = outcome.iterate.x
        yield _plain(outcome)


def _plain(outcome: Outcome) -> Outcome:
    return outcome._replace(iterate=Iterate(outcome.iterate.x), step=None)
