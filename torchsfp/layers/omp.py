"""Orthogonal matching pursuit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import multiply
from ..problem import Certificate, Iterate, Problem, fixed_point
from ..sets import Sparse
from ..tensors import as_count, length, modulus, nonzero, norm, precision, ratio
from .base import Layer, counter


class State(NamedTuple):
    """The chosen columns, `members`, times the rows of `mixing`, are an orthonormal `basis` of their span.

    `outside` is the share of each column's squared norm that lies outside that span.
    """

    x: Tensor
    residual: Tensor
    basis: Tensor
    members: Tensor
    mixing: Tensor
    outside: Tensor
    norms: Tensor
    k: Tensor


class OMP(Layer[State]):
    """Orthogonal matching pursuit, which builds the support greedily, one column in each iteration.

    It adds the column that best matches the residual, and then fits b on all the chosen ones by least squares. It
    starts from zero, and rests once it has `sparsity` columns. Columns are compared at unit length, by estimate for an
    operator. It keeps `sparsity` vectors of b's size for each sample, and needs plain measurements b and no penalty.

    Args:
        sparsity: the most columns to choose.
        forward_selection: add the column that lowers the residual most instead, at the cost of one more product.

    Returns:
        A layer for `solve` or `Unrolled`. Called as `(state, problem)`, it gives the next state.

    References:
        Pati et al. (1993).

    Example:
        >>> problem = sfp.Problem(torch.eye(3), torch.tensor([1.0, 3.0, 2.0]))
        >>> sfp.Unrolled(sfp.OMP(2), depth=2)(problem, all_layers=True)
        tensor([[0., 3., 0.],
                [0., 3., 2.]])
    """

    takes_penalty = False
    in_place = False  # for a run on a CPU that keeps no state but the last, and so may overwrite and read it

    def __init__(self, sparsity: int, *, forward_selection: bool = False) -> None:
        super().__init__()
        self.sparsity, self.forward_selection = as_count(sparsity, "sparsity"), forward_selection

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if not problem.least_squares:
            self.refuse(f"Q = {type(problem.Q).__name__}", "a plain b, or IHT")
        limit = self.sparsity if problem.C is None else problem.C.sparsity()
        if limit is None or limit < self.sparsity:
            self.refuse(f"C = {problem.C}", "it with no C, or IHT")

    def start(self, problem: Problem, x: Tensor) -> State:
        (m, n), norms = problem.A.shape, problem.A.column_norms(x).expand(x.shape)
        x, most = torch.zeros_like(x), max(1, min(self.sparsity, m, n))
        basis, mixing = x.new_zeros(*x.shape[:-1], most, m), x.new_zeros(*x.shape[:-1], most, most)
        members, outside = torch.zeros_like(mixing[..., 0], dtype=torch.int64), (norms > 0).to(norms.dtype)
        return State(x, -problem.residual(x), basis, members, mixing, outside, nonzero(norms), counter(x))

    def forward(self, state: State, problem: Problem) -> State:
        x, residual, basis, members, mixing, outside, norms, k = state
        A, tiny = problem.A, 64 * precision(x)
        match = modulus(A.rmatvec(residual).detach()) / norms
        score = match / outside.clamp(min=tiny).sqrt() if self.forward_selection else match
        best = score.masked_fill_(outside <= tiny, 0).max(-1, keepdim=True).indices
        slot = torch.arange(basis.shape[-2], device=x.device) == k
        atom, mixture = A.matvec(torch.zeros_like(x).scatter(-1, best, 1)), slot.to(x.dtype)
        size = norm(atom)
        filled = slice(int(k) if self.in_place else None)
        for _ in range(2):  # one pass of Gram–Schmidt loses orthogonality, if it takes much away
            overlaps = multiply(atom.conj(), basis[..., filled, :].mT).conj()
            atom = atom - multiply(overlaps, basis[..., filled, :])
            mixture = mixture - multiply(overlaps, mixing[..., filled, :])
            if self.in_place and (norm(atom) > 0.7 * size).all():
                break
        fitted = norm(residual) <= tiny / 8 * norm(x * norms)
        useful = (norm(atom) > tiny * size) & ~fitted & (k < min(self.sparsity, basis.shape[-2]))
        scale = useful / nonzero(norm(atom))
        atom, mixture, members = atom * scale, mixture * scale, torch.where(slot, best, members)
        share = (atom.conj() * residual).sum(-1, keepdim=True)
        if self.forward_selection:
            outside = outside - (A.rmatvec(atom).detach().abs() / norms).square()
        place = k.clamp(max=basis.shape[-2] - 1).long().reshape(1)
        add = Tensor.index_add_ if self.in_place else Tensor.index_add
        basis, mixing = add(basis, -2, place, atom.unsqueeze(-2)), add(mixing, -2, place, mixture.unsqueeze(-2))
        x, outside = x.scatter_add(-1, members, share * mixture), outside.scatter(-1, best, 0)
        return State(x, residual - share * atom, basis, members, mixing, outside, norms, k + 1)

    def target(self, problem: Problem, x: Tensor) -> Problem:
        return problem.replace(C=Sparse(self.sparsity))

    def certify(self, state: State, problem: Problem) -> Certificate:
        return certify_fit(problem, state.x, self.sparsity, state.norms)

    def fixed_point(self, iterate: Iterate, problem: Problem, step: Tensor | None) -> Iterate:
        following = fixed_point(problem.replace(C=None), iterate).x
        return Iterate(following * (iterate.x != 0))


def certify_fit(problem: Problem, x: Tensor, sparsity: int, norms: Tensor) -> Certificate:
    """Whether x is the least-squares fit on its support and, if that has room, no other column would help."""
    image = problem.A.matvec(x)
    misfit = problem.excess(image)
    residual, chosen = length(misfit), x != 0
    counts = chosen | (chosen.sum(-1, keepdim=True) < sparsity)
    correlation = (problem.A.rmatvec(misfit).abs() * counts / nonzero(norms)).amax(-1)
    correlation = (correlation - 4 * precision(x) * length(x * norms)).relu()  # rounding x leaves that much
    optimality = ratio(correlation, residual).minimum(ratio(residual, length(image - misfit)))
    optimality, no_gap = optimality.maximum(precision(x) * chosen.any(-1)), torch.full_like(residual, math.nan)
    return Certificate(residual.square() / 2, residual, no_gap, optimality, torch.full_like(residual, math.inf))
