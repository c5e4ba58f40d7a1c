"""Least squares with at most k non-zeros, by greedy choice of columns."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...layers import OMP
from ...layers.omp import certify_fit
from ...limits import DENSE_ENTRIES, GREEDY_BYTES
from ...operators import Dense, Operator
from ...operators.base import PROBES
from ...operators.coherence import is_mostly_incoherent
from ...penalties import L1
from ...problem import Iterate, Problem, form_of
from ...sets import Set
from ...tensors import largest, length, nonzero, norm
from ..loop.driver import Options
from ..loop.observer import Observer
from ..solution import Outcome
from ..support import SupportSystem
from .base import Method, Start, measurements, needs_a_layer, no_kernels
from .continuation import critical_weight, rough
from .exact import gram_pays

_L1_LEVEL = 0.002  # of γ_max
_CLEAR = 5.0  # a support whose weakest column explains this many times more than any other would is not improved on


class Greedy(Method):
    """The best of orthogonal matching pursuit and forward selection and, in the CPU kernel, of a pruned longer run.

    On an incoherent matrix or an operator, where compressed sensing may apply, it tries the lasso's support too.
    """

    title = "greedy selection"

    def declines(self, problem: Problem, start: Start, options: Options) -> str | None:
        k = problem.C.sparsity() if isinstance(problem.C, Set) else None
        if k is None or problem.penalty is not None or not problem.least_squares:
            return "it needs C = Sparse(k), a plain b and no penalty"
        if start.warm:
            return "it cannot use a start"
        if _state_bytes(problem, start.x, k) > GREEDY_BYTES:
            return "k vectors of b's size would take too much memory"
        return needs_a_layer(options) or (
            "max_iter is below k" if options.max_iter < min(k, *problem.A.shape) else None
        )

    def run(self, problem: Problem, start: Start, options: Options) -> Outcome:
        assert problem.C is not None
        k = min(problem.C.sparsity() or 0, *problem.A.shape)
        readable = isinstance(problem.A, Dense) or math.prod(problem.A.shape) <= DENSE_ENTRIES
        if readable and not no_kernels(problem, start.x):
            x = _by_kernel(problem, start.x, k, options)
        else:
            problem = problem.replace(A=problem.A.replace(known_columns=_norms(problem.A, start.x)))
            x = _by_layers(problem, start.x, k)
            options.observer.finished(len(x))
        A, norms = problem.A, problem.A.column_norms(x)
        if 0 < k < A.shape[0] < A.shape[1] and (
            is_mostly_incoherent(A, norms) if isinstance(A, Dense) else not A.is_matrix
        ):
            x = self._or_from_l1(problem, x, k, norms, options)
        certificate = certify_fit(problem, x, k, norms)
        return Outcome.judged(Iterate(x), certificate, start.spent + k, options.tol, options.max_iter)

    def _or_from_l1(self, problem: Problem, x: Tensor, k: int, norms: Tensor, options: Options) -> Tensor:
        """The better of x and the fit on the lasso's k largest entries, which finds equal entries that greed misses."""
        miss, zeros = length(residual := problem.residual(x)), torch.zeros_like(x)
        weakest = (x.abs() * norms).masked_fill(x == 0, torch.inf).amin(-1)
        in_doubt = weakest < _CLEAR * (problem.A.rmatvec(residual).abs() / nonzero(norms)).amax(-1)
        rows = (in_doubt & (miss > options.tol * length(problem.residual(zeros)))).nonzero().squeeze(-1)
        if not len(rows):
            return x
        plain, norms, zeros = problem.replace(C=None).rows(rows), norms[rows] if norms.ndim > 1 else norms, zeros[rows]
        lasso = plain.replace(penalty=L1().replace(weight=x.real.new_ones(()), entry_weights=norms))
        lasso = lasso.replace(
            penalty=lasso.penalty and lasso.penalty.with_weight(_L1_LEVEL * critical_weight(lasso, zeros))
        )
        rough_x = self.rest(
            lasso, Start.at(zeros, warm=False), replace(rough(options), observer=Observer(zeros))
        ).iterate.x
        form = form_of(plain, x)
        fit = SupportSystem(plain, form, zeros, free=largest(rough_x.abs() * norms, k)).newton_step(
            plain.gradient(zeros)
        )
        return x.index_copy(
            0, rows, torch.where((length(plain.residual(fit)) < miss[rows]).unsqueeze(-1), fit, x[rows])
        )


def _norms(A: Operator, x: Tensor) -> Tensor:
    """Estimates that differ only by chance are evened out, since their errors would steer the choice."""
    norms = A.column_norms(x)
    if A.is_matrix:
        return norms
    mean = norms.square().mean(-1, keepdim=True)
    even = norms.square().var(-1, correction=0, keepdim=True) < 1.5 * (2 / PROBES) * mean.square()
    return torch.where(even & (norms > 0), mean.sqrt(), norms)


def _state_bytes(problem: Problem, x: Tensor, k: int) -> int:
    (m, n), k = problem.A.shape, min(k, *problem.A.shape)
    return (2 * k * (m + k) + 8 * n) * x.element_size()


def _by_kernel(problem: Problem, like: Tensor, k: int, options: Options) -> Tensor:
    from ...kernels import greedy
    from ...kernels.gram import gram_matrix

    matrix = problem.A.entries().double().contiguous()
    b, shared = measurements(problem, like).double(), matrix.ndim == 2
    use_gram = shared and gram_pays(problem.A, len(b)) and 20 * k * len(b) > matrix.shape[1]
    gram = gram_matrix(matrix.T.numpy()) if use_gram else np.empty((0, 0))
    x, stack = Dense(matrix).rmatvec(b).contiguous(), matrix[None] if shared else matrix
    squares, energy = torch.linalg.vector_norm(stack, dim=1).square(), torch.linalg.vector_norm(b, dim=1).square()
    greedy.choose(gram, stack.numpy(), squares.numpy(), energy.numpy(), x.numpy(), k, options.observer.finished)
    return x.to(like.dtype)


def _by_layers(problem: Problem, like: Tensor, k: int) -> Tensor:
    """Exactly k steps, with nothing to check, so the driver is not needed."""
    size, found = max(1, GREEDY_BYTES // max(1, _state_bytes(problem, like, k))), []
    problem = problem.prepared_copy()
    for first in range(0, len(like), size):
        part, ends = problem.rows(slice(first, first + size)), []
        for layer in (OMP(k), OMP(k, forward_selection=True))[: 1 + problem.A.is_matrix]:  # it needs exact norms
            layer.in_place, state = like.is_cpu, layer.init(part, like[first : first + size])
            for _ in range(k):
                state = layer(state, part)
            ends.append((state.x, norm(state.residual)))
        (matched, first_miss), (selected, second_miss) = ends[0], ends[-1]
        found.append(torch.where(second_miss < first_miss, selected, matched))
    return torch.cat(found)
