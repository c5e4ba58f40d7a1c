"""Newton steps in batched torch operations, for dense problems that the CPU kernels do not take."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...batched import Rows, state_rows
from ...layers.second_order import newton_setup
from ...layers.second_order.newton import Newton, State
from ...limits import NEWTON_BYTES, NEWTON_SIDE
from ...problem import Iterate, Problem, certify_pair, form_of
from ...tensors import norm, precision, real_rows, rows_like
from ..loop.driver import Options
from ..solution import Outcome, Status, merge
from .base import Method, Start, measurements, needs_a_layer
from .continuation import approach, critical_weight
from .warm_up import warm_up

_WARM_SIGMA = 100.0  # the least first σ from a given x
_SIGMA_REACH = 0.1  # and otherwise the first threshold σγ, against the size of its entries
_SIGMA_RHO = 30.0  # the first σ after a warm-up, times its ρ
_FIRST_LEVEL, _FAR_BELOW = 0.01, 0.01  # a γ far below that share of γ_max is approached from it in stages
_FIRST_STEPS, _MOST_STEPS = 2, 200
_VECTORS = 70  # of a sample's size that a step holds at once, the line search's included
_CPU_SYSTEM_BYTES = 1 << 25  # on a CPU, larger pools gain nothing and miss the cache


class _Pool(NamedTuple):
    """Samples that step together. `widest` is their largest support, and `done` counts their Newton steps."""

    rows: Tensor
    problem: Problem
    state: State
    spent: Tensor
    widest: int
    done: int

    def part(self, rows: Rows) -> "_Pool":
        return _Pool(
            self.rows[rows], self.problem.rows(rows), state_rows(self.state, rows), self.spent[rows], *self[4:]
        )


class NewtonSteps(Method):
    """Splitting finds most of the support. Each check then narrows the systems to the widest support that is left.

    That changes the memory that a sample needs, so it regroups the samples at each check, which the driver does not.
    """

    title = "Newton"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        if reason := needs_a_layer(options) or newton_setup.declines(problem, start.x):
            return reason
        (m, n), x = problem.A.shape, start.x
        # It copies A a few times, and factorises a matrix as large as A's shorter side.
        too_large = min(m, n) > NEWTON_SIDE or _matrix_bytes(problem, x) > NEWTON_BYTES
        return "A is too large to factorise" if too_large else None

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        if not start.warm and problem.penalty is not None:
            level, weight = _FIRST_LEVEL * critical_weight(problem, start.x), problem.penalty.weight
            level = level * (weight < _FAR_BELOW * level)
            start = approach(problem, level, start, options, self._solve)
        return self._solve(problem, start, options)

    def _solve(self, problem: Problem, start: Start, options: Options) -> Outcome:
        x, pieces = start.x, []
        own = _matrix_bytes(problem, x) if problem.A.batch_shape else 0
        room = max(NEWTON_BYTES - (0 if own else _matrix_bytes(problem, x)), NEWTON_BYTES // 4)
        held = _VECTORS * sum(problem.A.shape) * x.element_size() + own
        size = max(1, 2 * room // (3 * held) // (4 if x.is_cpu else 1))
        rows = torch.arange(len(x), device=x.device)
        for first in range(0, len(x), size):
            chunk = slice(first, first + size)
            pools = [_begin(rows[chunk], problem.rows(chunk), start.rows(chunk))]
            while pools:
                pool = pools.pop()
                fitting = max(
                    1, (_CPU_SYSTEM_BYTES if x.is_cpu else room - min(size, len(x)) * held) // _system_bytes(pool)
                )
                if fitting < len(pool.rows):
                    pools += [pool.part(slice(at, at + fitting)) for at in range(0, len(pool.rows), fitting)]
                    continue
                finished, left = _advance(pool, options)
                pieces += finished
                pools += left
                options.observer.finished(sum(len(rows) for rows, _ in finished))
        return merge(pieces, len(x))


def _supports(problem: Problem, x: Tensor) -> Tensor:
    return form_of(problem, x).free(x).sum(-1)


def _begin(rows: Tensor, problem: Problem, start: Start) -> _Pool:
    x = start.x
    if start.warm:
        state = _resumed(problem, Newton().init(problem, x))
    else:
        setup, form = newton_setup.prepare(problem, x), newton_setup.real_form_of(problem, x)
        found = warm_up(form, newton_setup.matrix_of(problem, setup), real_rows(measurements(problem, x)), setup)
        state = Newton().resume(form, setup, rows_like(found.x, x), found.dual, found.level, _SIGMA_RHO / found.rho)
    return _Pool(rows, problem, state, start.spent, int(_supports(problem, state.x).max()), 0)


def _resumed(problem: Problem, state: State) -> State:
    """A given x may suit a larger weight. Its residual is shrunk until it is nearly dual feasible, and σ follows γ."""
    form, x, setup = form_of(problem, state.x), state.x, state.setup
    slopes = form.slopes
    costs, gradient = slopes.costs(x), problem.A.rmatvec(rows_like(state.dual, x))
    free = form.free(x)
    correlation, slope = norm(gradient * free), norm(form.slope(x) * free)
    share = torch.where((slope > 0) & (slope < correlation), slope / correlation, 1)
    sizes = slopes.sizes(x) * setup.squares
    reach = (sizes.sum(-1, keepdim=True) / (costs.nan_to_num(0, 0) * (sizes > 0)).sum(-1, keepdim=True)).nan_to_num(
        0, 0
    )
    sigma = (_SIGMA_REACH * reach).clamp(_WARM_SIGMA, 1e-3 / precision(x))
    return state._replace(dual=state.dual * share, sigma=sigma)


def _width(pool: _Pool) -> int:
    """With room for the entries that arrive before the next check."""
    m, n = pool.problem.A.shape
    entries = min(n, pool.widest + max(8, pool.widest // 8), m if pool.widest < m else n)
    return entries * (1 + pool.state.x.is_complex())


def _advance(pool: _Pool, options: Options) -> tuple[list[tuple[Tensor, Outcome]], list[_Pool]]:
    """Take a few steps. Returns the samples that are finished, and those that are not."""
    layer, problem, state = Newton(), pool.problem, pool.state._replace(width=_width(pool))
    steps = min(max(_FIRST_STEPS + (pool.done > 0), pool.done // 2), options.max_iter - pool.done)
    for _ in range(steps):
        state = layer(state, problem)
    done, (x, certificate) = pool.done + steps, _best_certified(layer, state, problem)
    spent = (pool.spent + done).clamp(max=options.max_iter)
    outcome = Outcome.judged(Iterate(x), certificate, spent, options.tol, options.max_iter)
    if done >= _MOST_STEPS:
        return [(pool.rows, outcome)], []
    going = outcome.status == Status.STALLED
    count, widest = torch.stack([going.sum(), (_supports(problem, state.x) * going).max()]).tolist()
    pool = pool._replace(state=state, widest=widest, done=done)
    if count in (0, len(going)):
        return ([], [pool]) if count else ([(pool.rows, outcome)], [])
    staying, leaving = going.byte().argsort(descending=True, stable=True).split([count, len(going) - count])
    return [(pool.rows[leaving], outcome.rows(leaving))], [pool.part(staying)]


def _best_certified(layer: Newton, state: State, problem: Problem) -> tuple[Tensor, Sequence[Tensor]]:
    """The better of the state's x and its polished form, with the first four fields of its certificate."""
    if state.width > state.dual.shape[-1]:
        return state.x, layer.certify(state, problem)
    x, dual = layer.polished(state, problem)
    x, dual = torch.stack([x, state.x]), torch.stack([dual, rows_like(state.dual, state.x)])
    measures = torch.stack(certify_pair(problem, form_of(problem, state.x), x, dual, state.setup.norms)[:4])
    sharper = measures[3, 0] <= measures[3, 1]
    return torch.where(sharper.unsqueeze(-1), x[0], x[1]), torch.where(sharper, measures[:, 0], measures[:, 1]).unbind()


def _matrix_bytes(problem: Problem, x: Tensor) -> int:
    m, n = problem.A.shape
    return 4 * (m * n + min(m, n) ** 2) * x.element_size() * (1 + x.is_complex())


def _system_bytes(pool: _Pool) -> int:
    """For each sample."""
    width, state = _width(pool), pool.state
    m = state.dual.shape[-1]
    gathered = 0 if width <= m and state.setup.gram is not None else 3 * width * m
    return (3 * min(width, m) ** 2 + gathered) * state.dual.element_size()
