"""LISTA, LISTACP and ALISTA run their papers' recurrences, and the other networks announce a change of design."""

import warnings
from pathlib import Path

import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import normalize

import torchsfp as sfp
from tests.helpers import close, instance, randn
from tests.nets.catalogue import MATRICES, build, measurements
from torchsfp import nets

PUBLISHED = ["LISTA", "LISTACP", "ALISTA"]
GAUSSIAN, COHERENT = MATRICES["Gaussian"], MATRICES["coherent"]


def by_the_paper(net, A, b):
    """x⁺ = S_θ(W₁b + W₂x), one column at a time, where W₂ = I − W₁A unless it is learned."""
    x, n = torch.zeros(A.shape[1], dtype=A.dtype), A.shape[1]
    for k, layer in enumerate(net.stack.layers, 1):
        step = layer.corrections["step"].exp()
        W = net.W.matrix + getattr(layer, "offset", 0) / torch.linalg.matrix_norm(A, 2)
        first = step * W.mH
        second = torch.eye(n) - first @ A - (step * layer.recurrent.T if hasattr(layer, "recurrent") else 0)
        v = first @ b + second @ x
        threshold = step * layer.corrections["threshold"].exp() * 0.5 * 0.1 ** (k - 1)
        x = v.sgn() * (v.abs() - threshold).relu()
        if not isinstance(net, nets.LISTA):
            top = v.abs().argsort(descending=True)[: int(min(10 * k, 20) / 100 * n)]
            x[top] = torch.where(x[top] != 0, v[top], 0)
    return x


@pytest.mark.parametrize("name", PUBLISHED)
@pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)
def test_it_is_the_papers_recurrence_before_and_after_training_on_b_alone(name, A):
    net, b = build(name, A, 3), measurements(A, 20)
    for steps in (0, 2):
        if steps:
            sfp.fit(net, b, steps=steps, progress=False)
        with torch.no_grad():
            close(net(b[:4]), torch.stack([by_the_paper(net, A, row) for row in b[:4]]), 1e-7)
    assert net.aim is None and "design='published'" in repr(net)


def test_alistas_matrix_is_the_least_coherent():
    W = torch.linalg.solve(GAUSSIAN @ GAUSSIAN.T, GAUSSIAN)
    factors = nets.ALISTA(GAUSSIAN).W.matrix / (W / (W * GAUSSIAN).sum(0))
    close(factors, factors.mean().expand_as(factors))


@pytest.mark.parametrize("name", PUBLISHED)
@given(seed=st.integers(0, 1000), shape=st.sampled_from([(6, 40), (20, 30), (30, 10)]), size=st.integers(-3, 3))
def test_it_starts_stable_on_any_matrix(name, seed, shape, size):
    A = (randn(*shape, seed=seed).cumsum(1) + seed % 4) * 10.0**size * torch.logspace(0, seed % 3, shape[1])
    b = randn(4, shape[0], seed=seed + 1)
    misfits = (getattr(nets, name)(A, 40)(b, all_layers=True) @ A.T - b).norm(dim=-1)
    assert (misfits < 10 * b.norm(dim=-1)).all()


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_sparse_or_matrix_free_a_gives_the_same_network(name):
    b, functions = measurements(COHERENT), {"shape": COHERENT.shape, "dtype": COHERENT.dtype}
    for A in (scipy.sparse.csr_array(COHERENT.numpy()), sfp.LinearOperator(lambda v: v @ COHERENT.T, **functions)):
        close(getattr(nets, name)(A, 3)(b), getattr(nets, name)(COHERENT, 3)(b), 1e-6)


def test_a_change_of_design_is_announced_and_a_pinned_one_stays():
    b = measurements(GAUSSIAN, 20)
    free, pinned = nets.LearnedFBS(GAUSSIAN, 2), nets.LearnedFBS(GAUSSIAN, 2, design="analytic")
    with pytest.warns(sfp.DesignWarning, match="'analytic' to design='annealed'.*optimiser"):
        sfp.fit(free, b, steps=1, progress=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error", sfp.DesignWarning)
        sfp.fit(pinned, b, steps=1, progress=False)
    assert "design='annealed'" in repr(free) and "design='analytic'" in repr(pinned)
    with pytest.raises(ValueError, match="state is of design='annealed'"):
        pinned.load_state_dict(free.state_dict())
    other = nets.LearnedFBS(GAUSSIAN, 2)
    with pytest.warns(sfp.DesignWarning, match="optimiser"):
        other.load_state_dict(free.state_dict())
    close(other(b), free(b))


def test_a_stored_lista_that_was_annealed_says_so():
    with pytest.warns(sfp.DesignWarning, match="not its paper's recurrence"):
        net = sfp.load(Path(__file__).parents[1] / "data" / "lista_v2.safetensors")
    assert "design='annealed'" in repr(net)


@pytest.mark.parametrize("name", [*PUBLISHED, "LearnedFBS", "LearnedADMM"])
def test_measurement_vectors_share_a_support_and_the_layers_matrices(name):
    A, b, _ = instance(12, 20, 6)
    options = {"selection": None} if name in PUBLISHED[1:] else {"design": "annealed"} if name == "LearnedFBS" else {}
    joint = getattr(nets, name)(sfp.Repeated(A, 3), 3, penalty=sfp.GroupL1(0.3, 3), **options)
    x = joint(b.reshape(2, 3, 12).mT)
    assert x.shape == (2, 20, 3) and x.any() and torch.equal((x != 0).any(-1), (x != 0).all(-1))
    assert all(parameter.numel() <= 20 * 20 for parameter in joint.parameters())
    if name in PUBLISHED:
        apart = getattr(nets, name)(sfp.Repeated(A, 3), 3, **options)(b.reshape(2, 3, 12).mT)
        close(apart.mT.flatten(0, 1), getattr(nets, name)(A, 3, **options)(b))


def test_learned_atoms_keep_their_lengths():
    A = normalize(randn(8, 14), dim=0) * torch.linspace(1, 2, 14)
    net, b = nets.LearnedFBS(A, 2, learn_matrix=True, design="annealed"), measurements(A, 20)
    optimizer = torch.optim.Adam(net.parameters(), 0.05)
    for _ in range(5):
        optimizer.zero_grad()
        net.objective(b, net(b)).sum().backward()
        optimizer.step()
    assert not torch.allclose(net.A.entries(), A)
    close(net.A.entries().norm(dim=0), A.norm(dim=0))


@pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)
def test_for_the_objective_lista_starts_as_ista(A):
    net, b = nets.LISTA(A, 5), measurements(A)
    net.prepare_for("objective")
    ista = sfp.ISTA(step=1.8 / float(torch.linalg.matrix_norm(A, 2)) ** 2)
    close(net(b), sfp.solve(net.stated(b), ista, tol=0, max_iter=5).x, 1e-6)
