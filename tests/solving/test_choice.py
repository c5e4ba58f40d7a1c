"""Which method runs, and how samples pass between methods."""

import math

import pytest
import torch

import torchsfp as sfp
from experiments.common import Draw, success_rate
from tests.helpers import close, instance
from torchsfp.solving import choice
from torchsfp.solving.methods.exact import Exact


def chosen(problem, **options):
    return [line.partition(":")[0] for line in sfp.explain(problem, **options).splitlines() if line.endswith("chosen")]


def test_explain_lists_every_method_with_its_reason():
    A, b, _ = instance()
    lasso = sfp.Problem(A, b, penalty=sfp.L1(0.1))
    assert len(sfp.explain(lasso).splitlines()) == len(choice.METHODS)
    assert chosen(lasso) == ["active set"] and chosen(lasso, tol=0) == ["first-order layer (FISTA)"]
    complex_lasso = sfp.Problem(A * 1j, b, penalty=sfp.L1MinusL2(0.1))
    assert "active set: declines, since the data are complex" in sfp.explain(complex_lasso)
    assert chosen(complex_lasso) == ["from an L1 start", "Newton"] and chosen(complex_lasso, x0=A[0]) == ["Newton"]


def test_a_subclass_is_fast_only_if_it_describes_itself():
    class Described(sfp.Set):
        def project(self, x):
            return x.clamp(max=0.3)

        def bounds(self):
            return sfp.Bounds(upper=torch.tensor(0.3, dtype=torch.float64))

    class Changed(sfp.NonNegative):
        project = Described.project

    class Doubled(sfp.L1):
        def threshold(self, x, step):
            return 2 * super().threshold(x, step)

    A, b, _ = instance(m=30)
    expected = sfp.solve(sfp.Problem(A, b, sfp.Box(upper=0.3))).x
    for C, method in ((Described(), "active set"), (Changed(), "FISTA")):
        solution = sfp.solve(sfp.Problem(A, b, C), tol=1e-9)
        assert solution.method.startswith(method)
        close(solution.x, expected, 1e-6)
    assert Doubled(0.1).slopes(20) is None


def test_what_one_method_leaves_passes_to_the_next(monkeypatch):
    class GivesUp(Exact):
        def run(self, problem, start, options):
            outcome = super().run(problem, start, options)
            outcome.iterate.x[1] /= 2
            outcome.status[1], outcome.optimality[1] = sfp.Status.STALLED, 0.5
            return outcome

    problem = sfp.Problem(*instance()[:2], penalty=sfp.L1(0.05))
    expected = sfp.solve(problem)
    monkeypatch.setattr(choice, "METHODS", tuple(GivesUp if kind is Exact else kind for kind in choice.METHODS))
    solution = sfp.solve(problem)
    assert solution.method.endswith("then Newton")
    assert (solution.iterations > expected.iterations).tolist() == [False, True, False]
    close(solution.x, expected.x, 1e-5)


@pytest.mark.parametrize(
    "layer", [None, sfp.FISTA(), sfp.CQ(), sfp.ExtendedCQ()], ids=lambda layer: type(layer).__name__
)
def test_least_squares_converges_where_sets_would_be_infeasible(layer):
    A, b, _ = instance(m=30, noise=0.3)
    assert sfp.solve(sfp.Problem(A, b, sfp.NonNegative()), layer).converged.all()
    assert sfp.solve(sfp.multiple_sets(A, [(slice(9), b[:, :9]), (slice(9, 30), b[:, 9:], 2.0)]), layer).converged.all()
    with pytest.warns(sfp.ConvergenceWarning, match="infeasible"):
        sfp.solve(sfp.Problem(A, sfp.L2Ball(b, 0.01), sfp.NonNegative()), layer)


def test_advice_names_only_what_could_help():
    A, b, _ = instance()
    with pytest.warns(sfp.ConvergenceWarning, match="accept tol") as caught:
        sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(0.1)), tol=1e-20)
    assert "float64" not in str(caught[0].message) and "method" not in str(caught[0].message)
    with pytest.warns(sfp.ConvergenceWarning, match="use float64, or name no method"):
        sfp.solve(sfp.Problem(A.float(), b.float(), penalty=sfp.L1(0.1)), sfp.FISTA(), tol=1e-12)


@pytest.mark.parametrize("Q", [sfp.Point, lambda b: sfp.L2Ball(b, 0.1)], ids=["point", "ball"])
def test_admm_rests_at_a_solution(Q):
    A, b, _ = instance()
    problem = sfp.Problem(A, Q(b), penalty=sfp.L1(0.1))
    x = sfp.solve(problem, tol=1e-12).x
    close(sfp.solve(problem, sfp.ADMM(), x0=x, tol=0, max_iter=3).x, x, 1e-7)


def test_a_history_is_in_the_user_s_units():
    A, b, _ = instance()
    problem = sfp.Problem(A * torch.logspace(-2, 2, 20), b, penalty=sfp.L1(0.05))
    solution = sfp.solve(problem, history=True)
    close(solution.history.objective[-1], problem.objective(solution.x))


def test_l1_minus_l2_s_extra_attempts_do_not_depend_on_how_a_is_held():
    draw = Draw(3)
    A, x = draw.cosines(40, 400, 10), draw.sparse(12, 400, 11, 20)
    functions = sfp.LinearOperator(lambda x: x @ A.T, lambda y: y @ A, A.shape, dtype=A.dtype)

    def rate(given, **options):
        return success_rate(sfp.solve(sfp.Problem(given, x @ A.T, penalty=sfp.L1MinusL2(1e-7)), **options).x, x, 1e-3)

    shared = rate(A)
    assert rate(A, x0=sfp.solve(sfp.Problem(A, x @ A.T, penalty=sfp.L1(1e-7))).x) < shared
    assert all(math.isclose(rate(given), shared, abs_tol=10) for given in (A.expand(12, -1, -1), functions))


@pytest.mark.parametrize("penalty", [sfp.L1(1e-7), sfp.L1MinusL2(1e-7)], ids=str)
def test_newton_reaches_a_tiny_weight(penalty):
    A, b, x = instance(30, 60, noise=0, dtype=torch.complex128)
    solution = sfp.solve(sfp.Problem(A, b, penalty=penalty))
    assert solution.method.startswith("Newton") and "then" not in solution.method
    close(solution.x, x, 1e-5)
