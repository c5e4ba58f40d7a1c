"""The certificate at points chosen by hand, where its value has a closed form."""

import pytest
import torch

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, instance, randn
from torchsfp.problem import Iterate, certify, certify_pair, form_of


def row(*values):
    return torch.tensor([values], dtype=torch.float64)


def eye(n):
    return torch.eye(n, dtype=torch.float64)


@pytest.mark.parametrize(("x", "excess"), [((0, 2), 0), ((2, 1), 1), ((-2, 3), 3)])
def test_the_gap_of_basis_pursuit_at_the_optimal_multiplier_is_the_excess(x, excess):
    problem = sfp.Problem(row(1, 2), row(4), penalty=sfp.L1(), constrained=True)
    close(certify(problem, Iterate(row(*x), None, row(-0.5))).gap, excess)


def test_the_gap_in_a_box_that_leaves_out_zero():
    problem = sfp.Problem(eye(3), row(2.5, 9, -5), sfp.Box(1.0, 4.0), penalty=sfp.L1(0.5))
    best, x = row(2, 4, 1), row(2.1, 3.9, 1.1)
    close(certify(problem, Iterate(best)).gap, 0)
    excess = problem.objective(x) - problem.objective(best)
    assert excess <= certify(problem, Iterate(x)).gap <= 2 * excess


@pytest.mark.parametrize("C", [sfp.Simplex(0.5), sfp.L1Ball(0.0, 0.5)], ids=type)
def test_the_gap_under_a_limit_on_the_sum_is_frank_and_wolfe_s(C):
    A, b, _ = instance()
    problem = sfp.Problem(A, b, C)
    x = C.project(0.1 * randn(3, 20, seed=7))
    gradient = problem.gradient(x)
    steepest = (-gradient if isinstance(C, sfp.Simplex) else gradient.abs()).amax(-1)
    gap = certify(problem, Iterate(x)).gap
    close(gap, (gradient * x).sum(-1) + 0.5 * steepest)
    assert (gap >= problem.objective(x) - oracle.optimum(problem)[1]).all()


@pytest.mark.parametrize(("roundings", "passes"), [(10, True), (1e4, False)])
def test_a_fit_at_no_cost_is_optimal_only_if_it_is_exact_to_rounding(roundings, passes):
    b = row(1, 0)
    problem = sfp.Problem(eye(2), b, penalty=sfp.L1(1.0, entry_weights=row(0, 1)))
    x = b * (1 + roundings * torch.finfo(b.dtype).eps)
    assert bool(certify(problem, Iterate(x)).optimality < 1e-6) == passes


def test_an_inexact_prox_must_have_settled_even_where_the_penalty_is_idle():
    problem = sfp.Problem(eye(2), row(2, 2), sfp.HalfSpace([1.0, 1.0], 2.0), penalty=sfp.L1(0.0))
    x, normal = row(1, 1), row(1, 1)
    assert 0 <= certify(problem, Iterate(x, normal)).optimality < 1e-12
    close(certify(problem, Iterate(x, 0.9 * normal)).optimality, 0.1)


@pytest.mark.parametrize(("x", "stationary"), [((3.6, -4.8), True), ((3, -4), False), ((2.4, -3.2), False)])
def test_l1_minus_l2_is_judged_with_its_concave_term(x, stationary):
    problem, x = sfp.Problem(eye(2), row(4, -5), penalty=sfp.L1MinusL2(1.0)), row(*x)
    optimality = certify_pair(problem, form_of(problem, x), x, problem.residual(x), row(1, 1)).optimality
    assert optimality < 1e-12 if stationary else optimality > 0.01
