"""Protocol files: each gives the goals that it means, or says what it cannot apply."""

import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsfp import radiotherapy as rt

MAYO = "Structure IDs,Structure Codes,IDAliases,CodeAliases,DVH Objective,Evaluation Point,Variation,Priority,Met\n"


@pytest.fixture
def read(tmp_path):
    def goals(text, name="goals.csv", **options):
        (tmp_path / name).write_text(text, "utf-8")
        return rt.read_goals(tmp_path / name, **options)

    return goals


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Structure,Metric,Op,Limit %\nS,Dmax,<=,107", "S Dmax <= 64.2"),
        ("Structure,Metric,Op,Limit in cGy\nS,Dmax,<=,200", "S Dmax <= 2"),
        ("structure,metric,op,limit_cgy\nS,Dmax,<=,200\n\nstructure,metric,op,limit_cgy", "S Dmax <= 2"),
        ("Structure,Goal (cGy)\nS,V200 <= 5%", "S V2Gy <= 5%"),
        ("Structure,Metric,Op,Limit (cGy or %)\nS,V200,<=,5", "S V2Gy <= 5%"),
        ("Structure,Metric,Op,Limit,DoseUnit,VolumeUnit\nS,D2,<=,107,%,cc", "S D2cc <= 64.2"),
        ("ROI|Type|Dose [cGy]|Op|Volume [cc]\nS|V|2000|<|3", "S V20Gy < 3cc"),
        ("ROI;Type;Volume (cc);Op;Dose (cGy)\nS;D;0,5;<;4 500", "S D0.5cc < 45"),
        (",Structure,Goal,Priority,Weight\n0,S,Dmax <= 45,1.0,NaN", "S Dmax <= 45 priority 1"),
        ('70 Gy in 35 fractions\n#,Goal,Comment\n1,S Dmax <= 45,"hard\nask first"', "S Dmax <= 45"),
        (f"{MAYO}S,7647,,,Max[cGy],<=4500,4800,1,", "S Dmax <= 45 variation 48 priority 1"),
        ("Protocol;;;\n;;;\nS;D0,1cc;<=;44,5;;", "S D0.1cc <= 44.5"),
        ("S | Dmax | <= | 45", "S Dmax <= 45"),
    ],
)
def test_a_sheet_means_its_goal(text, expected, read):
    assert read(text, prescription=60) == [rt.Goal.parse(expected)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("All doses in cGy\nS Dmax <= 200", "speaks of a unit"),
        ("S Dmax <= 107 # % of the prescription", "speaks of a unit"),
        ("Structure,Goal,Comment\nS,Dmax <= 200,in cGy", "speaks of a unit"),
        ("Structure,Metric,Op,Limit (Gy/fx)\nS,Dmax,<=,2", "whole course"),
        ("Structure,Metric,Op,Limit,Unit\nS,Dmax,<=,2,Gy/fx", "unit must be"),
        ("Structure,Metric,Op,Limit,DoseUnit\nS,Dmax,<=,45 Gy,cGy", "disagree"),
        ("Structure,Metric,Op,Limit,Volume\nS,Dmax,<=,45,2", "has no place"),
        ("Structure,Metric,Op,Limit,Comment\nS,Dmax,<=,44,5,", "decimal comma"),
        ("Structure;Metric;Op;Limit;Unit\nS;D95%;>=;5.700;cGy", "thousands"),
        ('Goal,Comment\nS Dmax <= 45,"firm\nT Dmax <= 3,', "line 2: a quotation mark"),
        ("Structure,Goal\nS,Dmax <= 45\n,Dmean <= 3", "line 3: its structure is empty"),
        ("Structure,Goal,Priority\nS,Dmax <= 45,high", "priority must be a number"),
        (f"{MAYO}S,,,,Max[Gy],<=45,3,1,", "stricter"),
        ("S prescription 60\nS prescription 70\nS D95 >= 95%", "two prescriptions"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cause(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(text, prescription=60)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Structure,Goal,Fractions\nS,Dmax <= 45,5", "'Fractions' is not understood"),
        ("Structure,Goal,Comment\nS,Dmax <= 45,excluding the PTV", "not applied"),
        ("Limits as EQD2\nS Dmax <= 45", "whole course"),
        (f"{MAYO}S,,,,Max[Gy],<=45,,,\nT,,,,Mean[Gy],Report,,,", "line 3 has no limit"),
    ],
)
def test_what_is_not_applied_is_named(text, message, read):
    with pytest.warns(UserWarning, match=message):
        assert read(text) == [rt.Goal.parse("S Dmax <= 45")]


@settings(max_examples=60)
@given(
    order=st.permutations(range(6)),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_MINIMAL]),
    title=st.booleans(),
    tenths=st.integers(1, 999),
)
def test_any_way_of_saving_gives_the_same_goals(tmp_path_factory, order, delimiter, mark, quoting, title, tenths):
    number = f"{tenths // 10}{mark}{tenths % 10}"
    rows = [["ROI", "Metric", "Op", "Limit", "Unit", "Note"], ["Lung L", "V20Gy", "<", number, "%", 'a, "b"; c']]
    rows += [[""] * 6, ["PTV", "D95", ">=", number, "cGy", ""]]
    rows = [["Protocol 7", *[""] * 5]] * title + [[row[place] for place in order] for row in rows]
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting).writerows(rows)
    (path := tmp_path_factory.mktemp("sheet") / "goals.csv").write_bytes(text.getvalue().encode())
    assert [goal.limit for goal in rt.read_goals(path)] == pytest.approx([tenths / 10, tenths / 1000])


def test_aliases_variations_and_a_column_of_prescriptions(read):
    case = rt.Case(None, {"myelon": [0], "PTV": [1]}, voxels=2)
    goals = read(f"{MAYO}Cord,,SC|Myelon,,Max[cGy],<=4500,4800,1,")
    plans = [rt.evaluate(case, goals, dose=[dose, 0.0]) for dose in (45, 47, 49)]
    assert [(plan.report[0].result, plan.met) for plan in plans] == [("pass", 1), ("variation", 0), ("FAIL", 0)]
    goals = read("Structure,Rx (cGy),Goal\nA,7000,D95 >= 95%\nB,5600,D2 <= 110%")
    assert [goal.dose for goal in goals] == [66.5, 61.6]


def test_a_workbook_is_read_as_it_is_shown(tmp_path):
    book, path = pytest.importorskip("openpyxl").Workbook(), tmp_path / "goals.xlsx"
    sheet = book.active
    for row in [["Protocol"], [], ["Structure", "Metric", "Op", "Limit"], ["PTV", "D95", ">=", 0.95]]:
        sheet.append(row)
    sheet.append([None, "Dmax", "<=", 200])
    sheet.merge_cells("A4:A5")
    sheet["D4"].number_format, sheet["D5"].number_format = "0%", '0 "cGy"'
    book.save(path)
    assert rt.read_goals(path, prescription=60) == [rt.Goal.parse(f"PTV {goal}") for goal in ("D95>=57", "Dmax<=2")]
    book.create_sheet("Boost").append(["Cord", "Dmax", "<=", 44.5])
    book.save(path)
    assert rt.read_goals(path, sheet="Boost") == [rt.Goal.parse("Cord Dmax <= 44.5")]
    with pytest.raises(ValueError, match="choose one"):
        rt.read_goals(path)
    sheet["D5"] = "=2*100"
    book.save(path)
    with pytest.raises(ValueError, match="D5 has no stored value"):
        rt.read_goals(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(ValueError, match="damaged"):
        rt.read_goals(path)


def test_portpy_s_criteria(read):
    def protocol(*criteria):
        listed = [dict(zip(("type", "parameters", "constraints"), own, strict=True)) for own in criteria]
        return json.dumps({"pres_per_fraction_gy": 2, "num_of_fractions": 30, "criteria": listed})

    rest = {"structure_name": "REST", "structure_def": "(L | R) - (T + 1)"}
    text = protocol(
        ("max_dose", rest, {"limit_dose_perc": 110, "goal_dose_gy": 3}),
        ("dose_volume_V", {"structure_name": "L", "dose_gy": 2, "coldest": True}, {"limit_volume_cc": 0.001}),
        ("dose_volume_D", {"structure_name": "T", "volume_perc": 95}, {"goal_dose_gy": 5, "bound_type": "lower"}),
    )
    goals = read(text, "protocol.json")
    expected = ["REST Dmax <= 66 priority 1", "REST Dmax <= 3", "L CV2Gy >= 0.001cc priority 1", "T D95 >= 5"]
    assert [(goal.dose, goal.relation, goal.quantity, goal.priority) for goal in goals] == [
        (goal.dose, goal.relation, goal.quantity, goal.priority) for goal in map(rt.Goal.parse, expected)
    ]
    line = np.arange(6.0).reshape(1, 1, 6)
    case = rt.Case(None, {"L": line < 2, "R": line >= 2, "T": line == 5}, spacing=1)
    plan = rt.evaluate(case, [*goals, "T Dmax <= 10%"], dose=line)
    assert [result.achieved for result in plan.results] == [3, 3, 0.002, 5, 5] and plan.results[-1].goal.dose == 6
    with pytest.raises(ValueError, match=r"criterion 1: \['alpha_beta'\] might change"):
        read(protocol(("max_dose", {"structure_name": "T", "alpha_beta": 3}, {"limit_dose_gy": 1})), "other.json")


@pytest.mark.parametrize("load", [rt.read_goals, rt.Case.load])
def test_dicom_is_named(load, tmp_path):
    (tmp_path / "RD.1.2").write_bytes(bytes(128) + b"DICM" + bytes(50))
    with pytest.raises(ValueError, match=r"DICOM.*pyRadPlan"):
        load(tmp_path / "RD.1.2")
