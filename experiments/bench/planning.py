"""Time to a plan on TG-119, beside SupPy and pyRadPlan. It needs the environment of `make planning`."""

import functools
import time
from pathlib import Path

import numpy as np
import scipy.sparse.linalg

from torchsfp import radiotherapy as rt
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv
from torchsfp.radiotherapy.case import EXAMPLE_GOALS
from torchsfp.radiotherapy.matrices import stored_bytes

from ..common import peak_memory, timed
from ..tg119 import as_case, compute
from .workloads import best_time


def suppy_cq(case: rt.Case, patience: float) -> tuple[np.ndarray, float]:
    """Its CQ on the target's and the core's rows alone, which spares it the body. Checks on the goals are not timed."""
    from suppy.feasibility import CQAlgorithm
    from suppy.projections import BoxProjection, MaxDVHProjection, MinDVHProjection, SequentialProjection

    target, core, margin = case.rows("OuterTarget"), case.rows("Core"), 0.3
    A = case.dose_matrix[np.concatenate([target, core])].toarray()
    small = rt.Case(A, {"OuterTarget": range(len(target)), "Core": range(len(target), len(A))})
    inside, start = np.arange(len(target)), time.perf_counter()
    limits = [
        BoxProjection(np.full(len(target), 45 + margin), np.full(len(target), 60 - margin), idx=inside),
        MinDVHProjection(50 + margin, 0.951, idx=inside),
        MaxDVHProjection(55 - margin, 0.099, idx=inside),
        MaxDVHProjection(25 - margin, 0.099, idx=np.arange(len(target), len(A))),
    ]
    positive = BoxProjection(np.zeros(A.shape[1]), np.full(A.shape[1], np.inf))
    step = 1.9 / scipy.sparse.linalg.svds(A, 1, return_singular_vectors=False)[0] ** 2
    method, x = CQAlgorithm(A, positive, SequentialProjection(limits), step), np.zeros(A.shape[1], A.dtype)
    seconds = time.perf_counter() - start
    while seconds < patience and not rt.evaluate(small, EXAMPLE_GOALS[:-1], x).met:
        start = time.perf_counter()
        for _ in range(100):
            x = method.step(x)[0].astype(A.dtype)
        seconds += time.perf_counter() - start
    return x, seconds


def compare(*, patience: float, output: str) -> None:
    """The peers run on the coarse case. The fine one is read from what `experiments tg119` wrote, beside `output`."""
    from pyRadPlan import fluence_optimization

    objects, rows = compute("coarse"), []
    cases = {"coarse": as_case(objects), "fine": rt.Case.load(Path(output).with_name("tg119_fine.safetensors"))}
    for name, case in cases.items():
        for core in (25, 10):
            plan = functools.partial(
                rt.optimize, case, [g.replace("25", str(core)) for g in EXAMPLE_GOALS], spare=False
            )
            memory, (result, seconds) = 1 + peak_memory(plan) / stored_bytes(case.dose_matrix), timed(plan)
            seconds = best_time(plan) if seconds < 2 else seconds
            rows.append([f"torchsfp, {name}, core D10 ≤ {core}", f"{seconds:.2f}", f"{memory:.2f}×", result.missed])
    plan = functools.partial(rt.optimize, cases["coarse"], EXAMPLE_GOALS[:-1], spare=False)
    rows.append(["torchsfp, coarse, no body", f"{best_time(plan):.2f}", "", plan().missed])
    fluence, seconds = suppy_cq(cases["coarse"], patience)
    rows.append(
        [
            "SupPy's CQ, coarse, no body",
            f"{seconds:.2f}",
            "",
            rt.evaluate(cases["coarse"], EXAMPLE_GOALS[:-1], fluence).missed,
        ]
    )
    fluence, seconds = min((timed(fluence_optimization, **objects) for _ in range(2)), key=lambda run: run[1])
    fractions = objects["pln"].num_of_fractions
    misses = min((rt.evaluate(cases["coarse"], EXAMPLE_GOALS, f * fluence).missed for f in (1, fractions)), key=len)
    rows.append(["pyRadPlan, coarse, its default objectives", f"{seconds:.2f}", "", misses])
    rows = [[*row[:3], "; ".join(row[3]) or "none"] for row in rows]
    print_table(["run", "seconds", "peak memory over the matrix's", "goals missed"], rows)
    write_csv(output, rows)
