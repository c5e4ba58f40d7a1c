"""The behaviour of `solve`, apart from any one method."""

import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchsfp as sfp
from tests.catalogue import lasso
from tests.helpers import close, instance, randn
from torchsfp.solving.loop import compiled


def test_a_named_layer_runs_exactly_its_iteration():
    A, b, _ = instance()
    x = y = torch.zeros(3, 20).double()
    t, step = 1.0, 0.1
    for _ in range(7):
        v = y - step * (y @ A.T - b) @ A
        following, t_next = v.sign() * (v.abs() - step * 0.05).relu(), (1 + math.sqrt(1 + 4 * t * t)) / 2
        x, y, t = following, following + (t - 1) / t_next * (following - x), t_next
    solution = sfp.solve(lasso(A, b), sfp.FISTA(step=step, restart=False), tol=0, max_iter=7)
    close(solution.x, x)
    assert solution.iterations.tolist() == [7] * 3 and not solution.converged.any()


@pytest.mark.parametrize("Q", [sfp.Point, lambda b: sfp.L1Ball(b, 0.3), lambda b: sfp.Box(b - 0.1, b + 0.2)])
def test_the_gap_bounds_the_excess_objective(Q):
    A, b, _ = instance()
    problem = lasso(A, Q(b))
    early, exact = sfp.solve(problem, sfp.ISTA(), tol=0, max_iter=20), sfp.solve(problem, tol=1e-10)
    assert (early.objective - exact.objective <= early.gap).all()
    assert (exact.gap <= 1e-10 * exact.objective).all()


def test_history_callback_and_progress(capsys):
    problem, seen = lasso(*instance()[:2]), []
    solution = sfp.solve(problem, sfp.ISTA(), history=True, callback=lambda k, x: seen.append(k), progress=True)
    assert solution.history.objective.shape == (len(seen) + 1, 3) and len(seen) == solution.iterations.max()
    assert (solution.history.objective.diff(dim=0) <= 1e-15).all()
    assert "3/3" in capsys.readouterr().err
    stopped = sfp.solve(problem, callback=lambda k, x: k == 4)
    assert (stopped.status == sfp.Status.STOPPED).all() and (stopped.iterations <= 4).all()


@pytest.mark.parametrize("method", [None, sfp.FISTA()])
def test_a_warm_start_at_the_solution_stops_at_once(method):
    problem = lasso(*instance()[:2])
    x = sfp.solve(problem, tol=1e-12).x
    again = sfp.solve(problem, method, x0=x)
    assert again.iterations.max() <= 10
    close(again.x, x)


@pytest.mark.filterwarnings("ignore::torchsfp.ParameterWarning")
@pytest.mark.parametrize(
    ("status", "run"),
    [
        ("MAX_ITER", lambda A, b: sfp.solve(lasso(A, b), sfp.ISTA(), max_iter=3)),
        ("MAX_ITER", lambda A, b: sfp.solve(sfp.Problem(A, b, sfp.Box(-1, 1)), sfp.CQ(step=1e-9), max_iter=200)),
        ("STALLED", lambda A, b: sfp.solve(lasso(A.float(), b.float()), sfp.FISTA(), tol=1e-12)),
        ("STALLED", lambda A, b: sfp.solve(lasso(A, b), tol=1e-20)),
        ("DIVERGED", lambda A, b: sfp.solve(lasso(A, b), sfp.ISTA(step=5.0))),
        ("INFEASIBLE", lambda A, b: sfp.solve(sfp.Problem(A, sfp.L2Ball(b, 0.1), sfp.L2Ball(0.0, 0.1)))),
        ("INFEASIBLE", lambda A, b: sfp.solve(sfp.Problem(A[:, :4], b, penalty=sfp.L1(), constrained=True))),
    ],
)
def test_each_way_to_fail_has_its_status_and_one_warning(status, run):
    with pytest.warns(sfp.ConvergenceWarning) as caught:
        solution = run(*instance()[:2])
    assert (solution.status == sfp.Status[status]).all()
    assert sum(warning.category is sfp.ConvergenceWarning for warning in caught) == 1


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda A, b: sfp.Problem(A, b.T), r"b has shape \(12, 3\)"),
        (lambda A, b: sfp.Problem(A, b, penalty=sfp.L1(torch.ones(20))), "entry_weights"),
        (lambda A, b: sfp.Problem(A, b, sfp.Box(torch.zeros(5))), "must be 20"),
        (lambda A, b: sfp.solve(lasso(A, b), sfp.CQ()), "CQ cannot handle a penalty"),
        (lambda A, b: sfp.solve(lasso(A, b), sfp.FBS(alpha=0.5)), "alpha needs"),
        (lambda A, b: sfp.solve(lasso(A, b), x0=torch.zeros(7)), "x0 has shape"),
        (lambda A, b: sfp.solve(lasso(A / 0, b)), r"A holds NaN or inf at \(0, 0\)"),
        (lambda A, b: sfp.solve(lasso(A, b), tol=-1), "tol"),
    ],
)
def test_bad_input_is_named(run, message):
    with pytest.raises(ValueError, match=message):
        run(*instance()[:2])


@pytest.mark.parametrize(
    "layer", [sfp.FISTA(), sfp.FISTA(step=0.05, threshold=2, restart=False)], ids=["default", "set"]
)
def test_the_fused_path_is_the_layer_s_iteration(layer):
    A, b, _ = instance()
    problem = sfp.Problem(A, b, penalty=sfp.L1([0.02, 0.1, 0.5]))
    close(sfp.solve(problem, layer, tol=0, max_iter=90).x, sfp.Unrolled(layer, 90, tied=True)(problem))


def test_chunks_give_the_same_answers(monkeypatch):
    A, b, _ = instance(batch=9)
    problem = sfp.Problem(A * (1 + randn(9, 1, 1).abs()), b, penalty=sfp.L1(torch.linspace(0.05, 0.5, 9)))
    whole = sfp.solve(problem, sfp.ADMM())
    monkeypatch.setattr("torchsfp.solving.loop.driver._MATRIX_BYTES", 4000)
    chunked = sfp.solve(problem, sfp.ADMM())
    close(chunked.x, whole.x)
    assert torch.equal(chunked.iterations, whole.iterations)


def test_compile_matches_eager(recwarn):
    problem = lasso(*instance(batch=5)[:2])
    close(
        sfp.solve(problem, sfp.FISTA(), tol=0, max_iter=9, compile=True).x,
        sfp.solve(problem, sfp.FISTA(), tol=0, max_iter=9).x,
    )
    assert not [warning for warning in recwarn if "runs eagerly" in str(warning.message)]


def test_compile_falls_back_without_a_compiler(monkeypatch):
    def broken(*_):
        raise RuntimeError("no C++ compiler")

    monkeypatch.setattr(compiled, "_fused", lambda: broken)
    with pytest.warns(UserWarning, match="runs eagerly: no C"):
        assert sfp.solve(lasso(*instance()[:2]), sfp.FISTA(), compile=True).converged.all()


def test_mixed_and_awkward_arrays():
    A, b, _ = instance()
    expected = sfp.solve(lasso(A, b), tol=1e-10).x
    frozen = np.asfortranarray(A.numpy())
    frozen.flags.writeable = False
    for method in (None, sfp.FISTA()):
        for pair in (
            (frozen, b.numpy().astype(">f8")),
            (A.float(), b.repeat(1, 2)[:, :12]),
            (A.numpy()[::-1], b.flip(1)),
        ):
            x = sfp.solve(lasso(*pair), method, tol=1e-10).x
            assert x.dtype == torch.float64
            close(x, expected, 1e-5)


@pytest.mark.parametrize("method", [None, sfp.ADMM(), sfp.FISTA()])
def test_a_matrix_changed_in_place_is_seen(method):
    A, b, _ = instance()
    problem = lasso(A, b)
    sfp.solve(problem, method)
    A *= 3
    close(sfp.solve(problem, method).x, sfp.solve(lasso(A.clone(), b), method).x)


def test_solving_from_threads_and_after_a_fork():
    subprocess.run([sys.executable, "-m", "tests.solving.forking"], check=True, cwd=Path(__file__).parents[2])


def test_solving_with_numba_switched_off():
    settings = {"cwd": Path(__file__).parents[2], "env": os.environ | {"NUMBA_DISABLE_JIT": "1"}}
    subprocess.run([sys.executable, "-m", "tests.solving.without_jit"], check=True, **settings)


@pytest.mark.parametrize(
    "state",
    [
        lambda p: {"penalty": sfp.L1(p)},
        lambda p: {"penalty": sfp.ElasticNet(0.1, p)},
        lambda p: {"penalty": sfp.OSCAR(0.1, p)},
        lambda p: {"penalty": sfp.L1MinusL2(0.1, p)},
        lambda p: {"C": sfp.Intersection(sfp.L1Ball(0.0, p), sfp.NonNegative())},
        lambda p: {"C": sfp.Simplex(p)},
    ],
)
def test_a_parameter_that_training_took_below_zero_is_refused(state):
    parameter = torch.nn.Parameter(torch.tensor(0.5).double())
    problem = sfp.Problem(*instance()[:2], **state(parameter))
    parameter.data.fill_(-0.01)
    for method in (None, sfp.FBS()):
        with pytest.raises(ValueError, match=r"has become negative, -0\.01"):
            sfp.solve(problem, method)
