"""Protocols as clinics write them, and the ways in which a goal could pass falsely."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsfp as sfp
from tests.radiotherapy.test_cases import MATRIX, cell, grid
from torchsfp import radiotherapy as rt
from torchsfp.radiotherapy.criteria import Criterion

DOSE = np.arange(1.0, 101)
RAMP = rt.Case(None, {"S": np.ones(100, bool)}, volumes=0.5)


@pytest.mark.parametrize(
    ("text", "achieved", "met"),
    [
        ("S D95%[Gy] >= 6", 6, True),
        ("S V19.5Gy[%] <= 80", 81, False),
        ("S D_0.5_cc <= 9900 cGy", 100, False),
        ("S Mean[Gy] <= 51", 50.5, True),
        ("S mean dose < 26 Gy", 50.5, False),
        ("S max dose <= 100 Gy(RBE)", 100, True),
        ("S Dmedian >= 51", 51, True),
        ("S CV15Gy[cc] >= 7", 7, True),
        ("S CV15Gy[%] > 14", 14, False),
        ("S DC5cc[Gy] <= 10", 10, True),
        ("S gEUD(a=2) <= 58", np.sqrt((DOSE**2).mean()), False),
        ("S gEUD(-1) >= 19", 1 / (1 / DOSE).mean(), True),
        ("S V95% >= 44%", 44, True),
        ("S D2% <= 107%", 99, False),
    ],
)
def test_spellings_against_a_ramp(text, achieved, met):
    (result,) = rt.evaluate(RAMP, [text], dose=DOSE, prescription=60).results
    assert (result.achieved, result.met) == (pytest.approx(achieved), met)
    dose = torch.from_numpy(DOSE)
    if result.goal.metric != "mean" and not result.goal.strict:
        assert torch.equal(Criterion(result.goal, RAMP).as_set(result.goal.dose).project(dose), dose) == met


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"DVC ,;%<>=[]()_.-", "PTV ", "95", "0.1", "cc", "Gy", "mean", "gEUD", "1e999", "\t"])
    ).map("".join)
)
def test_any_text_gives_a_goal_or_a_value_error(text):
    try:
        goal = rt.Goal.parse(text)
    except ValueError:
        return
    assert 0 <= goal.dose < np.inf and goal.relation in text


@pytest.mark.parametrize("text", ["PTV V107 <= 2%", "PTV V95 >= 98%", "S D95[Gy] >= 95%"])
def test_what_could_be_gray_or_percent_is_refused(text):
    with pytest.raises(ValueError, match=r"ambiguous|disagree"):
        rt.Goal.parse(text, prescription=60)


@pytest.mark.parametrize(
    "text",
    [
        "Structure,Metric,Op,Limit,Weight\nCord,Dmax,<=,45,9\nPTV,D95,>=,57,\n",
        'Head and neck\nWeight;Note;Limit (cGy);ROI;Op;Metric\n9;"firm; see 2";4500;Cord;≤;Dmax\n;;5700,0;PTV;≥;D95\n',
        "PTV prescription 60 Gy\nGoal\tWeight\nCord Dmax <= 75%\t9\nPTV D95 >= 95%\n",
    ],
)
def test_sheets_are_read_by_their_headers(text, tmp_path):
    (tmp_path / "goals.csv").write_text(text, "utf-8")
    goals = [(goal.structure, goal.dose, goal.weight) for goal in rt.read_goals(tmp_path / "goals.csv")]
    assert goals == [("Cord", 45, 9), ("PTV", 57, 1)]


@pytest.mark.parametrize("line", ["Cord,Dmax,<=,45,9", "SpinalCord max 45", "Parotid mean 26", "Cord 45 Gy"])
def test_a_first_line_that_might_be_a_goal_is_never_dropped_or_guessed(line, tmp_path):
    (tmp_path / "goals.txt").write_text(f"{line}\nPTV D95 >= 70\n")
    with pytest.raises(ValueError, match="line 1"):
        rt.read_goals(tmp_path / "goals.txt")


def test_a_mask_of_integers_is_a_mask():
    mask = (DOSE > 90).astype(np.uint8)
    assert rt.Case(np.eye(100), {"S": mask}).rows("S").tolist() == list(range(90, 100))
    problem = sfp.multiple_sets(np.eye(100), [(mask, sfp.Box(upper=98.0))])
    assert problem.objective(torch.from_numpy(DOSE)) == pytest.approx(2.5)


def test_derived_structures():
    z, y, x = np.indices((7, 7, 7)) - 3
    case = rt.Case(None, {"A-1": x < 0, "B": y < 0, "dot": x**2 + y**2 + z**2 == 0}, spacing=(3, 2, 2))
    expected = {"A-1 - B": (x < 0) & (y >= 0), "A-1 + B": (x < 0) | (y < 0), "A-1 & B": (x < 0) & (y < 0)}
    distance = np.sqrt(sum((step * (np.abs(axis) - 0.5).clip(0)) ** 2 for step, axis in ((3, z), (2, y), (2, x))))
    for name, mask in (expected | {"dot + 4mm - dot": (distance > 0) & (distance <= 4)}).items():
        assert case.rows(name).tolist() == np.flatnonzero(mask).tolist()
    assert (
        rt.evaluate(case, ["dot + 4mm - dot Dmax <= 4"], dose=distance).results[0].achieved
        == distance[distance <= 4].max()
    )


def test_matrad_s_rbe_and_scenarios_are_kept_and_saved(tmp_path):
    def load(**fields):
        dij = {"physicalDose": cell([[MATRIX, 0.5 * MATRIX]]), "doseGrid": grid(5.0, (4, 3, 2))} | fields
        scipy.io.savemat(
            tmp_path / "case.mat", {"dij": dij, "cst": cell([[0, "T", "TARGET", cell([[np.arange(1.0, 25)]]), {}, 0]])}
        )
        return rt.Case.load(tmp_path / "case.mat")

    load(RBE=1.1).save(tmp_path / "case")
    case, mean = rt.Case.load(tmp_path / "case"), MATRIX.sum() / 24
    worst = [result.achieved for result in rt.evaluate(case, ["T Dmean <= 9", "T Dmean >= 0"], np.ones(5)).results]
    assert worst == pytest.approx([1.1 * mean, 0.55 * mean]) and case.spacing == (5, 5, 5)
    with pytest.warns(UserWarning, match="variable RBE"):
        load(mAlphaDose=cell([[MATRIX]]))


def test_an_openkbp_patient_and_its_scores(tmp_path):
    places = 128**2 * 60 + np.arange(100)
    tables = {
        "dose": zip(places, DOSE, strict=True),
        "possible_dose_mask": places,
        "PTV70": places[50:],
        "Cord": places[:20],
    }
    for name, rows in tables.items():
        lines = [f"{row[0]},{row[1]}" if name == "dose" else f"{row}," for row in rows]
        (tmp_path / f"{name}.csv").write_text("\n".join([",data", *lines]))
    (tmp_path / "voxel_dimensions.csv").write_text("4.0\n4.0\n2.5\n")
    rt.Case.load(tmp_path).save(tmp_path / "saved")
    case = rt.Case.load(tmp_path / "saved")
    volume = case.as_volume(case.reference_dose)
    assert volume.shape == (128, 128, 128) and volume[60, 0, 9] == 10
    assert rt.openkbp_scores(case, volume + 2) == pytest.approx((2, 2))
    assert rt.conformity(case, volume, "PTV70", 41) == pytest.approx(50 / 60)
    assert rt.homogeneity(case, volume, "PTV70") == pytest.approx((100 - 52) / 76)
    with pytest.raises(ValueError, match="no dose matrix"):
        rt.optimize(case, ["PTV70 D95 >= 60"])
