"""Each tutorial, in its quick mode, shows what its text says."""

import re
import runpy
import sys

import matplotlib.pyplot as plt
import pytest
import torch

from tests.docs import ROOT
from torchsfp.radiotherapy import goal_loss


def first_recovery(run):
    assert all(solution.converged.all() for solution in run["solutions"].values())
    assert run["found"]["L1−L2"].sum() > run["found"]["L1"].sum() > 0


def solver_to_network(run):
    curves, last = run["curves"], run["depth"] - 1
    assert 0 < curves["trained LISTA"][last] < 0.7 * curves["FISTA"][last]
    assert run["codes"].any() and run["difference"] < 1e-4


def own_layer(run):
    solutions = run["solutions"]
    for solution in solutions.values():
        torch.testing.assert_close(solution.x, run["exact"].x, atol=1e-3, rtol=0)
    assert solutions[0.8].iterations.median() < solutions[0.0].iterations.median() / 2
    assert 0 < run["after"][-1] < 0.8 * run["before"][-1]


def solver_in_a_model(run):
    errors = run["errors"]
    assert errors["and a dictionary"] + 0.3 < errors["a learned weight"] < errors["a guessed weight"] - 1


def convolutional_coding(run):
    scores = run["scores"]
    assert min(scores["solve"], scores["ConvLISTA"]) > scores["noisy"] + 3
    assert 0 < (run["codes"] != 0).float().mean() < 0.1


def mri_network(run):
    scores, losses = run["scores"], [loss for _, loss in run["history"]]
    assert min(losses) < losses[0]
    assert scores["reconstruct"] > scores["trained"] > scores["zero-filled"] + 1


def ct_scan(run):
    scores = run["scores"]
    assert run["exit_code"] == 0 and run["wrong"].is_poor
    assert run["centre"] == pytest.approx(18 + run["side"] // 2, abs=0.3)
    assert scores["total variation"] > scores["FBP"] + 3
    assert min(scores["FBP"], scores["the command"]) > scores["FBP, wrong axis"] + 10


def dose_planning(run):
    before, after = (goal_loss(run[name].dose, run["case"], ["BODY Dmax <= 60"]) for name in ("before", "after"))
    assert run["plan"].met and run["final"].met
    assert after < 0.7 * before  # the hot spot is the first thing that training lowers


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("examples/*.py")))
def test_a_tutorial(name, tmp_path, monkeypatch):
    script = ROOT / "examples" / f"{name}.py"
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script), "--quick"])
    with torch.random.fork_rng(devices=[]):
        run = runpy.run_path(str(script))
    plt.close("all")
    globals()[name](run)
    shown = re.findall(r"docs/images/(\w+\.png)", script.read_text())
    assert shown and all((tmp_path / picture).exists() for picture in shown)
