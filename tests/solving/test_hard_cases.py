"""Awkward data, for every solver and net."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsfp as sfp
from experiments.search import oracle
from experiments.search.awkward import MATRICES, awkward_matrix, check_convex
from experiments.search.campaign import check_any
from tests.catalogue import LAYERS, Example, difference, feasibility
from tests.helpers import close, instance, randn

pytestmark = pytest.mark.filterwarnings("ignore::torchsfp.ConvergenceWarning")
SOLVERS = LAYERS | {
    "automatic L1": Example(lambda: None),
    "automatic L1-L2": Example(lambda: None, difference),
    "automatic feasibility": Example(lambda: None, feasibility),
}
ANY_MATRIX = {name: example for name, example in SOLVERS.items() if example.matrix == "any"}
NETS = [getattr(sfp.nets, name) for name in sfp.nets.__all__ if name not in ("Recoverer", "ConvLISTA")]


def test_no_wrong_answer_is_marked_converged_and_most_are_finished():
    statuses = [check_convex(seed, max_iter=400).status for seed in range(30)]
    assert sum(status in (sfp.Status.CONVERGED, sfp.Status.INFEASIBLE) for status in statuses) >= 20


@pytest.mark.parametrize("example", ANY_MATRIX.values(), ids=ANY_MATRIX)
def test_degenerate_matrices(example):
    for kind in MATRICES:
        A = awkward_matrix(kind, np.random.default_rng(0))
        b = randn(2, len(A)) * torch.tensor([[1], [0]])
        problem = example.problem(A, b)
        solution = sfp.solve(problem, example.layer(), max_iter=100)
        assert solution.x.isfinite().all() and (solution.status != sfp.Status.DIVERGED).all(), kind
        assert solution.converged[1] and not solution.x[1].any(), kind
        if solution.converged[0]:
            assert problem.objective(solution.x)[0] <= problem.objective(problem.zeros())[0] + 1e-9, kind
            if problem.convex and type(problem) is sfp.Problem and type(problem.penalty) is sfp.L1:
                assert problem.objective(solution.x)[0] <= oracle.optimum(problem)[1][0] * (1 + 1e-5) + 1e-9, kind


@pytest.mark.parametrize("example", SOLVERS.values(), ids=SOLVERS)
def test_an_empty_batch(example):
    A, b = example.data()
    solution = sfp.solve(example.problem(A, b[:0]), example.layer())
    assert solution.x.shape == (0, 20) and solution.converged.shape == (0,)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", ["FISTA", "FBS", "ADMM", "DCA", "MineFukushima", "IHT", "VAMP", "automatic L1-L2"])
@settings(max_examples=4)
@given(gain=st.sampled_from([1e-8, 1e8]), size=st.sampled_from([1e-8, 1e8]))
def test_scaling_the_data_scales_the_answer(name, dtype, gain, size):
    example = SOLVERS[name]
    A, b = example.data(dtype, m=16)
    plain, scaled = example.problem(A, b), example.problem(gain * A, size * b)
    if plain.penalty is not None:
        scaled.penalty.weight *= gain * size
    solution = sfp.solve(scaled, example.layer())
    assert solution.converged.all()
    close(solution.x * gain / size, sfp.solve(plain, example.layer()).x, 1e-3)


@pytest.mark.parametrize("k", [0, 8, 99])
def test_extreme_sparsities(k):
    A, b, _ = instance(12, 8)
    expected = torch.linalg.lstsq(A, b.T).solution.T * (k > 0)
    for solution in (sfp.solve(sfp.Problem(A, b), sfp.IHT(k)), sfp.solve(sfp.Problem(A, b, sfp.Sparse(k)))):
        assert solution.converged.all()
        close(solution.x, expected, 1e-3)


@pytest.mark.parametrize("kind", NETS)
def test_nets_stay_finite_and_find_something(kind):
    for matrix in MATRICES:
        A = awkward_matrix(matrix, np.random.default_rng(0)).float()
        for gain in (1e-8, 1.0, 1e8):
            net, b = kind(gain * A, 4), randn(4, len(A)).float() * torch.tensor([[1e-8], [1], [1e8], [0]])
            x = net(b)
            assert x.isfinite().all() and not x[3].any(), (matrix, gain)
            if gain == 1 and A.any() and A.numel() > 1:  # a large b gives an estimate whose product points its way
                assert (x[2] @ A.T) @ b[2] > 0, matrix
        assert net(b[:0]).shape == (0, A.shape[1])


@pytest.mark.parametrize("seed", [0, 5, 10, 15, 20, 25, 35, 40, 45, 50, 55, 60])
def test_structured_problems_on_both_sides_of_the_size_limits(seed):
    assert check_any(seed).status in (sfp.Status.CONVERGED, sfp.Status.INFEASIBLE)
