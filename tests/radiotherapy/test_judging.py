"""A goal is judged on the structure that was drawn, against the dose that was meant."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.radiotherapy.test_cases import cell, grid
from torchsfp import radiotherapy as rt


def drawn_case(folder, matrix, **masks):
    """Contours (y, x, z) on a 2 mm grid of 13³, and a dose matrix on a 6 mm grid of 5³."""
    lists = {name: np.flatnonzero(mask.ravel(order="F"))[:, None] + 1.0 for name, mask in masks.items()}
    grids = {"ctGrid": grid(2.0, (13,) * 3), "doseGrid": grid(6.0, (5,) * 3)}
    dij = {"physicalDose": cell([[scipy.sparse.csc_array(matrix)]]), **grids}
    rows = [[0, name, "OAR", cell([[voxels]]), {"Priority": 1}, 0] for name, voxels in lists.items()]
    scipy.io.savemat(folder / "case.mat", {"dij": dij, "cst": cell(rows)})
    return rt.Case.load(folder / "case.mat")


def at_contour(dose, mask):
    volume = np.reshape(dose, (5,) * 3, order="F")
    return scipy.interpolate.RegularGridInterpolator([6.0 * np.arange(5)] * 3, volume)(2.0 * np.argwhere(mask))


@pytest.mark.parametrize("seed", range(3))
def test_contours_are_judged_as_drawn_and_saved_so(seed, tmp_path):
    rng = np.random.default_rng(seed)
    dose, mask = rng.uniform(0, 70, 125), rng.random((13,) * 3) < 0.02
    drawn_case(tmp_path, dose[:, None], S=mask).save(tmp_path / "saved")
    goals, truth = ["S Dmax <= 45", "S Dmean <= 9", "S V30Gy <= 1cc"], at_contour(dose, mask)
    for name in ("case.mat", "saved"):
        plan = rt.evaluate(rt.Case.load(tmp_path / name), goals, [1.0])
        assert [r.achieved for r in plan.results] == pytest.approx(
            [truth.max(), truth.mean(), 0.008 * sum(truth >= 30)]
        )
        assert plan.report[0].judged_on == f"{0.008 * mask.sum():.4g} cc in {mask.sum()} voxels as drawn"


def test_a_plan_meets_its_goals_on_the_contours(tmp_path):
    y, x, z = np.indices((13,) * 3)
    target, cord = (np.abs(y - 6) < 3) & (np.abs(z - 6) < 3) & (x > 6) & (x < 11), (x == 4) & (np.abs(y - 6) < 2)
    case = drawn_case(tmp_path, np.eye(125), PTV=target, Cord=cord)
    plan = rt.optimize(case, ["PTV Dmin >= 50", "Cord Dmax <= 20", "Cord Dmean <= 9"])
    at_target, at_cord = (at_contour(plan.dose.numpy(), mask) for mask in (target, cord))
    assert plan.met and at_target.min() >= 50 and at_cord.max() <= 20 and at_cord.mean() <= 9


@settings(max_examples=25)
@given(seed=st.integers(0, 999), margin=st.floats(2.1, 9).map(lambda mm: round(mm, 2) + 0.003))
def test_a_margin_is_measured_from_the_surface(seed, margin):
    rng = np.random.default_rng(seed)
    mask, spacing = rng.random((5, 6, 7)) < 0.02, rng.uniform(1, 4, 3)
    mask[2, 3, 3] = True
    steps = np.abs(np.argwhere(mask | True)[:, None] - np.argwhere(mask))
    distance = np.linalg.norm((steps - 0.5).clip(0) * spacing, axis=-1).min(1)
    rows = rt.Case(None, {"S": mask}, spacing=spacing).rows(f"S + {margin:.3f}mm")
    assert rows.tolist() == np.flatnonzero(distance <= margin).tolist()


def test_a_target_that_the_dose_grid_crops_is_not_covered():
    case = rt.Case(None, {"PTV": np.ones((1, 2, 5), bool)}, grid=((1, 2, 5), range(8)), spacing=10)
    with pytest.warns(UserWarning, match="20.00% of 'PTV' lies outside"):
        plan = rt.evaluate(case, ["PTV D95 >= 50", "PTV V50Gy >= 90%", "PTV Dmean >= 50"], dose=np.full(8, 60.0))
    assert [result[1:] for result in plan.results] == [(0, False), (80, False), (48, False)]


def test_masks_are_read_or_refused():
    mask = np.arange(12) > 8
    for given_as in (255 * mask, mask.astype(float), mask.reshape(2, 2, 3).astype(np.uint8)):
        assert rt.Case(np.eye(12), {"S": given_as}).rows("S").tolist() == [9, 10, 11]
    for wrong in (np.arange(12) // 4, 0.3 * mask + 0.1, mask[1:].astype(int)):
        with pytest.raises(ValueError, match="mask"):
            rt.Case(np.eye(12), {"S": wrong})


def test_a_percentage_is_of_the_target_s_own_prescription(tmp_path):
    case, dose = rt.Case(None, {"High": range(10), "PTV56": range(5, 30)}, voxels=30, volumes=0.5), np.full(30, 66.0)
    plan = rt.evaluate(case, ["PTV56 - High D10% <= 110%"], dose=dose, prescription={"High": 70, "PTV56": 56})
    assert plan.report[0].understood == "PTV56 - High D10% <= 61.6 Gy (100% of the dose is 56 Gy; 10% is 1 cc)"
    assert not plan.met and plan.report[0].judged_on == "10 cc in 20 voxels"
    with pytest.raises(ValueError, match="no prescription of its own"):
        rt.evaluate(case, ["PTV56 D50 <= 107%"], dose=dose, prescription={"High": 70, "PTV_56": 56})
    (tmp_path / "goals.txt").write_text("High prescription 60 Gy\nHigh D95 >= 95%")
    assert rt.read_goals(tmp_path / "goals.txt", prescription=70)[0].dose == 66.5
