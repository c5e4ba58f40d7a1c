"""`Equilibrium` against `solve`, a long `Unrolled` stack and finite differences."""

import pytest
import torch
from torch import nn

import torchsfp as sfp
from tests.helpers import close, instance, randn

A, B, _ = instance(20, 12)


class Prox(nn.Module):
    """A small contraction with weights."""

    def __init__(self, n=12, width=32):
        super().__init__()
        self.up, self.down = nn.Parameter(randn(n, width, seed=5) / width), nn.Parameter(randn(width, n, seed=6) / n)

    def forward(self, x, threshold):
        return (0.8 * x + (x @ self.up).tanh() @ self.down) / (1 + threshold)


def lasso(matrix=A, b=B):
    return sfp.Problem(matrix, b, penalty=sfp.L1(0.1))


def gradients(net, dtype=torch.float64):
    matrix, b = (part.requires_grad_() for part in instance(20, 12, dtype=dtype)[:2])
    x = net(lasso(matrix, b))
    loss = (x * randn(3, 12, seed=9, dtype=dtype)).real.sum()
    return x.detach(), torch.autograd.grad(loss, [matrix, b, *net.parameters()])


@pytest.mark.parametrize("layer", [sfp.FISTA, sfp.ADMM])
def test_untrained_it_solves_the_problem(layer):
    problem = sfp.Problem(sfp.ConvDictionary(randn(2, 1, 3), 8), randn(2, 2, 1, 8, seed=1), penalty=sfp.L1(1.0))
    close(sfp.Equilibrium(layer(), tol=1e-9, max_iter=5000)(problem), sfp.solve(problem, tol=1e-12).x, 1e-6)


@pytest.mark.parametrize(
    ("layer", "learn", "prox", "dtype"),
    [
        (sfp.FBS, ("threshold", "alpha"), None, torch.float64),
        (sfp.FBS, ("threshold",), None, torch.complex128),
        (sfp.FBS, ("step", "threshold"), Prox, torch.float64),
        (sfp.FISTA, ("step",), Prox, torch.float64),
        (sfp.ADMM, ("rho", "threshold"), Prox, torch.float64),
    ],
)
def test_the_gradient_is_that_of_800_layers(layer, learn, prox, dtype):
    def make(kind, **options):
        return kind(layer(), learn=learn, prox=prox and prox(), **options).double()

    x, found = gradients(make(sfp.Equilibrium, tol=1e-10), dtype)
    deep, expected = gradients(make(sfp.Unrolled, depth=800, tied=True), dtype)
    close(x, deep, 1e-8)
    for ours, theirs in zip(found, expected, strict=True):
        assert (ours - theirs).norm() < 1e-6 * theirs.norm()


def test_it_saves_for_the_backward_pass_no_more_than_a_few_layers_do():
    def saved(net):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()) or t, lambda t: t):
            net(lasso(b=B.repeat(20, 1))).sum().backward()
        return sum(sizes)

    few = saved(sfp.Unrolled(sfp.FBS(), 5, tied=True, prox=Prox()))
    assert saved(sfp.Equilibrium(sfp.FBS(), prox=Prox(), tol=0, max_iter=300)) < few


def test_jacobian_free_is_the_gradient_of_one_iteration_from_the_fixed_point():
    net, b = sfp.Equilibrium(sfp.FBS(), prox=Prox(), tol=1e-10, jacobian_free=True), B.clone().requires_grad_()
    x = net(lasso(b=b))
    once = sfp.Unrolled(sfp.FBS(), 1, prox=Prox())(lasso(b=b), x.detach())
    close(*(torch.autograd.grad(end.square().sum(), b)[0] for end in (x, once)), 1e-8)
    x = sfp.Equilibrium(sfp.ADMM(), jacobian_free=True)(lasso(b=b))
    assert torch.autograd.grad(x.square().sum(), b)[0].any()


def test_it_warns_of_a_forward_pass_that_does_not_converge_and_of_its_gradient():
    with pytest.warns(sfp.ConvergenceWarning, match="3 of 3 samples found no fixed point: reached max_iter"):
        x = sfp.Equilibrium(sfp.FBS(), learn=("threshold",), max_iter=2)(lasso())
    with pytest.warns(sfp.ConvergenceWarning, match="gradient .* in doubt"):
        x.sum().backward()


def test_a_small_step_does_not_pass_for_convergence():
    with pytest.warns(sfp.ConvergenceWarning, match="no fixed point"):
        sfp.Equilibrium(sfp.FBS(step=1e-9), max_iter=50)(lasso(), torch.ones(12))


def test_it_warns_of_a_backward_solve_that_does_not_converge():
    b = B[:, :5].clone().requires_grad_()
    x = sfp.Equilibrium(sfp.FBS())(sfp.Problem(A[:5], b))  # the fixed points fill a subspace
    with pytest.warns(sfp.ConvergenceWarning, match="gradient .* approximate"):
        x.sum().backward()


def test_it_trains_and_is_saved(tmp_path):
    net, target = sfp.Equilibrium(sfp.FISTA(), learn=("threshold",)), sfp.Equilibrium(sfp.FISTA(threshold=2))(lasso())
    optimizer = torch.optim.LBFGS(net.parameters(), max_iter=10, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (loss := (net(lasso()) - target).square().sum()).backward()
        return loss

    optimizer.step(closure)
    close(next(net.parameters()).exp(), 2, 1e-3)
    sfp.save(net, tmp_path / "net")
    close(sfp.load(tmp_path / "net")(lasso()), net(lasso()))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="schedule"):
        sfp.Equilibrium(sfp.FBS(threshold=[2.0, 1.0]))
    with pytest.raises(ValueError, match=r"must be one of .* got OMP"):
        sfp.Equilibrium(sfp.OMP(3))
    with pytest.raises(ValueError, match="tol must be"):
        sfp.Equilibrium(sfp.FBS(), tol=-1)
    with pytest.raises(ValueError, match="prox must keep the shape of x"):
        sfp.Equilibrium(sfp.FBS(), prox=nn.Linear(12, 5).double())(lasso())
    with pytest.raises(TypeError, match="takes a Problem"):
        sfp.Equilibrium(sfp.FBS())(B)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("layer", [sfp.FBS, sfp.ADMM])
def test_anderson_acceleration_finds_the_same_point_in_fewer_calls(layer, dtype):
    problem, calls = lasso(*instance(20, 40, k=6, dtype=dtype)[:2]), []
    for memory in (0, None):
        net, count = sfp.Equilibrium(layer(), anderson=memory, max_iter=5000, tol=1e-5), []
        net.stack.layers[0].register_forward_hook(lambda *_, count=count: count.append(1))
        close(net(problem), sfp.solve(problem).x, 1e-3)
        calls.append(len(count))
    assert calls[1] < 0.8 * calls[0]
