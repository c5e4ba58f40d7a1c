"""The CPU methods beside the lasso, against CVXPY, SciPy and scikit-learn."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import MultiTaskLasso, orthogonal_mp

import torchsfp as sfp
from experiments.search import oracle
from experiments.search.combinations import check
from tests.helpers import close, instance, randn
from torchsfp.problem import Iterate, certify

N = 20
ENTRIES = torch.tensor([0, math.inf, 0.5, 2] + [1] * (N - 4), dtype=torch.float64)
TERMS = {
    "x ≥ 0": {"C": sfp.NonNegative()},
    "box": {"C": sfp.Box(-0.2, 0.4), "penalty": sfp.L1(0.02)},
    "box away from zero": {
        "C": sfp.Box(0.05, torch.linspace(0.05, 1, N).double() + 1e-6),
        "penalty": sfp.ElasticNet(0.02, 0.1),
    },
    "L∞ ball": {"C": sfp.LinfBall(0.1, 0.2)},
    "simplex": {"C": sfp.Simplex([1.0, 0.0, 5.0])},
    "capped simplex": {
        "C": sfp.Intersection(sfp.Simplex(2.0), sfp.Box(upper=0.25)),
        "penalty": sfp.ElasticNet(0.1, 0.01),
    },
    "L1 ball": {"C": sfp.L1Ball(0.0, [1.0, 0.0, 2.0])},
    "L1 ball off centre": {"C": sfp.L1Ball(randn(N) / 9, 1.5)},
    "boxed ball": {"C": sfp.Intersection(sfp.L1Ball(0.0, 2.0), sfp.Box(-0.3, 0.5)), "penalty": sfp.L1(0.01)},
    "zero and infinite weights": {"penalty": sfp.L1(0.05, entry_weights=ENTRIES)},
    "weights for each sample": {
        "C": sfp.Box(0),
        "penalty": sfp.L1(0.05, entry_weights=torch.stack([ENTRIES.roll(k) for k in range(3)])),
    },
}


@pytest.fixture(params=["Gram matrix", "working sets", "sparse working sets", "one A a sample"])
def held(request, monkeypatch):
    """A, held so that each of the kernels' routes takes it."""
    if "working" in request.param:
        monkeypatch.setattr("torchsfp.solving.methods.exact.gram_pays", lambda *_: False)
        monkeypatch.setattr("torchsfp.kernels.working_set._FIRST_COLUMNS", 3)
    if "sparse" in request.param:
        monkeypatch.setattr("torchsfp.kernels.working_set.SPARSE_FACTOR_COLUMNS", 5)
        return lambda A: scipy.sparse.csr_array(A.numpy())
    return (lambda A: A.expand(3, -1, -1)) if "sample" in request.param else (lambda A: A)


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
def test_bounds_sums_and_weights(terms, held):
    A, b, _ = instance(noise=0.3)
    A = A * 10 ** torch.linspace(-1, 1, N)
    problem = sfp.Problem(held(A), b, **terms)
    solution, least = sfp.solve(problem, tol=1e-9), oracle.optimum(sfp.Problem(A, b, **terms))[1]
    assert solution.method.startswith("active set") and "then" not in solution.method
    close(solution.objective, least, 1e-7)
    close(problem.objective(solution.x), solution.objective)
    assert (solution.gap <= 1e-9 * solution.objective + 1e-20).all()
    close(sfp.solve(problem, x0=solution.x.flip(0), tol=1e-9).objective, least, 1e-7)


@pytest.mark.parametrize("terms", TERMS.values(), ids=TERMS)
def test_the_gap_bounds_the_excess_on_the_way(terms):
    problem = sfp.Problem(*instance(m=30, noise=0.3)[:2], **terms)
    least = oracle.optimum(problem)[1]
    for steps in (1, 4) if isinstance(problem.C, sfp.Intersection) else (1, 4, 30):
        early = sfp.solve(problem, sfp.ISTA(), tol=0, max_iter=steps)
        assert (early.objective - least <= early.gap + 1e-8).all()
    flat, x, _ = problem.flattened(sfp.solve(problem).x)
    assert (certify(flat, Iterate(x)).optimality < 1e-6).all()


@pytest.mark.parametrize("Q", [sfp.Point, lambda b: sfp.L2Ball(b, [0.2, 0.01, 9.0])], ids=["point", "ball"])
@pytest.mark.parametrize(
    "terms", [{}, {"C": sfp.Box(-2.5, 2.5)}, {"penalty": sfp.L1(2.0, entry_weights=ENTRIES)}], ids=str
)
def test_basis_pursuit(Q, terms, held):
    A, b, _ = instance()
    options = {"penalty": sfp.L1(), "constrained": True} | terms
    solution = sfp.solve(sfp.Problem(held(A), Q(b), **options))
    assert solution.method.startswith("active set")
    close(solution.objective, oracle.optimum(sfp.Problem(A, Q(b), **options))[1], 1e-5)


@pytest.mark.parametrize("C", [None, sfp.Box(-2.5, 2.5), sfp.L1Ball(0.0, 30.0)], ids=str)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_least_l1_with_ax_in_a_box(C, scale):
    A, b, _ = instance()

    def build(gain):
        return sfp.Problem(
            gain * A, sfp.Box(gain * (b - 0.05), gain * (b + 0.1)), C, penalty=sfp.L1(), constrained=True
        )

    solution = sfp.solve(build(scale))
    assert solution.method == "linear programming"
    close(solution.objective, oracle.optimum(build(1.0))[1], 1e-6)


@given(seed=st.integers(0, 999))
def test_non_negative_least_squares_on_look_alike_columns_matches_scipy(seed):
    A = 1 + 0.02 * randn(30, 50, seed=seed).cumsum(0).cumsum(1) / 30
    b = A @ randn(50, seed=seed + 1).relu() + 0.1 * randn(30, seed=seed + 2)
    close(sfp.solve(sfp.Problem(A, b, sfp.NonNegative())).x, scipy.optimize.nnls(A, b, maxiter=5000)[0], 1e-5)


@pytest.mark.parametrize("shape", [(20, 8), (8, 20)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_every_way_to_say_no_penalty_gives_the_least_norm_minimiser(shape, dtype):
    A, b, _ = instance(*shape, noise=0.3, dtype=dtype)
    A[:, 3], A[:, 5] = 7 * A[:, 0], 0
    for penalty in (None, sfp.L1(0.0), sfp.L1(entry_weights=torch.zeros(shape[1])), sfp.L1MinusL2(0.0)):
        solution = sfp.solve(sfp.Problem(A, b, penalty=penalty))
        assert solution.converged.all() and solution.method == "singular value decomposition"
        close(solution.x, b @ torch.linalg.pinv(A, rtol=1e-12).T)
    mixed = sfp.solve(sfp.Problem(A, b, penalty=sfp.L1([0.0, 0.1, 0.0])))
    close(mixed.x[::2], solution.x[::2])
    close(mixed.x[1], sfp.solve(sfp.Problem(A, b[1], penalty=sfp.L1(0.1))).x, 1e-4)


@pytest.mark.parametrize("method", ["dense", "functions"])
@pytest.mark.parametrize("C", [None, sfp.NonNegative(), sfp.Sparse(5)], ids=str)
def test_a_column_s_units_change_neither_the_status_nor_the_fit(C, method):
    plain = randn(40, 5, dtype=torch.float32)
    b, A = plain.sum(1) + 0.1 * randn(40, seed=1, dtype=torch.float32), plain * torch.tensor([1e6, 1, 1e-3, 1, 1])
    given = A if method == "dense" else sfp.LinearOperator(lambda x: x @ A.T, lambda y: y @ A, A.shape)
    solution = sfp.solve(sfp.Problem(given, b, C))
    assert solution.converged
    close(solution.residual, (plain @ torch.linalg.lstsq(plain, b[:, None]).solution[:, 0] - b).norm(), 1e-3)


@pytest.mark.filterwarnings("ignore::torchsfp.ConvergenceWarning")
@pytest.mark.parametrize("layer", [sfp.FISTA(), sfp.CQ(), sfp.ExtendedCQ()], ids=lambda layer: type(layer).__name__)
def test_a_long_column_cannot_hide_the_others_from_the_certificate(layer):
    A = randn(40, 5, dtype=torch.float32) * torch.tensor([1e5, 1, 1, 1, 1])
    b = A @ torch.tensor([1e-5, 1, 1, 1, 1])
    for Q in (b, sfp.L2Ball(b, 0.01)):
        status = sfp.solve(sfp.Problem(A, Q, sfp.NonNegative()), layer, max_iter=200).status
        assert status in (sfp.Status.MAX_ITER, sfp.Status.STALLED)


@given(seed=st.integers(0, 999), k=st.integers(1, 8))
def test_sparse_fits_are_no_worse_than_orthogonal_matching_pursuit(seed, k):
    A, b, _ = instance(16, 40, 5, k=10, seed=seed)
    A = torch.nn.functional.normalize(A + A.roll(1, 1), dim=0)
    reference, units = torch.from_numpy(orthogonal_mp(A.numpy(), b.numpy().T, n_nonzero_coefs=k).T), 10 ** randn(40)
    close(sfp.solve(sfp.Problem(A * units, b), sfp.OMP(k)).x * units, reference, 1e-7)
    for given_A in (A * units, (A * units).expand(5, -1, -1), scipy.sparse.csr_array((A * units).numpy())):
        solution = sfp.solve(sfp.Problem(given_A, b, sfp.Sparse(k)))
        assert ((solution.x != 0).sum(-1) <= k).all()
        assert (solution.residual <= (reference @ A.T - b).norm(dim=-1) + 1e-9).all()


@pytest.mark.parametrize("m", [12, 60], ids=["wide", "tall"])
@pytest.mark.parametrize(
    ("penalty", "C", "method"),
    [
        (sfp.GroupL1(0.1, 4), None, "block"),
        (sfp.GroupL1([0.3, 0.01, 9.0], list("abcab" * 3 + "defgh"), group_weights=randn(8).abs()), None, "block"),
        (sfp.GroupL1(0.1, 5, group_weights=[0.0, 1, 1, 2]), None, "Newton"),
        (sfp.GroupL1(0.1, 2), sfp.NonNegative(), "Newton"),
    ],
)
def test_the_group_lasso(m, penalty, C, method):
    problem = sfp.Problem(*instance(m)[:2], C, penalty=penalty)
    solution = sfp.solve(problem, tol=1e-8)
    assert solution.method.startswith(method)
    close(problem.objective(solution.x), oracle.optimum(problem)[1], 1e-6)
    close(sfp.solve(problem, x0=solution.x.flip(0), tol=1e-8).objective, solution.objective, 1e-6)


@pytest.mark.parametrize("method", [None, sfp.FISTA()])
def test_several_measurement_vectors_match_scikit_learn(method):
    A, b, _ = instance(batch=4)
    expected = MultiTaskLasso(0.2 / len(A), fit_intercept=False, tol=1e-12, max_iter=10**5).fit(A, b.T).coef_.T
    close(
        sfp.solve(sfp.Problem(sfp.Repeated(A, 4), b.T, penalty=sfp.GroupL1(0.2, 4)), method, tol=1e-11).x,
        expected,
        1e-5,
    )


def test_group_l1_minus_l2_is_stationary_and_less_biased():
    A = randn(30, 60) / 30**0.5
    x = randn(4, 60, seed=1) * (torch.arange(60) < 6)
    plain, less = (sfp.Problem(A, x @ A.T, penalty=sfp.GroupL1(0.1, 3, alpha=alpha)) for alpha in (0.0, 1.0))
    found = sfp.solve(less, tol=1e-10).x
    close(sfp.solve(less, sfp.FBS(), x0=found, tol=0, max_iter=5).x, found, 1e-7)
    assert (found - x).norm() < 0.7 * (sfp.solve(plain).x - x).norm()


def test_gamma_max_allows_for_groups_and_an_unpenalised_column():
    A, b, _ = instance()
    for build in (lambda weight: sfp.GroupL1(weight, 4), lambda weight: sfp.L1(weight, entry_weights=ENTRIES)):
        top = sfp.gamma_max(sfp.Problem(A, b, penalty=build(1.0)))
        above, below = (sfp.solve(sfp.Problem(A, b, penalty=build(share * top))).x[:, 1:] for share in (1.001, 0.99))
        assert not above.any() and below.any(-1).all()


def test_an_infinite_weight_must_suit_the_bounds():
    with pytest.raises(ValueError, match="holds its entry at zero"):
        sfp.Problem(*instance()[:2], sfp.Box(0.1), penalty=sfp.L1(entry_weights=ENTRIES))


@pytest.mark.parametrize("seed", range(100, 160))
def test_no_wrong_answer_in_a_sample_of_the_search(seed):
    check(seed, max_iter=150)


def test_a_sparse_least_squares_with_many_free_entries():
    rng = np.random.default_rng(0)
    A, b = scipy.sparse.random_array((3000, 700), density=0.01, rng=rng), rng.standard_normal(3000)
    expected = scipy.optimize.lsq_linear(A.toarray(), b, (-1, 1), method="bvls").x
    close(sfp.solve(sfp.Problem(A, b, sfp.Box(-1, 1)), tol=1e-9).x, expected, 1e-5)


def test_sparse_fits_on_a_random_matrix_recover_equal_entries():
    A, _, x = instance(64, 256, 30, k=13)
    found = sfp.solve(sfp.Problem(A, x.sign() @ A.T, sfp.Sparse(13))).x
    assert ((found - x.sign()).norm(dim=-1) < 1e-6).sum() >= 26
