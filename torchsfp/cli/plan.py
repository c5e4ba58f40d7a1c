"""`torchsfp plan`."""

import time
from pathlib import Path
from typing import Literal

from .. import radiotherapy as rt
from ..io.arrays import read_array
from ..io.outputs import check_output
from ..io.writing import figure_file, write_array, write_csv
from ..penalties import L1, L1MinusL2
from ..radiotherapy.case import EXAMPLE_GOALS
from ..radiotherapy.plots import draw_fluence, draw_histogram, draw_slice
from .inputs import as_device
from .report import DONE, NOT_MET, print_table, say

_FILES = ("fluence.npy", "goals.csv", "dvh.png", "slice.png", "fluence.png")
_DOSE = "dose.npy"


def plan(
    case: str | None = None,
    goals: str | None = None,
    *,
    example: bool = False,
    output: str = "plan",
    save_dose: bool = False,
    spare: bool = True,
    prescription: float | dict[str, float] | None = None,
    add_goals: list[str] | str | None = None,
    minimize: list[str] | str | None = None,
    base_dose: str | None = None,
    normalize: str | None = None,
    missing: Literal["error", "skip"] = "error",
    min_weight: float = 0.0,
    max_beamlets: int | None = None,
    penalty: Literal["l1", "l1-l2"] | None = None,
    weight: float | None = None,
    scenarios: list[str] | None = None,
    max_iter: int = 4000,
    device: str = "auto",
    encoding: str | None = None,
    sheet: str | None = None,
) -> int:
    """Find a fluence that meets clinical goals. For research only, not for clinical use.

    Args:
        case: a matRad .mat file, a CORT folder, an .npz, or a file from Case.save.
        goals: a text file with one goal a line, such as PTV D95 >= 50, a CSV or .xlsx sheet, or PortPy's JSON.
        example: plan the TG-119 C-shape that ships with the package.
        output: the folder for the fluence, the table of goals, and the pictures.
        save_dose: also write the plan's own dose, as dose.npy, which a later course can take as its base dose.
        spare: false stops at the first plan that meets the goals.
        prescription: in Gy, for goals whose doses are in percent: one number, or {PTV70: 70, PTV56: 56}.
        add_goals: one more goal, or several as [PTV D95 >= 60, Cord Dmax <= 45].
        minimize: what to make as low as the goals allow, in order of importance, as [Parotid Dmean, Lung V20Gy].
        base_dose: an array file with an earlier course in Gy, as rows or a volume. The goals are judged on the sum.
        normalize: such as "PTV D95 = 70". The fluence is scaled so, and the goals are judged afterwards.
        missing: skip leaves out the goals on structures that the case lacks, and lists them.
        min_weight: the least weight of a spot or beamlet that is on.
        max_beamlets: the most beamlets or spots that may be on.
        penalty: l1 for less fluence in all, or l1-l2 for fewer beamlets.
        weight: the penalty's, 0.01 by default.
        scenarios: more cases, as [a.mat, b.mat], under whose dose matrices the goals must be met too.
        max_iter: bounds the iterations of each search.
        device: such as cpu or cuda. By default the accelerator, if there is one.
        encoding: the goals' code page, such as cp1251 or shift_jis, if they are neither Unicode nor Windows-1252.
        sheet: the worksheet with the goals, if a workbook has several.
    """
    if example == (case is not None and goals is not None) or (example and case is not None):
        raise ValueError("give a case and a file of goals, or --example")
    if weight is not None and penalty is None:
        raise ValueError("--weight needs --penalty")
    folder, extra = Path(output), (_DOSE,) * save_dose
    for path in [folder / name for name in _FILES + extra] if folder.is_dir() else [folder]:
        check_output(path, inputs=[case, goals, base_dose, *(scenarios or [])])
    if folder.is_file():
        raise ValueError(f"cannot write into {folder}: it is a file")
    target = as_device(device)
    wanted = rt.read_goals(goals, prescription=prescription, encoding=encoding, sheet=sheet) if goals else EXAMPLE_GOALS
    earlier = None if base_dose is None else read_array(base_dose)
    loaded = rt.Case.load(case) if case else rt.Case.example()
    others = [rt.Case.load(scenario) for scenario in scenarios or []]
    sparsity = penalty and {"l1": L1, "l1-l2": L1MinusL2}[penalty](0.01 if weight is None else weight)

    say("For research only, not for clinical use.")
    say(loaded)
    start = time.perf_counter()
    result = rt.optimize(
        loaded,
        [*wanted, *([add_goals] if isinstance(add_goals, str) else add_goals or [])],
        spare=spare,
        prescription=prescription,
        minimize=minimize or (),
        base_dose=earlier,
        normalize=normalize,
        missing=missing,
        min_weight=min_weight,
        device=target,
        max_beamlets=max_beamlets,
        penalty=sparsity,
        scenarios=others,
        max_iter=max_iter,
    )
    assert isinstance(result, rt.Plan)  # the command takes no batch of prescriptions
    seconds = time.perf_counter() - start
    _report(result)
    skipped = f", and {len(result.skipped)} more skipped" * bool(result.skipped)
    verdict = (
        f"every goal{' judged' * bool(skipped)} is met{skipped}"
        if result.met
        else f"best compromise; missed: {'; '.join(result.missed)}"
    )
    say(f"{verdict} ({int(result.fluence.count_nonzero())} beamlets on, {seconds:.1f} s on {target})")

    folder.mkdir(exist_ok=True)
    fluence, table, histogram, picture, maps = (folder / name for name in _FILES)
    write_array(fluence, result.fluence)
    rows = [(own.goal, own.achieved, own.unit, own.result, own.understood, own.judged_on) for own in result.report]
    write_csv(table, [("goal", "achieved", "unit", "result", "understood", "judged on"), *rows])
    if save_dose:
        write_array(folder / _DOSE, result.dose if loaded.grid is None else loaded.as_volume(result.dose))
    with figure_file(histogram, (6.5, 4.5)) as figure:
        draw_histogram(figure.subplots(), loaded, result)
    with figure_file(picture, (6.5, 4.5)) as figure:
        draw_slice(figure.subplots(), loaded, result)
    if loaded.beams is not None:
        with figure_file(maps, (7, 6)) as figure:
            draw_fluence(figure, loaded, result)
    say(f"saved {', '.join((_FILES if loaded.beams else _FILES[:-1]) + extra)} in {folder}")
    return DONE if result.met else NOT_MET


def _report(plan: rt.Plan) -> None:
    rows = [
        (goal, "" if value is None else f"{value:.5g} {unit}", result, understood, judged_on)
        for goal, understood, judged_on, value, unit, result in plan.report
    ]
    print_table(["goal", "achieved", "result", "understood as", "judged on"], rows)
    say("; ".join(plan.notes()))
