"""Planning's options on a device."""

import numpy as np
import pytest

from tests.device.test_parity import same
from tests.radiotherapy.test_judging import drawn_case
from tests.radiotherapy.test_options import crossfire
from torchsfp import radiotherapy as rt


def test_contours_and_a_base_dose(device, tmp_path):
    x = np.indices((13,) * 3)[1]
    case, goals = drawn_case(tmp_path, np.eye(125), PTV=x > 9, Cord=x == 7), ["PTV D95 >= 50", "Cord Dmean <= 30"]
    options = {"base_dose": np.full(125, 3.0), "max_iter": 10}
    there, here = (rt.optimize(case, goals, device=place, **options) for place in (device, "cpu"))
    assert there.met and (there.dose - here.dose).abs().mean() < 0.5
    dose = 0.9 * here.dose.float()
    same(rt.goal_loss(dose.to(device), case, goals), rt.goal_loss(dose, case, goals), device, 1e-3)


@pytest.mark.parametrize("factorise", [True, False])
def test_a_smooth_deliverable(factorise, device):
    case = crossfire()
    deliver, wanted = rt.Deliverable(case, 2, factorise=factorise), case.dose(np.arange(52.0) % 5).float()
    expected = deliver(wanted)[0]
    same(deliver.to(device)(wanted.to(device))[0], expected, device, 1e-2)
