"""What a plan does beyond its goals, and what planners ask of it."""

import csv
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch

import torchsfp as sfp
from tests.helpers import close, randn
from tests.radiotherapy.test_planning import GOALS, slab
from torchsfp import radiotherapy as rt
from torchsfp.cli import main

PTV = slice(100, 150)


def crossfire(size=16):
    """Four beams of blurred strips across a square, with a round target that an organ overlaps."""
    y, x = np.indices((size, size)).reshape(2, -1) - (size - 1) / 2
    offsets, angles = np.arange(-6.0, 7), np.arange(4) * np.pi / 4
    strips = [np.exp(-(((x * np.cos(a) + y * np.sin(a))[:, None] - offsets) ** 2) / 0.8) for a in angles]
    structures = {"PTV": np.hypot(x, y) < 4, "Gland": np.hypot(x - 5.5, y) < 2.5, "Far": np.hypot(x, y + 6) < 1.8}
    beams = np.repeat(range(4), 13), np.c_[np.tile(offsets, 4), np.zeros(52)]
    return rt.Case(np.hstack(strips), structures, beams=beams, grid=((1, size, size), range(size**2)), spacing=5)


def test_a_target_has_no_cold_spot_and_organs_take_what_is_free():
    case = crossfire()
    plan = rt.optimize(case, ["PTV D90 >= 57", "Gland Dmean <= 21", "Far Dmean <= 40"], prescription={"PTV": 60})
    alone = rt.optimize(case, ["PTV D90 >= 57", "Gland Dmean <= 21"], prescription={"PTV": 60})
    assert plan.met and plan.dose[case.rows("PTV")].min() >= 0.85 * 60
    assert plan.results[2].achieved < 0.9 * alone.dose[case.rows("Far")].mean() < 40


def test_a_voxel_that_the_beams_hardly_reach_is_reported_and_not_forced():
    case = crossfire()
    matrix = case.dose_matrix.toarray()
    matrix[case.rows("PTV")[0]] *= 0.5
    plan = rt.optimize(rt.Case(matrix, case.structures), ["PTV D90 >= 57"], prescription={"PTV": 60})
    assert plan.coldest == {"PTV": plan.dose[case.rows("PTV")[0]]} and "coldest in PTV: 3" in repr(plan)
    assert plan.met and plan.dose.max() < 68


def test_a_goal_that_cannot_be_met_buys_no_hot_spot():
    case = crossfire()
    with pytest.warns(sfp.ConvergenceWarning):
        plan = rt.optimize(case, ["PTV D95 >= 50 priority 1", "Gland Dmean <= 1 priority 2"], max_iter=160)
    assert plan.missed == ["Gland Dmean <= 1 priority 2"] and plan.dose.max() <= 1.25 * 50


def test_a_hot_centre_does_not_lift_the_whole_target():
    case = crossfire()
    plan = rt.optimize(case, ["PTV D95 >= 50", "PTV D5 >= 64"])
    assert plan.met and plan.dose[case.rows("PTV")].median() < 56


def test_minimize_comes_near_the_linear_programme_s_least():
    case = crossfire()
    A, target, gland = case.dose_matrix.toarray(), case.rows("PTV"), case.rows("Gland")
    plan = rt.optimize(case, ["PTV Dmin >= 50", "PTV Dmax <= 56"], minimize=["Gland Dmean", "Far V20Gy"])
    bounds = np.r_[np.full(len(target), -50), np.full(len(target), 56), np.full(len(A), 57.5)]
    least = scipy.optimize.linprog(A[gland].mean(0), np.r_[-A[target], A[target], A], bounds).fun
    assert plan.met and plan.report[2].achieved == pytest.approx(float(plan.dose[gland].mean()))
    assert plan.report[2].achieved < 1.1 * least and plan.report[3].result == "minimized"


def test_goals_are_about_the_sum_with_a_base_dose():
    case, earlier = slab(), np.r_[np.zeros(100), np.linspace(30, 10, 50), np.full(50, 4.0)]
    plan = rt.optimize(case, GOALS, base_dose=earlier)
    total = case.dose_matrix @ plan.fluence.numpy() + earlier
    assert plan.met and total[PTV].max() <= 56 and np.sort(total[PTV])[2] >= 50 and total[156:180].mean() <= 12
    close(plan.total_dose, total)
    assert not rt.evaluate(case, GOALS, plan.fluence).met


def test_goals_are_judged_after_normalizing():
    with pytest.warns(sfp.ConvergenceWarning, match="once normalized"):
        plan = rt.optimize(slab(), GOALS, normalize="PTV D50 = 60", base_dose=np.full(200, 5.0), max_iter=160)
    assert np.sort(plan.dose[PTV] + 5)[25] == pytest.approx(60) and GOALS[1] in plan.missed and plan.scale > 1


@pytest.mark.parametrize("spare", [True, False])
def test_a_spot_is_off_or_has_the_least_weight(spare):
    free, plan = (rt.optimize(slab(), GOALS, spare=spare, min_weight=least, max_iter=400) for least in (0, 3))
    assert plan.met and plan.fluence[plan.fluence > 0].min() >= 3 > free.fluence[free.fluence > 0].min()


def test_missing_structures_are_skipped_only_if_asked():
    goals = [*GOALS[:2], "Larynx Dmean <= 45"]
    with pytest.raises(ValueError, match="no structure 'Larynx'"):
        rt.optimize(slab(), goals)
    plan = rt.optimize(slab(), goals, missing="skip", minimize="Lips Dmean")
    assert plan.met and [str(own.goal) for own in plan.skipped] == [goals[2], "Lips Dmean"]
    assert "skipped  Larynx Dmean <= 45: the case has no structure" in repr(plan)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"minimize": "Cord Dmean <= 3"}, "without a limit"),
        ({"minimize": "Cord Dmean", "spare": False}, "part of sparing"),
        ({"normalize": "PTV D95"}, "written like"),
        ({"base_dose": -np.ones(200)}, "non-negative"),
        ({"min_weight": -1}, "min_weight"),
        ({"missing": "ignore"}, "'error' or 'skip'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        rt.optimize(slab(), GOALS, **options)


def test_beam_on_time_is_each_beam_s_slowest_sum_of_rises():
    places = [(0, 0), (5, 0), (10, 0), (0, 5), (10, 5), (0, 0), (5, 0)]
    case = rt.Case(np.ones((1, 7)), {"S": [0]}, beams=([0] * 5 + [1] * 2, places))
    assert rt.evaluate(case, ["S Dmax <= 99"], [3, 1, 4, 2, 2.5, 1, 7]).beam_on_time == max(3 + 3, 2 + 2.5) + 7


@pytest.mark.parametrize("factorise", [True, False])
def test_deliverable_is_least_squares_with_a_smoothness_term(factorise):
    case, wanted = crossfire(), (20 + 10 * randn(256)).abs()
    A = case.dose_matrix.toarray()
    rough = np.kron(np.eye(4), np.diff(np.eye(13), axis=0)) * np.sqrt(0.5) * np.median(np.linalg.norm(A, axis=0))
    expected = scipy.optimize.nnls(np.r_[A, rough], np.r_[wanted, np.zeros(48)])[0]
    close(rt.Deliverable(case, 300, smoothness=0.5, factorise=factorise)(wanted)[0], expected, 0.02)
    spiky, default = (rt.Deliverable(case, smoothness=own, factorise=factorise)(wanted)[0] for own in (0, None))
    assert case.beams.beam_on_time(default.numpy()) < case.beams.beam_on_time(spiky.numpy())
    with pytest.raises(ValueError, match="side by side"):
        rt.Deliverable(slab(), smoothness=0.5)


def test_the_command_takes_every_option(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (case := crossfire()).save("case")
    np.save("earlier.npy", np.full((1, 16, 16), 5.0))
    Path("goals.txt").write_text("PTV D95 >= 95%\nLarynx Dmean <= 45")
    options = {
        "prescription": "{PTV: 60}",
        "add_goals": "[PTV D2 <= 110%]",
        "minimize": "[Gland Dmean]",
        "base_dose": "earlier.npy",
        "normalize": "PTV D95 = 95%",
        "missing": "skip",
        "min_weight": 2,
        "max_iter": 40,
    }
    assert (
        main(["plan", "case", "goals.txt", "--save_dose", *(f"--{name}={value}" for name, value in options.items())])
        == 0
    )
    fluence, dose = np.load("plan/fluence.npy"), torch.from_numpy(np.load("plan/dose.npy")).flatten()
    close(dose, case.dose(fluence))
    assert fluence[fluence > 0].min() >= 2 and rt.dose_at_volume(dose[case.rows("PTV")], 95) == pytest.approx(52)
    rows = list(csv.DictReader(Path("plan/goals.csv").read_text("utf-8-sig").splitlines()))
    assert [row["result"] for row in rows] == ["pass", "pass", "minimized", "skipped"]
    printed = capsys.readouterr().out
    assert all(
        text in printed for text in ("PTV D95% >= 57 Gy", "6.5 cc in 52 voxels", "beam-on time", "1 more skipped")
    )


@pytest.mark.filterwarnings("ignore::torchsfp.ConvergenceWarning")
def test_a_coarse_least_weight_switches_spots_off_or_says_what_it_costs():
    case, goals = (
        rt.Case(np.ones((4, 6)) + np.eye(4, 6) / 100, {"PTV": np.arange(4)}),
        ["PTV D95 >= 50", "PTV Dmean <= 90"],
    )
    plan = rt.optimize(case, goals[:1], min_weight=17.5)
    assert plan.met and plan.dose.max() < 60 and plan.fluence[plan.fluence > 0].min() >= 17.5
    with pytest.warns(UserWarning, match="min_weight=1000 is too coarse"):
        assert rt.optimize(case, goals, min_weight=1000).dose.max() < 100


def test_a_structure_in_another_spelling_is_not_skipped_and_a_hot_base_dose_is_named():
    case = rt.Case(np.eye(2), {"PTV": [0], "Spinal_Cord": [1]})
    with pytest.raises(ValueError, match="did you mean 'Spinal_Cord'"):
        rt.optimize(case, ["PTV D95 >= 50", "spinal cord Dmax <= 15"], missing="skip")
    with pytest.warns(UserWarning, match="base dose alone breaks Spinal_Cord"):
        rt.optimize(case, ["PTV D95 >= 50", "Spinal_Cord Dmax <= 15"], base_dose=[0.0, 30.0])
