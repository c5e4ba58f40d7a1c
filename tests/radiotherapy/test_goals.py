import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp import radiotherapy as rt
from torchsfp.radiotherapy.criteria import Criterion

Goal = rt.Goal


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("PTV D95 >= 50", Goal("PTV", "D", ">=", 50, 95)),
        ("Core D10% ≤ 25 Gy", Goal("Core", "D", "<=", 25, 10)),
        ("Left Lung V20Gy<30%", Goal("Left Lung", "V", "<", 20, 30)),
        ("Cord D0.1cc <= 4500 cGy", Goal("Cord", "D", "<=", 45, Fraction("0.1"), True)),
        ("PTV 70: dmin ≥ 50,4 gy weight 3", Goal("PTV 70", "min", ">=", 50.4, weight=3)),
        ("Heart;Dmean;<=;26;Gy;2", Goal("Heart", "mean", "<=", 26, weight=2)),
        ("Bowel V45 <= 195 cc (w=0.5)", Goal("Bowel", "V", "<=", 45, 195, True, 0.5)),
        ("Cord,Dmax,<,45", Goal("Cord", "max", "<", 45)),
    ],
)
def test_goals_as_planners_write_them(text, expected):
    assert Goal.parse(text) == expected


@pytest.mark.parametrize(
    "text", ["Lung V20 < 30", "PTV D95 >= 95%", "PTV V95% > 98%", "Cord D0.1 < 45", "Cord Dmax < 4,500 cGy"]
)
def test_ambiguous_units_are_refused(text):
    with pytest.raises(ValueError, match="ambiguous"):
        Goal.parse(text)


def test_a_dose_that_looks_like_cgy_warns():
    with pytest.warns(UserWarning, match="ambiguous"):
        assert Goal.parse("Cord Dmax < 4500").dose == 4500


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_goal_files(tmp_path, encoding):
    path = tmp_path / "goals.csv"
    path.write_bytes(
        "Plan 2 goals\r\n;goal;weight\r\n0;PTV D95 ≥ 50,4;1\r\n;;\r\n1;Cord Dmax < 45;2 # firm\r\n".encode(encoding)
    )
    assert rt.read_goals(path) == [Goal("PTV", "D", ">=", 50.4, 95), Goal("Cord", "max", "<", 45, weight=2)]
    path.write_text("PTV D95 50\nCord Dmax < 45")
    with pytest.raises(ValueError, match="line 1"):
        rt.read_goals(path)


@settings(max_examples=150)
@given(
    seed=st.integers(0, 999),
    size=st.sampled_from([1, 7, 10, 100]),
    percent=st.sampled_from([0, 7, 10, 29, 50, 95, 100]),
    relation=st.sampled_from(["<", "<=", ">", ">="]),
    metric=st.sampled_from("DV"),
    uneven=st.booleans(),
)
def test_values_and_sets_agree_with_a_naive_count(seed, size, percent, relation, metric, uneven):
    rng = np.random.default_rng(seed)
    dose, copies = rng.uniform(0, 100, size), rng.integers(1, 4, size) if uneven else np.ones(size, int)
    case = rt.Case(np.eye(size), {"S": range(size)}, volumes=copies / 10)
    text = f"S D{percent}% {relation} 50" if metric == "D" else f"S V50Gy {relation} {percent}%"
    hottest = np.sort(dose.repeat(copies))[::-1]
    rank = max(1, math.ceil(Fraction(percent * len(hottest), 100)))
    expected = hottest[rank - 1] if metric == "D" else 100 * (hottest >= 50).mean()
    (result,) = rt.evaluate(case, [text], dose).results
    assert result.achieved == pytest.approx(expected)
    criterion = Criterion(result.goal, case)
    impossible = metric == "V" and (relation, percent) in (("<", 0), (">", 100))
    if not criterion.always_met and not impossible:
        assert result.met == torch.equal(criterion.as_set(50.0).project(torch.tensor(dose)), torch.tensor(dose))
    assert result.met or not criterion.always_met
