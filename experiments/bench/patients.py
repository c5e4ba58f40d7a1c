"""Planning for real head-and-neck patients, beside SciPy's L-BFGS-B on the full matrix."""

import functools
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from numpy import ndarray

from torchsfp import radiotherapy as rt
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file
from torchsfp.radiotherapy.criteria import Criterion
from torchsfp.radiotherapy.matrices import stored_bytes
from torchsfp.radiotherapy.plots import draw_fluence, draw_histogram, draw_slice

from ..common import peak_memory
from ..plan_scores import cpu_timed


def scipy_plan(case: rt.Case, goals: list[rt.Goal]) -> ndarray:
    """The usual objectives beside the goals' own, whose weights grow fourfold each 40 iterations while missed."""
    A, criteria = case.dose_matrix, [Criterion(goal, case) for goal in goals]
    aims, weights = np.zeros(case.voxels), np.zeros(case.voxels)
    for own in sorted((c for c in criteria if not c.goal.upper), key=lambda c: c.goal.dose):
        aims[own.rows] = 1.06 * own.goal.dose
    inside, cap = aims > 0, 1.15 * aims.max() / 1.06
    weights[inside], weights[~inside] = 1 / inside.sum(), 0.02 / (~inside).sum()
    for own in (c for c in criteria if c.goal.upper):
        weights[own.rows[~inside[own.rows]]] += 0.003 / len(own.rows)
    norms = np.sqrt(np.asarray(A[inside].power(2).sum(0)))
    scales = (norms > 0) / np.maximum(norms, np.quantile(norms, 0.75))
    scales *= aims[inside].mean() / (A @ scales)[inside].mean()
    firmness, x = np.full(len(criteria), 3.0), np.ones(len(scales))

    def objective(x: ndarray) -> tuple[float, ndarray]:
        dose = (A @ (x * scales).astype(A.dtype)).astype(float)
        hot = (dose - cap).clip(0)
        value = weights @ (dose - aims) ** 2 + 100 * hot @ hot / inside.sum()
        pull = weights * (dose - aims) + 100 * hot / inside.sum()
        for own, weight in zip(criteria, firmness, strict=True):
            part = torch.from_numpy(dose[own.rows].mean(keepdims=True) if own.goal.metric == "mean" else dose[own.rows])
            excess = (part - own.as_set(own.goal.dose + (-0.3 if own.goal.upper else 0.3)).project(part)).numpy()
            value += weight * excess @ excess / len(excess)
            pull[own.rows] += weight * excess / len(own.rows)
        return value / 2, scales * (A.T @ pull.astype(A.dtype))

    settings = {"method": "L-BFGS-B", "bounds": [(0, None)] * len(x), "options": {"maxiter": 40, "ftol": 0, "gtol": 0}}
    for turn in range(20):
        x = scipy.optimize.minimize(objective, x, jac=True, **settings).x
        missed = np.array([not result.met for result in rt.evaluate(case, goals, x * scales).results])
        if turn >= 4 and not missed.any():
            break
        firmness[missed] *= 4
    return x * scales


def _quality(case: rt.Case, goals: list[rt.Goal], plan: rt.Plan) -> list[str]:
    dose, glands = plan.dose, [name for name in case.structures if "Parotid" in name]
    targets = [goal for goal in goals if not goal.upper]
    first = max(targets, key=lambda goal: goal.dose)
    outside = np.setdiff1d(np.arange(case.voxels), np.concatenate([case.rows(goal.structure) for goal in targets]))
    return [
        f"{sum(result.met for result in plan.results)} of {len(goals)}",
        f"{rt.conformity(case, dose, first.structure, first.dose):.2f}",
        f"{dose[outside].mean() / case.reference_dose[outside].mean():.2f}",
        f"{dose[case.rows(first.structure)].min():.1f}",
        f"{dose.max():.1f}",
        ", ".join(f"{dose[case.rows(name)].mean():.1f}" for name in sorted(glands)),
        "" if plan.beam_on_time is None else f"{plan.beam_on_time:.0f}",
    ]


def _pipeline(name: str, case: rt.Case) -> list[list[str]]:
    """`Deliverable` on the reference dose, with the mean absolute error of what it delivers."""
    rows, wanted = [], case.reference_dose.float().requires_grad_()
    for label, options in {
        "default": {},
        "smoothness=0": {"smoothness": 0},
        "factorise=False": {"factorise": False},
    }.items():
        deliver, building = cpu_timed(rt.Deliverable, case, **options)
        both = cpu_timed(lambda deliver=deliver: deliver(wanted)[1].square().sum().backward())[1]
        (fluence, dose), forward = cpu_timed(deliver, wanted.detach())
        times = f"{building:.1f}", f"{1e3 * forward:,.0f}", f"{1e3 * both:,.0f}"
        error, beam_on = (dose - wanted).abs().mean(), case.beams.beam_on_time(fluence.numpy())
        rows.append([f"{name}: {label}", *times, f"{error:.2f}", f"{beam_on:,.0f}"])
    return rows


def compare(*, data: str, threads: int, output: str) -> None:
    """Plan each `.npz` case in the folder `data` for its criteria.txt, and draw each plan beside the reference dose."""
    torch.set_num_threads(threads)
    goals, paths, table, pipeline = rt.read_goals(Path(data, "criteria.txt")), sorted(Path(data).glob("*.npz")), [], []
    with figure_file(output, (15, 4.2 * len(paths))) as figure:
        for path, panel in zip(paths, figure.subfigures(len(paths), 1, squeeze=False).flat, strict=True):
            case, name = rt.Case.load(path), path.stem.rpartition("_")[2]
            plan = rt.optimize(case, goals)
            memory = 1 + peak_memory(functools.partial(rt.optimize, case, goals)) / stored_bytes(case.dose_matrix)
            runs = {
                f"default, in {memory:.1f}× the matrix's memory": lambda case=case: rt.optimize(case, goals),
                "SciPy's L-BFGS-B": lambda case=case: rt.evaluate(case, goals, scipy_plan(case, goals)),
                "spare=False": lambda case=case: rt.optimize(case, goals, spare=False),
                "reference=": lambda case=case: rt.optimize(case, goals, reference=case.reference_dose),
                "minimize=": lambda case=case: rt.optimize(case, goals, minimize="RightParotid Dmean"),
            }
            for label, run in runs.items():
                result, seconds = cpu_timed(run)
                table.append([f"{name}: {label}", f"{seconds:.1f}", *_quality(case, goals, result)])
            shown = {"plan": plan, "reference": rt.evaluate(case, goals, dose=case.reference_dose)}
            table.append([f"{name}: the reference dose", "", *_quality(case, goals, shown["reference"])])
            pipeline += _pipeline(name, case)
            left, right = panel.subfigures(1, 2, width_ratios=[3.2, 1])
            histogram, *slices = left.subplots(1, 3, width_ratios=[1.5, 1, 1])
            draw_histogram(histogram, case, plan)
            for axes, (title, own) in zip(slices, shown.items(), strict=True):
                draw_slice(axes, case, own, 80)
                axes.set_title(f"{name}, {title}")
            draw_fluence(right, case, plan)
    header = ["plan", "seconds", "goals met", "conformity", "dose outside", "coldest", "hottest", "parotids", "beam-on"]
    print_table(header, table)
    print_table(["Deliverable", "built, s", "forward, ms", "with backward, ms", "error, Gy", "beam-on"], pipeline)
