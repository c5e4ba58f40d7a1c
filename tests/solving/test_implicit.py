import pytest
import torch
from sklearn.datasets import load_wine
from torch.autograd import forward_ad, functional

import torchsfp as sfp
from tests.helpers import close, instance, randn

CASES = {
    "kernel": (lambda A, b, w: sfp.Problem(A, b, penalty=sfp.L1(w)), None),
    "ADMM": (lambda A, b, w: sfp.Problem(A, b, penalty=sfp.ElasticNet(w, 2 * w)), sfp.ADMM()),
    "ball": (lambda A, b, w: sfp.Problem(A, sfp.L2Ball(b, w), penalty=sfp.L1(0.2)), None),
    "box": (lambda A, b, w: sfp.Problem(A, b, sfp.Box(-3 * w, 4 * w), penalty=sfp.L1(0.2)), sfp.FISTA()),
    "inner prox": (lambda A, b, w: sfp.Problem(A, b, sfp.HalfSpace(A[0], -9 * w), penalty=sfp.L1(w)), sfp.FISTA()),
    "difference": (lambda A, b, w: sfp.Problem(A, b, penalty=sfp.L1MinusL2(w, 3 * w)), None),
    "DCA": (lambda A, b, w: sfp.Problem(A, b, penalty=sfp.L1MinusL2(w)), sfp.DCA(inner_steps=3)),
    "pursuit": (lambda A, b, w: sfp.Problem(A, sfp.L2Ball(b, w), penalty=sfp.L1(), constrained=True), None),
    "IHT": (lambda A, b, w: sfp.Problem(A, b * (1 + w)), sfp.IHT(2)),
    "extended CQ": (lambda A, b, w: sfp.Problem(A, b, sfp.L2Ball(0.0, w)), sfp.ExtendedCQ()),
    "bounds": (lambda A, b, w: sfp.Problem(A, b, sfp.Box(-3 * w, 4 * w), penalty=sfp.ElasticNet(w / 2, w)), None),
    "simplex": (lambda A, b, w: sfp.Problem(A, b, sfp.Simplex(9 * w)), None),
    "L1 ball": (lambda A, b, w: sfp.Problem(A, b, sfp.L1Ball(w * A[0], 5 * w)), None),
    "weights": (lambda A, b, w: sfp.Problem(A, b, penalty=sfp.L1(w, entry_weights=A[0].square() + 0.5)), None),
    "groups": (lambda A, b, w: sfp.Problem(A, b, penalty=sfp.GroupL1(w, 2, alpha=w)), None),
    "least squares": (lambda A, b, w: sfp.Problem(A[:, :4] * w, b), None),
    "one A a sample": (lambda A, b, w: sfp.Problem(torch.stack([A, A.flip(0)]), b, penalty=sfp.L1(w)), None),
    "k-sparse": (lambda A, b, w: sfp.Problem(A, b * (1 + w), sfp.Sparse(2)), None),
    "linear program": (lambda A, b, w: sfp.Problem(A, sfp.Box(b - w, b + w), penalty=sfp.L1(), constrained=True), None),
    "functions": (
        lambda A, b, w: sfp.Problem(sfp.LinearOperator(lambda x: x @ A.T, shape=A.shape), b, penalty=sfp.L1(w)),
        None,
    ),
}


@pytest.mark.filterwarnings("ignore:.*infeasible:torchsfp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, torch.float64) for name in CASES), ("ball", torch.complex128), ("kernel", torch.complex128)],
    ids=str,
)
def test_gradcheck(name, dtype):
    (build, method), (A, b, _) = CASES[name], instance(6, 8, 2, k=2, noise=0.1, dtype=dtype)
    inputs = [value.requires_grad_() for value in (A, b, torch.tensor(0.2, dtype=torch.float64))]

    def solution(*values):
        return sfp.solve(build(*values), method, tol=1e-12).x

    assert torch.autograd.gradcheck(solution, inputs, eps=1e-5, atol=1e-4, fast_mode=True)


def test_what_is_kept_for_the_backward_pass_does_not_grow():
    A, b, _ = instance()

    def saved(iterations):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            sfp.solve(sfp.Problem(A, b.requires_grad_(), penalty=sfp.L1(0.1)), sfp.ISTA(), tol=0, max_iter=iterations)
        return sum(sizes)

    assert saved(200) == saved(600) > 0


@pytest.mark.filterwarnings("ignore:.*NaN:torchsfp.ConvergenceWarning")
def test_gradients_are_finite_beside_zero_and_invalid_samples():
    A, b, _ = instance()
    b[0], b[1] = 0, torch.nan
    sfp.solve(sfp.Problem(A.requires_grad_(), b, penalty=sfp.L1MinusL2(0.1))).x[::2].sum().backward()
    assert A.grad.isfinite().all() and A.grad.any()


@pytest.mark.parametrize("form", ["dense", "functions"])
def test_single_precision_on_raw_features(form):
    X, y = (torch.tensor(part - part.mean(0)) for part in load_wine(return_X_y=True))
    A, weight = X.float(), torch.tensor(1.0, requires_grad=True)
    given = A if form == "dense" else sfp.LinearOperator(lambda x: x @ A.T, lambda r: r @ A, A.shape)
    x = sfp.solve(sfp.Problem(given, y.float(), penalty=sfp.L1(weight))).x
    x.sum().backward()
    on = x != 0
    close(weight.grad, -torch.linalg.solve(X[:, on].T @ X[:, on], x.detach()[on].sign().double()).sum(), 1e-4)


@pytest.mark.parametrize("Q", [sfp.Point, lambda b: sfp.L2Ball(b, 0.1)], ids=["active set", "fixed point"])
def test_refilling_b_leaves_the_gradient_alone(Q):
    gradients = []
    for refill in (False, True):
        A, b, _ = instance()
        x = sfp.solve(sfp.Problem(A.requires_grad_(), Q(b), penalty=sfp.L1(0.1))).x
        if refill:
            b.numpy()[:] = 7
        gradients.append(torch.autograd.grad(x.square().sum(), A)[0])
    close(*gradients)


def test_a_jvp_is_right_and_other_derivatives_raise():
    (A, b, _), v = instance(batch=1), randn(1, 12, seed=5)

    def answer(b, weight=0.1, Q=sfp.Point):
        return sfp.solve(sfp.Problem(A, Q(b), penalty=sfp.L1(weight)), tol=1e-12).x

    close(functional.jvp(answer, b, v)[1], (answer(b + 1e-6 * v) - answer(b - 1e-6 * v)) / 2e-6, 1e-6)
    for Q in (sfp.Point, lambda b: sfp.L2Ball(b, 0.1)):
        with pytest.raises(NotImplementedError, match="second derivative"):
            functional.hessian(lambda weight, Q=Q: answer(b, weight, Q).square().sum(), torch.tensor(0.1).double())
    with forward_ad.dual_level(), pytest.raises(NotImplementedError, match="forward-mode"):
        answer(forward_ad.make_dual(b, v))


def test_a_loose_solve_puts_the_gradient_in_doubt():
    A, b, _ = instance()
    x = sfp.solve(sfp.Problem(A, b.requires_grad_(), penalty=sfp.L1(0.05)), sfp.ISTA(), tol=0.3).x
    with pytest.warns(sfp.ConvergenceWarning, match="in doubt"):
        x.sum().backward()
