import pytest
import torch

import torchsfp as sfp
from tests.helpers import instance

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
    "functions": (
        lambda A, b, w: sfp.Problem(sfp.LinearOperator(lambda x: x @ A.T, shape=A.shape), b, penalty=sfp.L1(w)),
        None,
    ),
}


@pytest.mark.filterwarnings("ignore:.*infeasible:torchsfp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("name", "dtype"), [*((name, torch.float64) for name in CASES), ("ball", torch.complex128)], ids=str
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
