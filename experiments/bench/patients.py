"""Planning for real head-and-neck patients, beside SciPy's L-BFGS-B on the full matrix."""

import functools
from pathlib import Path

import numpy as np
import scipy.optimize
import torch
from numpy import ndarray

import torchsfp as sfp
from torchsfp import radiotherapy as rt
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file
from torchsfp.radiotherapy.criteria import Criterion
from torchsfp.radiotherapy.matrices import stored_bytes
from torchsfp.radiotherapy.plots import draw_fluence, draw_histogram, draw_slice

from ..common import peak_memory, timed
from .workloads import best_time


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


def _quality(case: rt.Case, goals: list[rt.Goal], dose: torch.Tensor) -> list[str]:
    targets = [goal for goal in goals if not goal.upper]
    first = max(targets, key=lambda goal: goal.dose)
    outside = np.setdiff1d(np.arange(case.voxels), np.concatenate([case.rows(goal.structure) for goal in targets]))
    return [
        f"{sum(result.met for result in rt.evaluate(case, goals, dose=dose).results)} of {len(goals)}",
        f"{rt.conformity(case, dose, first.structure, first.dose):.2f}",
        f"{dose[outside].mean() / case.reference_dose[outside].mean():.2f}",
        f"{dose.max():.1f}",
    ]


def _pipeline(name: str, case: rt.Case, dose: torch.Tensor) -> list[list[str]]:
    A, fluence = sfp.as_operator(case.dose_matrix), torch.ones(case.dose_matrix.shape[1])
    ours = best_time(lambda: A.rmatvec(A.matvec(fluence)))
    theirs = best_time(lambda: case.dose_matrix.T @ (case.dose_matrix @ fluence.numpy()))
    rows = [[f"{name}: Aᵀ(Ax)", f"{1e3 * ours:.0f} ms, and SciPy {1e3 * theirs:.0f} ms"]]
    for factorise in (True, False):
        deliver, building = timed(rt.Deliverable, case, 20, factorise=factorise)
        wanted = dose.float().requires_grad_()
        forward = best_time(functools.partial(torch.no_grad()(deliver), wanted), 3)
        both = best_time(lambda deliver=deliver, wanted=wanted: deliver(wanted)[1].square().sum().backward(), 3)
        error = (deliver(wanted)[1] - dose).detach().abs()
        times = f"built in {building:.1f} s; {1e3 * forward:,.0f} ms, or {1e3 * both:,.0f} with the backward pass"
        rows.append(
            [f"{name}: Deliverable, {factorise=}", f"{times}; off by {error.mean():.2f} Gy, at most {error.max():.1f}"]
        )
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
                f"default, in {memory:.1f}× the matrix's memory": lambda case=case: rt.optimize(case, goals).dose,
                "SciPy's L-BFGS-B": lambda case=case: case.dose(scipy_plan(case, goals)),
                "spare=False": lambda case=case: rt.optimize(case, goals, spare=False).dose,
                "reference=": lambda case=case: rt.optimize(case, goals, reference=case.reference_dose).dose,
            }
            for label, run in runs.items():
                dose, seconds = timed(run)
                table.append([f"{name}: {label}", f"{seconds:.1f}", *_quality(case, goals, dose)])
            pipeline += _pipeline(name, case, plan.dose)
            left, right = panel.subfigures(1, 2, width_ratios=[3.2, 1])
            histogram, *slices = left.subplots(1, 3, width_ratios=[1.5, 1, 1])
            draw_histogram(histogram, case, plan)
            shown = {"plan": plan, "reference": rt.evaluate(case, goals, dose=case.reference_dose)}
            for axes, (title, own) in zip(slices, shown.items(), strict=True):
                draw_slice(axes, case, own, 80)
                axes.set_title(f"{name}, {title}")
            draw_fluence(right, case, plan)
    print_table(["plan", "seconds", "goals met", "conformity", "dose outside", "hottest, Gy"], table)
    print_table(["work", "result"], pipeline)
