"""What the kernels would do, with NUMBA_DISABLE_JIT=1. It must be set before Numba is imported, so this is a script."""

import scipy.sparse
import torch

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, instance, randn

A, b, _ = instance()
for options in (
    {"penalty": sfp.L1(0.05)},
    {"penalty": sfp.GroupL1(0.05, 4)},
    {"penalty": sfp.OSCAR(0.02, 0.002)},
    {"C": sfp.Simplex()},
    {"penalty": sfp.L1(), "constrained": True},
):
    best = oracle.optimum(sfp.Problem(A, b, **options))[1]
    for matrix in (A, scipy.sparse.csr_array(A.numpy())):
        solution = sfp.solve(sfp.Problem(matrix, b, **options))
        assert solution.converged.all(), solution
        close(solution.objective, best, 1e-5)

y, penalty = randn(40).cumsum(0), sfp.TrendFilter(2.0)
least = oracle.optimum(sfp.Problem(torch.eye(40).double(), y, penalty=penalty))[1]
close(sfp.solve(sfp.Problem(sfp.Identity(40), y, penalty=penalty)).objective, least[0], 1e-5)
assert sfp.solve(sfp.Problem(A, b, sfp.Sparse(3))).converged.all()
assert sfp.solve(sfp.Problem(A, b, penalty=sfp.L1MinusL2(0.05))).converged.all()
assert sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(0.05)), sfp.FISTA()).converged.all()
assert torch.autograd.gradcheck(
    lambda b: sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(0.2)), tol=1e-12).x, b[0].requires_grad_(), fast_mode=True
)
assert sfp.adjoint_error(sfp.imaging.Radon((16, 16), 8).double()) < 1e-6
