"""Many measurement vectors with one support, by Newton steps on one variance for each row of X.

Since γ‖Xᵢ‖ is the least of ½(‖Xᵢ‖²/dᵢ + γ²dᵢ) over dᵢ ≥ 0, the group lasso's least value is that of the smooth and
convex φ(d) = ½⟨B, S⁻¹B⟩ + ½Σγᵢ²dᵢ, with S = I + A·diag(d)·Aᴴ (Steffens, Pesavento and Pfetsch, 2018). Then
X = diag(d)·AᴴS⁻¹B. The systems do not grow with the number of vectors.
"""

import torch
from torch import Tensor

from ...limits import DENSE_ENTRIES, JOINT_COLUMNS
from ...linalg import solve_positive
from ...operators import Repeated
from ...problem import Form, Iterate, Problem, certify, describe, form_of
from ...tensors import nonzero, power, precision, widest
from ..loop.driver import Options
from ..solution import Outcome, Status, merge
from .base import Method, Start, measurements, needs_a_layer

_FIRST_COLUMNS = 64  # of a working set
_MOST_ROUNDS, _MOST_STEPS, _STEPS_A_CHECK = 30, 120, 4


class JointSupport(Method):
    """An interior-point method on a working set of A's columns, in the widest precision that the device has."""

    title = "interior point on the rows' variances"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        return needs_a_layer(options) or declines_joint(problem, start.x)

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        A, x, pieces = problem.A, start.x.to(widest(start.x)), []
        assert isinstance(A, Repeated)
        matrix, problem = A.operator.entries(start.x).to(x.dtype), problem.at_precision(x)
        problem = problem.replace(A=Repeated(matrix, A.count))
        for rows in torch.arange(len(x), device=x.device).split(max(1, DENSE_ENTRIES // (16 * x.shape[-1] + 2**16))):
            pieces += _on_working_sets(problem.rows(rows), matrix, rows, x[rows], start.spent[rows], options)
        return merge(pieces, len(x)).rounded(start.x)


def declines_joint(problem: Problem, x: Tensor) -> str | None:
    A = problem.A
    if not isinstance(A, Repeated) or A.batch_shape or not problem.least_squares or problem.C is not None:
        return "it needs a shared Repeated A, a plain b and no C"
    form = describe(problem, x)
    groups = form.slopes.groups if isinstance(form, Form) and problem.convex and form.slopes.ridge is None else None
    if (
        not isinstance(form, Form)
        or groups is None
        or groups.labels is not None
        or groups.number != A.operator.shape[1]
    ):
        return "the penalty is not the sum of the norms of X's rows"
    if not ((costs := form.slopes.costs(x)) > 0).all() or costs.isinf().any():
        return "some row's weight is zero or infinite"
    return "A is too large" if A.operator.shape[0] * A.operator.shape[1] > DENSE_ENTRIES else A.declines_entries()


def _on_working_sets(
    problem: Problem, matrix: Tensor, rows: Tensor, x: Tensor, spent: Tensor, options: Options
) -> list[tuple[Tensor, Outcome]]:
    (m, n), pieces, width = matrix.shape, [], _FIRST_COLUMNS
    for count in range(1, _MOST_ROUNDS + 1):
        form = form_of(problem, x)
        costs, support = form.slopes.costs(x).expand(len(x), n), form.slopes.sizes(x) > 0
        scores = (form.slopes.sizes(problem.gradient(x)) / costs).masked_fill(support, torch.inf)
        width = min(n, JOINT_COLUMNS, max(width, 2 * int(support.sum(-1).max())))
        chosen = scores.topk(width, sorted=False).indices
        units = costs.gather(-1, chosen).unsqueeze(-1)
        part, steps = _interior_point((matrix.mT[chosen] / units).mT, measurements(problem, x).unflatten(-1, (m, -1)))
        places = chosen.unsqueeze(-1).expand(part.shape)
        x = torch.zeros_like(x).unflatten(-1, (n, -1)).scatter(-2, places, part / units).flatten(-2)
        spent = (spent + steps).clamp(max=options.max_iter)
        outcome = Outcome.judged(Iterate(x), certify(problem, Iterate(x)), spent, options.tol, options.max_iter)
        going = (outcome.status == Status.STALLED) & (count < _MOST_ROUNDS and width < min(n, JOINT_COLUMNS))
        leaving, staying = (~going).nonzero().squeeze(-1), going.nonzero().squeeze(-1)
        pieces.append((rows[leaving], outcome.rows(leaving)))
        options.observer.finished(len(leaving))
        if not len(staying):
            break
        rows, x, spent, problem, width = (
            rows[staying],
            x[staying],
            spent[staying],
            problem.rows(staying),
            width * 3 // 2,
        )
    return pieces


def _interior_point(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    """The X that minimises ½‖AX − B‖² + Σ‖Xᵢ‖ for each sample, and the steps that it took.

    It is dense, batched and not quadratic, so it shares no system with the interior-point method of `polyhedra`.
    """
    if A.shape[-2] > A.shape[-1]:
        basis, A = torch.linalg.qr(A)
        B = basis.mH @ B
    identity, count = torch.eye(A.shape[-2], dtype=A.dtype, device=A.device), A.shape[-1]

    def expanded(d: Tensor) -> tuple[Tensor, Tensor]:
        """AᴴS⁻¹B and AᴴS⁻¹A."""
        factor = torch.linalg.cholesky_ex(identity + (A * d.unsqueeze(-2)) @ A.mH)[0]
        whitened = torch.linalg.solve_triangular(factor, torch.cat([A, B], -1), upper=False)
        both = whitened[..., :count].mH @ whitened
        return both[..., count:], both[..., :count]

    # From so large a d, no row's correlation with the residual exceeds its weight by much.
    d = power(A.mH @ B).sum(-1).sqrt().amax(-1, keepdim=True) / nonzero(power(A).sum(-2))
    d, slack, steps = nonzero(d), torch.ones_like(d), torch.zeros(len(d), dtype=torch.int64, device=d.device)
    for step in range(_MOST_STEPS):
        U, kernel = expanded(d)
        gradient, products = (1 - power(U).sum(-1)) / 2, (d * slack).mean(-1, keepdim=True)
        miss = (gradient - slack).abs().amax(-1, keepdim=True)
        going = (products > 10 * precision(d) * d.mean(-1, keepdim=True)) | (miss > precision(d) ** 0.6)
        going = going & (slack.amin(-1, keepdim=True) < 0.49) | (step == 0) | (miss > 1e-3)  # X may be zero
        if step % _STEPS_A_CHECK == 0 and not going.any():
            break
        hessian = (kernel * (U @ U.mH).conj()).real
        hessian.diagonal(0, -2, -1).mul_(1 + 100 * precision(d)).add_(slack / d)
        descent, centring = solve_positive(hessian, torch.stack([-gradient, products / d]))
        # The less of a plain Newton step is possible, the nearer to the central path the step must keep.
        reach = _reach(d, slack, descent, -slack * (1 + descent / d))
        share = (1 - reach).square().maximum(0.1 * miss.clamp(max=1)).clamp(0.01, 0.5)
        move = descent + share * centring
        slack_move = share * products / d - slack * (1 + move / d)
        length = going * _reach(d, slack, move, slack_move) * (1 - 0.2 * share)
        d, slack, steps = d + length * move, slack + length * slack_move, steps + going.squeeze(-1)
    U, kernel = expanded(d)
    kept = d * kernel.diagonal(0, -2, -1).real > slack
    return (d * kept).unsqueeze(-1) * U, steps


def _reach(d: Tensor, slack: Tensor, move: Tensor, slack_move: Tensor) -> Tensor:
    """The longest step up to 1 that leaves both positive."""
    return 1 / torch.maximum(-move / d, -slack_move / slack).amax(-1, keepdim=True).clamp(min=1)
