import copy

import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsfp as sfp
from tests.helpers import close, instance, randn, traces_whole
from torchsfp import nets

A, b, x = instance(20, 40, 4)
every_net = pytest.mark.parametrize(
    "kind", [getattr(nets, name) for name in nets.__all__ if name not in ("Recoverer", "ConvLISTA")]
)


@pytest.mark.parametrize(
    ("net", "layer", "penalty"),
    [
        (nets.LearnedADMM(A, 5), sfp.ADMM(), sfp.L1(0.1)),
        (nets.LearnedVAMP(A, 5), sfp.VAMP(damping=1), None),
    ],
    ids=["ADMM", "VAMP"],
)
def test_starts_as_its_classical_solver(net, layer, penalty):
    close(net(b), sfp.solve(sfp.Problem(A, b, penalty=penalty), layer, tol=0, max_iter=5).x, 1e-6)


@pytest.mark.parametrize("kind", [nets.LearnedFBS, nets.LearnedIHT])
def test_starts_as_its_preconditioned_iteration(kind):
    W = torch.linalg.solve(A @ A.T, A)
    W, estimate = W / (W * A).sum(0), 0 * x
    for _ in range(3):
        step = (b - estimate @ A.T) @ W
        v = estimate + step
        shrunk = v.sign() * (v.abs() - step.norm(dim=-1, keepdim=True) / 40**0.5).relu()
        estimate = sfp.Sparse(5).project(v) if kind is nets.LearnedIHT else shrunk
    close(kind(A, 3)(b), estimate, 1e-6)


@every_net
def test_layers_dtypes_autocast_and_export(kind):
    net = kind(A, 2)
    estimates = net(b, all_layers=True)
    assert estimates.shape == (2, 4, 40) and torch.equal(estimates[-1], net(b))
    single = copy.deepcopy(net).float()
    with torch.autocast("cpu"):
        mixed = single(b.float())
    close(mixed, estimates[-1], 1e-2)
    close(torch.export.export(net, (b,), strict=False).module()(2 * b), net(2 * b))


@traces_whole
@pytest.mark.parametrize("kind", [nets.LearnedFBS, nets.LISTA, nets.LearnedVAMP])
def test_compiles_whole(kind):
    net = kind(A, 2)
    torch.compiler.reset()
    close(torch.compile(net, fullgraph=True, backend="eager")(b), net(b))


@every_net
def test_checkpointing_gives_the_same_gradients(kind):
    gradients = []
    for net in (kind(A, 3), kind(A, 3, checkpoint=True)):
        sfp.nmse_db(net(b), x).backward()
        gradients.append(torch.cat([p.grad.flatten() for p in net.parameters() if p.grad is not None]))
    close(*gradients)
    assert gradients[0].any()


def test_a_custom_prox_and_the_matrix_are_learned():
    net = nets.LearnedFBS(A, 2, prox=nn.PReLU(), learn_matrix=True)
    sfp.nmse_db(net(net.A(x)), x).backward()
    assert net.A.matrix.grad.any() and all(layer.prox.weight.grad.any() for layer in net.stack.layers)


def test_learned_fbs_is_scale_equivariant():
    net = nets.LearnedFBS(A, 4)
    close(net(1e6 * b) / 1e6, net(b))


COHERENT = nn.functional.normalize(randn(20, 40).cumsum(1) + 3, dim=0)
AWKWARD = {
    "coherent": (COHERENT, COHERENT),
    "unscaled": (A * torch.logspace(-1, 2, 40),) * 2,
    "sparse": (scipy.sparse.csr_array(COHERENT.numpy()), COHERENT),
    "functions": (sfp.LinearOperator(lambda v: v @ COHERENT.T, shape=(20, 40), dtype=A.dtype), COHERENT),
}


@every_net
@pytest.mark.parametrize("name", AWKWARD)
def test_untrained_it_is_as_good_as_its_classical_method_on_any_matrix(kind, name):
    given, matrix = AWKWARD[name]
    options = {"design": "annealed"} if "LISTA" in kind.__name__ else {}
    net, measured = kind(given, **options), instance(20, 40, 32)[2] @ matrix.T
    problem = sfp.Problem(given if kind is nets.LearnedIHT else matrix, measured, penalty=net.penalty)
    layer = {nets.LearnedADMM: sfp.ADMM(), nets.LearnedIHT: sfp.IHT(5), nets.LearnedVAMP: sfp.VAMP()}.get(kind)
    classical = sfp.solve(problem, layer or sfp.FISTA(), tol=0, max_iter=16).x
    assert problem.objective(net(measured)).mean() <= 1.001 * problem.objective(classical).mean()


@pytest.mark.parametrize("kind", [nets.LISTA, nets.LearnedFBS, nets.LearnedADMM])
@given(seed=st.integers(0, 1000), size=st.sampled_from([1e-3, 1.0, 1e6]))
def test_with_any_weights_the_safeguard_keeps_the_objective_falling(kind, seed, size):
    net, measured = kind(COHERENT, 3, aim="objective"), size * randn(5, 20, seed=seed)
    with torch.no_grad():
        for place, parameter in enumerate(net.parameters()):
            parameter += 3 * randn(1, *parameter.shape, seed=seed + place)[0]
    objectives = net.objective(measured, torch.cat([torch.zeros(1, 5, 40), net(measured, all_layers=True)]))
    assert (objectives.diff(dim=0) <= 1e-12 * objectives[0]).all()


def test_solve_finishes_sooner_from_a_trained_net():
    training, measured = (instance(20, 40, 256)[2] @ COHERENT.T).split([240, 16])
    net = nets.LearnedFBS(COHERENT, 8)
    sfp.fit(net, training, steps=20, progress=False)
    cold, warm = sfp.solve(net.stated(measured), sfp.FISTA(), tol=1e-2), net.solve(measured, sfp.FISTA(), tol=1e-2)
    assert net.aim == "objective" and warm.converged.all() and warm.iterations.sum() < cold.iterations.sum()
