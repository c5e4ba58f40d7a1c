"""What every penalty must do."""

import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsfp as sfp
from experiments.search import oracle
from tests.catalogue import PENALTIES, N
from tests.helpers import close, randn, subclasses

every_penalty = pytest.mark.parametrize("name", PENALTIES)


def test_the_catalogue_is_complete():
    assert {type(make()) for make in PENALTIES.values()} == subclasses(sfp.Penalty)


@every_penalty
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@given(seed=st.integers(0, 999), step=st.sampled_from([0.1, 1.0, 2.0, 5.0]))
def test_no_other_point_beats_the_prox(name, dtype, seed, step):
    g, y = PENALTIES[name](), randn(3, N, seed=seed, dtype=dtype)
    y = y.real if g.real_only else y
    best, noise = g.prox(y, step), randn(300, 3, N, seed=seed + 1, dtype=y.dtype)
    rivals = torch.cat(
        [best + 1e-3 * noise, best + noise * (noise.abs() > 1.5), noise * (noise.abs() > 1), 0 * y[None]]
    )

    def cost(x):
        return step * g(x) + (x - y).abs().square().sum(-1) / 2

    assert (cost(best) <= cost(rivals) + 1e-12).all()


@pytest.mark.parametrize("name", [name for name, make in PENALTIES.items() if make().convex])
@pytest.mark.parametrize(
    "C", [None, sfp.NonNegative(), sfp.Box(-0.2, 0.4), sfp.L2Ball(0.0, 0.5), sfp.Simplex()], ids=str
)
def test_constrained_prox_matches_cvxpy(name, C):
    g, y = PENALTIES[name](), 2 * randn(3, N, seed=4)
    memory = g.new_memory(y, C)
    for _ in range(60):
        x, memory = g.constrained_prox(y, 0.7, C, memory)
    close(x, torch.stack([oracle.prox(y[row], g.rows(row), C, 0.7) for row in range(3)]), 1e-5)


@every_penalty
def test_samples_copies_and_dtypes(name):
    g, y = PENALTIES[name](), 2 * randn(3, N)
    steps = torch.tensor([0.5, 1.0, 2.0])
    whole = g.prox(y, steps)
    assert torch.equal(y, 2 * randn(3, N))
    close(g.rows(2).prox(y[2], 2.0), whole[2])
    close(pickle.loads(pickle.dumps(g)).prox(y, steps), whole)
    assert g.prox(y.float()).dtype == g(y.float()).dtype == torch.float32


@every_penalty
def test_gradients(name):
    g = PENALTIES[name]()
    inputs = (2 * randn(3, N)).requires_grad_(), torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(g.prox, inputs)
    for value in (0.0, 1e-3, 0.3, 5.0):
        y, step = torch.full((3, N), value, dtype=torch.float64, requires_grad=True), inputs[1]
        assert all(part.isfinite().all() for part in torch.autograd.grad(g.prox(y, step).sum() + g(y).sum(), (y, step)))
