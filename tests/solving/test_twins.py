"""Where torch and the kernels each have their own copy of a computation, the two agree."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import close, instance, randn
from torchsfp import linalg
from torchsfp.anderson import Anderson
from torchsfp.kernels import measures, workspace
from torchsfp.kernels.anderson import anderson_weights
from torchsfp.kernels.trend import filter_trends
from torchsfp.operators.coherence import is_mostly_incoherent, is_random_like
from torchsfp.operators.dense import Dense
from torchsfp.problem import Iterate, certify, form_of, gap
from torchsfp.solving.methods.polyhedra import Polyhedron, closest_compromise
from torchsfp.solving.support import SupportSystem

A, b, _ = instance()
FORMS = {
    "lasso": (None, sfp.L1(0.05)),
    "elastic net": (None, sfp.ElasticNet(0.05, 0.1)),
    "box": (sfp.Box(-0.5, 1.0), sfp.L1(0.05)),
    "simplex": (sfp.Simplex(), None),
}


def flat(name):
    C, penalty = FORMS[name]
    return sfp.Problem(A, b, C, penalty=penalty).flattened()[0]


@pytest.mark.parametrize("name", FORMS)
def test_the_active_set_kernel_and_newton_steps(name):
    by_kernel, by_layer = (sfp.solve(flat(name), method, tol=1e-12) for method in (None, sfp.Newton()))
    assert "active set" in by_kernel.method
    close(by_kernel.x, by_layer.x, 1e-6)


@pytest.mark.parametrize("name", FORMS)
def test_newton_s_system_as_a_block_by_factors_and_by_conjugate_gradients(name):
    problem, layer = flat(name), sfp.Newton()
    best = sfp.solve(problem, tol=1e-12).x
    free = form_of(problem, best).free(best)
    noise = 1e-4 * randn(*best.shape) * free
    x = best + (noise - noise.sum(-1, keepdim=True) / free.sum(-1, keepdim=True).clamp(min=1)) * free
    close(layer.polished(layer.init(problem, x), problem)[0], best)
    products = sfp.LinearOperator(lambda v: v @ A.T, lambda y: y @ A, shape=A.shape)
    for either in (problem, problem.replace(A=products)):
        close(x + SupportSystem(either, form_of(either, x), x).newton_step(problem.gradient(x)), best)


def test_the_gap_of_the_kernels_of_a_form_and_of_a_norm():
    problem, n = flat("lasso"), A.shape[1]
    x = sfp.solve(problem.replace(penalty=sfp.L1(0.08))).x
    expected, residual, gradient = (
        certify(problem, Iterate(x)).gap,
        problem.residual(x).norm(dim=-1),
        problem.gradient(x),
    )
    assert (expected > 1e-4).all()
    close(gap.form_gap(form_of(problem, x), x, gradient, residual, A.norm(dim=0), b.norm(dim=-1)), expected)

    entries = workspace.Entries(*(np.full(n, value) for value in (1.0, 0.0, -np.inf, np.inf)))
    terms = workspace.Terms(0.05, 0.0, np.inf, workspace.NO_SUM, 0.0)
    for row, (point, correlation) in enumerate(zip(x.numpy(), -gradient.numpy(), strict=True)):
        out, squared = np.zeros(workspace.MEASURES), float(residual[row]) ** 2
        short = measures.norm_gap.py_func(
            0.05 / np.abs(correlation).max(), squared / 2, 0.05 * np.abs(point).sum(), correlation @ point
        )
        measures.measure(point, correlation.copy(), entries, np.ones(n), terms, squared, float(b[row].norm()), out)
        close(torch.tensor([short, out[workspace.GAP]]), expected[row])
    assert measures.REACH == gap.REACH


@pytest.mark.parametrize(
    ("penalty", "method"),
    [(sfp.OSCAR(0.05, 0.002), "FISTA on working sets"), (sfp.GroupL1(0.05, 4), "block coordinate descent")],
)
def test_a_kernel_and_the_fista_layer(penalty, method):
    problem = sfp.Problem(A, b, penalty=penalty)
    by_kernel, by_layer = (sfp.solve(problem, layer, tol=1e-11) for layer in (None, sfp.FISTA()))
    assert by_kernel.method == method
    close(by_kernel.x, by_layer.x, 1e-5)


def test_fused_fista_takes_the_layer_s_steps():
    fused = sfp.solve(flat("lasso"), sfp.FISTA(), tol=0, max_iter=60).x
    close(fused, sfp.Unrolled(sfp.FISTA(), 60)(flat("lasso")), 1e-12)


def test_the_banded_and_the_sparse_interior_point_method():
    signal, weight = randn(40).cumsum(0).numpy(), 1.5
    banded = filter_trends(signal[None], np.array([weight]), 1)[0][0]
    # The dual is least squares within a box.
    adjoint, bound = scipy.sparse.csr_array(np.diff(np.eye(40), 2, axis=0).T), np.full(38, weight)
    dual = closest_compromise(Polyhedron(adjoint, -bound, bound, signal, signal))
    close(torch.from_numpy(banded), signal - adjoint @ dual, 1e-6)


def test_anderson_s_mixture_in_the_kernels_and_in_torch():
    steps, images = randn(5, 30), randn(5, 30, seed=1)
    shortest, weights = torch.linalg.solve(steps @ steps.T, steps.new_ones(5)), anderson_weights(steps.numpy())
    close(shortest / shortest.sum(), weights)
    history = Anderson(images[None, -1], steps[None, -1], images.diff(dim=0)[None], steps.diff(dim=0)[None])
    close(history.extrapolate()[0], weights @ images.numpy(), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_conjugate_gradients_solve_a_regular_system_and_report_a_singular_one(dtype):
    factor, right = randn(6, 9, dtype=dtype), randn(2, 6, dtype=dtype, seed=1)
    regular, singular = factor @ factor.mH, factor[:, :3] @ factor[:, :3].mH
    expected = torch.linalg.solve(regular, right.T).T
    close(linalg.conjugate_gradients(lambda v: v @ regular.T, right, 20), expected)
    found, left = linalg.solve_semidefinite(lambda v: v @ regular.T, right, 500, check_every=5)
    close(found, expected)
    assert (left < 1e-20).all()
    found, left = linalg.solve_semidefinite(lambda v: v @ singular.T, right, 500, check_every=5)
    assert found.isfinite().all() and (left > 1e-4).all()


def test_one_parallel_pair_decides_the_worst_coherence_but_not_the_median():
    gaussian = randn(60, 120)
    blur = torch.exp(-((torch.arange(0.0, 120, 2)[:, None] - torch.arange(120)) ** 2) / 8)
    repeated = torch.cat([gaussian, gaussian[:, :1]], 1)
    verdicts = [
        (is_random_like(Dense(M)), is_mostly_incoherent(Dense(M), M.norm(dim=0))) for M in (gaussian, blur, repeated)
    ]
    assert verdicts == [(True, True), (False, False), (False, True)]


def test_path_and_explain_take_box_0_as_solve_does():
    box, orthant = (sfp.Problem(A, b, C, penalty=sfp.OSCAR(0.05, 0.002)) for C in (sfp.Box(0.0), sfp.NonNegative()))
    first, second = (sfp.path(problem, [0.2, 0.05]) for problem in (box, orthant))
    assert first.method == second.method == sfp.solve(box).method
    assert torch.equal(first.x, second.x) and sfp.explain(box) == sfp.explain(orthant)


def test_a_stalled_trend_filter_names_its_own_remedy():
    problem = sfp.Problem(sfp.Identity(50_000), randn(50_000).cumsum(0), penalty=sfp.TrendFilter(1e16, 3))
    with pytest.warns(sfp.ConvergenceWarning, match="lower the weight or the order"):
        assert "ridge" not in sfp.solve(problem).summary()
