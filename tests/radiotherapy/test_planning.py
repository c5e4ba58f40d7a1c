import numpy as np
import pytest
import scipy.optimize
import torch

import torchsfp as sfp
from tests.helpers import close, randn
from torchsfp import radiotherapy as rt
from torchsfp.radiotherapy.case import EXAMPLE_GOALS

GOALS = ["PTV D95 >= 50", "PTV Dmax <= 56", "Cord Dmean <= 12", "Skin V45Gy < 40%"]


def slab(scale=1.0, shift=0.0):
    """Proton-like spots along a line: a plateau, then a peak."""
    depth, peaks = np.linspace(0, 100, 200)[:, None] + shift, np.linspace(35, 85, 40)
    matrix = 0.3 * (depth < peaks) + np.exp(-(((depth - peaks) / 3) ** 2))
    return rt.Case(
        scale * matrix * (matrix > 1e-4), {"PTV": range(100, 150), "Cord": range(156, 180), "Skin": range(60)}
    )


def test_tg119_is_met_by_an_independent_count():
    case = rt.Case.example()
    plan = rt.optimize(case, EXAMPLE_GOALS)
    dose = case.dose_matrix.astype(float) @ plan.fluence.numpy()
    target, core = (np.sort(dose[case.rows(name)])[::-1] for name in ("OuterTarget", "Core"))
    assert plan.met and plan.fluence.min() >= 0 and dose.max() <= 60 and target.min() >= 45
    assert target[int(np.ceil(0.95 * len(target))) - 1] >= 50 and core[int(np.ceil(len(core) / 10)) - 1] <= 25
    close(plan.dose, dose)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e6])
def test_any_scale_of_dose(scale):
    assert rt.optimize(slab(scale), GOALS).met


@pytest.mark.parametrize("heavy", [0, 1])
def test_a_compromise_names_the_lighter_goal(heavy):
    goals = [("PTV Dmean >= 50", 1 + 99 * (heavy == 0)), ("Skin Dmax <= 5", 1 + 99 * (heavy == 1))]
    with pytest.warns(sfp.ConvergenceWarning, match="missed"):
        plan = rt.optimize(slab(), goals)
    assert plan.missed == [goals[1 - heavy][0]] and not plan.met


def test_few_spots_penalties_and_scenarios():
    case = slab()
    plain, few = rt.optimize(case, GOALS, spare=False), rt.optimize(case, GOALS, max_beamlets=12)
    assert few.met and few.fluence.count_nonzero() <= 12 < plain.fluence.count_nonzero()
    for penalty in (sfp.L1(0.05), sfp.L1MinusL2(0.05)):
        plan = rt.optimize(case, GOALS, penalty=penalty)
        assert plan.met and penalty(plan.fluence) < penalty(plain.fluence)
    shifted = [slab(shift=shift) for shift in (-1, 1)]
    robust = rt.optimize(case, GOALS, scenarios=[other.dose_matrix for other in shifted])
    assert all(rt.evaluate(other, GOALS, robust.fluence).met for other in (case, *shifted))


def test_degenerate_requests():
    assert not rt.optimize(slab(), ["Cord Dmax <= 10"]).fluence.any()
    for case, options in ((slab(0.0), {}), (slab(), {"max_beamlets": 0})):
        with pytest.warns(sfp.ConvergenceWarning):
            assert rt.optimize(case, GOALS, **options).missed == GOALS[:1]


def test_deliverable_is_non_negative_least_squares_with_gradients():
    case = slab()
    wanted = (20 + 10 * randn(2, 200)).requires_grad_()
    fluence, dose = rt.Deliverable(case, 1500)(wanted.detach())
    best = scipy.optimize.nnls(case.dose_matrix.toarray(), wanted[0].detach().numpy())[1]
    assert fluence.min() >= 0 and (dose[0] - wanted[0]).norm() < 1.001 * best
    close(dose[0], case.dose(fluence[0]), 1e-5)
    deliver = rt.Deliverable(case, 5, weights={"PTV": 1, "Cord": 2})
    assert torch.autograd.gradcheck(lambda dose: rt.goal_loss(deliver(dose)[1], case, GOALS), wanted, fast_mode=True)


def test_metrics():
    dose = torch.arange(1.0, 101).requires_grad_()
    assert rt.dose_at_volume(dose, 7) == 94 and rt.volume_at_dose(dose, 91, softness=0) == pytest.approx(10)
    assert torch.autograd.grad(rt.volume_at_dose(dose, 50.5), dose)[0].argmax() in (49, 50)
    case = rt.Case(np.eye(100), {"S": range(100)})
    assert rt.goal_loss(dose, case, ["S D2 <= 97", "S Dmean >= 52.5 weight 2"]).item() == pytest.approx(0.05 + 8)


def test_the_planner_trains():
    planner, longer = (rt.Planner(slab(), GOALS, depth) for depth in (3, 15))
    doses = torch.tensor([50, 56, 12, 45.0]) * (1 + 0.1 * randn(40, 1).float())
    losses = sfp.fit(planner, doses, steps=60, batch_size=8, progress=False)
    assert losses[-1][1] < losses[0][1] - 0.3 and planner(doses).min() >= 0
    assert planner.objective(doses, planner(doses)).mean() < planner.objective(doses, longer(doses)).mean()


def test_a_planner_without_a_saved_start_is_fista_from_an_even_fluence():
    planner, doses = rt.Planner(slab(), GOALS, 3), torch.tensor([45, 52, 10, 45.0])
    planner.start.corrections["slopes"].data += 1
    planner.load_state_dict({name: value for name, value in planner.state_dict().items() if "start." not in name})
    fista = sfp.Unrolled(sfp.FISTA(restart=False), 3)
    close(planner(doses), planner.scales * fista(planner.problem(doses), torch.ones(40)))


def test_sparing_keeps_the_goals_and_improves_the_rest():
    case, goals = rt.Case.example(), ["OuterTarget D95 >= 50", "Core D10 <= 25"]
    quick, spared = (rt.optimize(case, goals, spare=spare) for spare in (False, True))
    assert spared.met and spared.dose.max() < 58.5 < quick.dose.max()
    assert spared.dose[case.rows("BODY")].mean() < 0.95 * quick.dose[case.rows("BODY")].mean()
    assert (
        rt.conformity(case, spared.dose, "OuterTarget", 50) > 0.8 > rt.conformity(case, quick.dose, "OuterTarget", 50)
    )


@pytest.mark.parametrize("spare", [False, True])
@pytest.mark.parametrize("first", [0, 1])
def test_a_lower_priority_never_costs_a_higher_one(first, spare):
    goals = [f"PTV D95 >= 50 priority {1 + first}", f"Skin Dmax <= 5 priority {2 - first}", "Cord Dmean <= 1"]
    with pytest.warns(sfp.ConvergenceWarning, match="missed"):
        plan = rt.optimize(
            slab(),
            [(goal, 1 if place == first else 100) for place, goal in enumerate(goals)],
            spare=spare,
            max_iter=400,
        )
    assert plan.results[first].met and not plan.results[1 - first].met and plan.dose[100:150].mean() > 5


def test_a_batch_of_prescriptions_and_of_predicted_doses():
    case, goals = slab(), ["PTV D95 >= 97%", "PTV D2 <= 107%", "Cord gEUD(4) <= 45%"]
    plans = rt.optimize(case, goals, prescription=[30, 60])
    assert [plan.dose[100:150].median() for plan in plans] == pytest.approx([30, 60], rel=0.04)
    assert all(
        rt.evaluate(case, goals, plan.fluence, prescription=dose).met
        for plan, dose in zip(plans, (30, 60), strict=True)
    )
    wanted = plans[1].dose * torch.tensor([[1.0], [0.9]])
    same, raised = rt.optimize(case, goals, prescription=60, reference=wanted)
    assert same.met and raised.met and (same.dose - wanted[0]).abs().mean() < 0.3


def test_beam_geometry_smooths_the_fluence_and_is_saved(tmp_path):
    plain = slab()
    rt.Case(plain.dose_matrix, plain.structures, beams=([0] * 40, np.c_[np.arange(40), np.zeros(40)])).save(
        tmp_path / "case"
    )
    smooth, rough = (rt.optimize(case, GOALS) for case in (rt.Case.load(tmp_path / "case"), plain))
    assert smooth.met and smooth.fluence.diff().norm() < rough.fluence.diff().norm()


@pytest.mark.parametrize("factorise", [True, False])
def test_a_deliverable_volume_comes_back(factorise):
    case = rt.Case.example()
    dose = case.as_volume(rt.optimize(case, EXAMPLE_GOALS).dose.float())
    _, delivered = rt.Deliverable(case, 20, weights={"OuterTarget": 1.0, "Core": 0.2}, factorise=factorise)(dose[None])
    change = case.as_rows(delivered[0] - dose).abs()
    assert change.mean() < 0.3 and change.max() < (6 if factorise else 20)


def test_a_saved_planner_s_parameters_load_whatever_its_buffers_were():
    trained, fresh = (torch.nn.Sequential(rt.Planner(slab(), GOALS, 2)) for _ in range(2))
    for parameter in trained.parameters():
        parameter.data += 0.3
    state = {name: value for name, value in trained.state_dict().items() if not name.startswith("0.A.")}
    fresh.load_state_dict(state | {"0.A.inner.matrix": torch.ones(3, 3)})
    close(fresh([50, 56, 12, 45.0]), trained([50, 56, 12, 45.0]))
