"""`solve` on a `ConvDictionary`, judged by CVXPY."""

import cvxpy as cp
import pytest
import torch

import torchsfp as sfp
from tests.helpers import close, randn
from tests.operators.test_conv_dictionary import every_case, naive

FOURIER = "ADMM in the Fourier domain"
FILTERS, B = randn(3, 1, 4), randn(3, 1, 16, seed=1)


@pytest.fixture(autouse=True)
def never_a_matrix(monkeypatch):
    monkeypatch.setattr(sfp.ConvDictionary, "entries", lambda *_: pytest.fail("it was written out"))


def optimum(matrix, b, penalty, constraints=lambda x: []):
    x = cp.Variable(matrix.shape[1], complex=matrix.is_complex())
    objective = cp.sum_squares(matrix.numpy() @ x - b.flatten().numpy()) / 2 + penalty(x)
    return cp.Problem(cp.Minimize(objective), constraints(x)).solve(cp.CLARABEL)


@every_case
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
def test_the_lasso_and_its_gap(case, dtype):
    filters = randn(*case[0], dtype=dtype)
    A = sfp.ConvDictionary(filters, *case[1:])
    b = randn(*A.output_shape, seed=1, dtype=dtype)
    best, problem = (
        optimum(naive(filters, *case[1:]), b, lambda x: cp.norm1(x) / 2),
        sfp.Problem(A, b, penalty=sfp.L1(0.5)),
    )
    solution = sfp.solve(problem)
    assert solution.method == FOURIER and solution.x.shape == A.input_shape
    assert solution.objective.item() == pytest.approx(best, rel=1e-4 if dtype == torch.float32 else 2e-6)
    rough = sfp.solve(problem, tol=0.05)
    assert rough.objective - rough.gap <= best * (1 + 1e-6)


@pytest.mark.parametrize(
    ("penalty", "C", "value", "constraints", "fourier"),
    [
        (sfp.L1(0.3), sfp.NonNegative(), lambda x: 0.3 * cp.norm1(x), lambda x: [x >= 0], True),
        (sfp.L1(0.3), sfp.Box(-0.1, 0.2), lambda x: 0.3 * cp.norm1(x), lambda x: [x >= -0.1, x <= 0.2], True),
        (sfp.ElasticNet(0.3, 0.2), None, lambda x: 0.3 * cp.norm1(x) + 0.1 * cp.sum_squares(x), lambda x: [], True),
        (
            sfp.GroupL1(0.5, 16),
            None,
            lambda x: sum(cp.norm(x[i : i + 16]) for i in (0, 16, 32)) / 2,
            lambda x: [],
            True,
        ),
        (None, sfp.L1Ball(radius=1.0), lambda x: 0, lambda x: [cp.norm1(x) <= 1], False),
    ],
    ids=["non-negative", "box", "elastic net", "groups", "L1 ball"],
)
def test_convex_penalties_and_sets(penalty, C, value, constraints, fourier):
    solution = sfp.solve(sfp.Problem(sfp.ConvDictionary(FILTERS, 16), B[0], C, penalty=penalty))
    assert (solution.method == FOURIER) == fourier
    assert solution.objective.item() == pytest.approx(
        optimum(naive(FILTERS, (16,)), B[0], value, constraints), rel=1e-5
    )


@pytest.mark.parametrize("boundary", ["circular", "valid"])
def test_a_mask_takes_a_first_order_layer(boundary):
    mask = randn(16, seed=2) > -0.7
    A = sfp.ConvDictionary(FILTERS, 16, boundary=boundary, mask=mask)
    solution = sfp.solve(sfp.Problem(A, B[0], penalty=sfp.L1(0.3)))
    best = optimum(naive(FILTERS, (16,), 1, boundary)[mask], B[0, 0, mask], lambda x: 0.3 * cp.norm1(x))
    assert "FISTA" in solution.method and solution.objective.item() == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("options", [{"penalty": sfp.L1MinusL2(0.01)}, {"C": sfp.Sparse(3)}], ids=["L1-L2", "sparse"])
def test_non_convex_problems_recover_the_spikes(options):
    A, x = sfp.ConvDictionary(randn(2, 1, 12), 64), torch.zeros(2, 64).double()
    x[0, 3], x[1, 25], x[0, 47] = 1, -2, 1.5
    close(sfp.solve(sfp.Problem(A, A(x), **options)).x, x, 5e-3)


def test_basis_pursuit_denoising():
    A = sfp.ConvDictionary(FILTERS, 16)
    solution = sfp.solve(sfp.Problem(A, sfp.L2Ball(B[0, 0], 1.0), penalty=sfp.L1(), constrained=True))
    x = cp.Variable(48)
    near = [cp.norm(naive(FILTERS, (16,)).numpy() @ x - B[0, 0].numpy()) <= 1]
    assert solution.objective.item() == pytest.approx(cp.Problem(cp.Minimize(cp.norm1(x)), near).solve(), rel=1e-4)


def test_samples_are_independent_and_the_scale_does_not_matter():
    A, weights = sfp.ConvDictionary(FILTERS, 16), torch.tensor([0.1, 0.5, 100.0]).double()
    together = sfp.solve(sfp.Problem(A, B, penalty=sfp.L1(weights)))
    for b, weight, x, count in zip(B, weights, together.x, together.iterations, strict=True):
        alone = sfp.solve(sfp.Problem(sfp.ConvDictionary(64 * FILTERS, 16), b / 1024, penalty=sfp.L1(weight / 16)))
        close(alone.x * 64 * 1024, x)
        assert alone.iterations == count


def test_a_warm_start_is_used_and_left_alone():
    problem = sfp.Problem(sfp.ConvDictionary(FILTERS, 16), B, penalty=sfp.L1(0.3))
    start = sfp.solve(problem, tol=1e-10).x
    kept, again = start.clone(), sfp.solve(problem, x0=start, history=True)
    assert (again.iterations == 10).all() and torch.equal(start, kept) and len(again.history.objective) == 11


def test_the_solution_has_a_gradient_in_the_filters_the_signal_and_the_weight():
    def codes(filters, b, weight):
        return sfp.solve(sfp.Problem(sfp.ConvDictionary(filters, 16), b, penalty=sfp.L1(weight)), tol=1e-12).x

    inputs = [part.clone().requires_grad_() for part in (FILTERS, B[0], torch.tensor(1.0).double())]
    assert torch.autograd.gradcheck(codes, inputs, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_large_dictionaries_give_the_same_answer_without_ffts(dtype, monkeypatch):
    filters, b = randn(8, 1, 5, 5, dtype=dtype) / 5, randn(2, 1, 64, 64, seed=1, dtype=dtype)
    problem = sfp.Problem(sfp.ConvDictionary(filters, (64, 64)), b, penalty=sfp.L1(2.5))
    direct = sfp.solve(problem)
    monkeypatch.setattr("torchsfp.operators.conv_dictionary.KERNEL_COEFFICIENTS", 1 << 30)
    assert direct.x.any() and direct.converged.all()
    close(direct.objective, sfp.solve(problem).objective, 1e-5)


def test_a_product_with_it_is_not_written_out_either():
    keep = randn(16, seed=2) > -0.7
    A = sfp.operators.Diagonal(keep.double()) @ sfp.ConvDictionary(FILTERS, 16)
    best = optimum(naive(FILTERS, (16,))[keep], B[0, 0, keep], lambda x: 0.3 * cp.norm1(x))
    solution = sfp.solve(sfp.Problem(A, B[0, 0] * keep, penalty=sfp.L1(0.3)))
    assert solution.objective.item() == pytest.approx(best, rel=1e-5)


def test_weights_and_the_objective_take_the_shape_of_the_maps():
    weights = torch.tensor([[0.5], [1.0], [2.0]]).double().expand(3, 16)
    problem = sfp.Problem(sfp.ConvDictionary(FILTERS, 16), B[0], penalty=sfp.L1(0.3, entry_weights=weights))
    best = optimum(naive(FILTERS, (16,)), B[0], lambda x: 0.3 * weights.flatten().numpy() @ cp.abs(x))
    assert problem.objective(sfp.solve(problem).x).item() == pytest.approx(best, rel=1e-5)
