"""Time to a relative duality gap, beside the peers."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
import torch

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file

from ..common import progress, timed
from .workloads import Workload, best_time, workload, worst_gap

GAPS = (1e-4, 1e-8)


def ours(work: Workload, device: str, method: sfp.Layer | None = None, **options: Any) -> Callable[[float], Any]:
    A = sfp.as_operator(work.A).to(device) if device != "cpu" else work.A
    b = torch.from_numpy(work.b).to(device)

    def solve(tol: float) -> torch.Tensor:
        if len(work.weights) > 1:
            return sfp.path(sfp.Problem(A, b[0], penalty=sfp.L1()), work.weights, method, tol=tol, **options).x
        return sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(work.weights[0])), method, tol=tol, **options).x

    return solve


def _gap(work: Workload, x: Any) -> float:
    return worst_gap(work, x.toarray() if scipy.sparse.issparse(x) else x.cpu().numpy() if torch.is_tensor(x) else x)


def _ladder(work: Workload, solve: Callable, tolerances: list[float], patience: float) -> tuple[list, list[float]]:
    """The time and the gap at ever tighter settings, and the best time at the first to reach each of GAPS."""
    solve(tolerances[0])
    curve, settings = [], {}
    for tol in tolerances:
        x, seconds = timed(solve, tol)
        curve.append((seconds, _gap(work, x)))
        settings = {gap: tol for gap in GAPS if curve[-1][1] <= gap} | settings
        if len(settings) == len(GAPS) or seconds > patience:
            break
    times = {tol: best_time(functools.partial(solve, tol), budget=patience / 2) for tol in set(settings.values())}
    return curve, [times[settings[gap]] if gap in settings else math.inf for gap in GAPS]


def compare(*, workloads: list[str], shrink: int, patience: float, output: str, device: str = "cpu") -> None:
    """Peers that take one signal at a time are timed on a sample, and credited with a perfect use of every thread.

    Args:
        patience: a peer's tolerance is tightened until a run takes more seconds than this.
    """
    from .peers import PEERS

    warnings.simplefilter("ignore")
    rows, curves = [], {}
    for name in progress(workloads, "lasso"):
        work = workload(name, shrink)
        solve = ours(work, device)
        times = {"torchsfp": [best_time(functools.partial(solve, gap), 9) for gap in GAPS]}
        reached = [_gap(work, solve(gap)) for gap in GAPS]
        if any(found > gap for found, gap in zip(reached, GAPS, strict=True)):
            raise RuntimeError(f"torchsfp reached only the gaps {reached} on {name}")
        curves[name] = {"torchsfp": list(zip(times["torchsfp"], reached, strict=True))}
        for label, peer in PEERS.items():
            part = work if peer.batched else work._replace(b=work.b[: work.sample])
            factor = len(work.b) / len(part.b) / (torch.get_num_threads() if len(part.b) < len(work.b) else 1)
            if (solve := peer.prepare(part)) is None:
                times[label] = [math.nan] * len(GAPS)
                continue
            curve, seconds = _ladder(part, solve, [0.0] if peer.exact else np.logspace(-2, -13, 12).tolist(), patience)
            curves[name][label], times[label] = [(t * factor, gap) for t, gap in curve], [t * factor for t in seconds]
        for position, gap in enumerate(GAPS):
            own, *others = (seconds[position] for seconds in times.values())
            cells = [
                "n/a" if math.isnan(t) else "gave up" if t == math.inf else f"{1e3 * t:,.0f}" for t in (own, *others)
            ]
            rows.append([name, f"{gap:.0e}", *cells, f"{np.nanmin(others) / own:.1f}×"])
    print_table(["ms", "gap", *times, "lead"], rows)

    with figure_file(output, (11, 3 * math.ceil(len(curves) / 3))) as figure:
        for position, (name, lines) in enumerate(curves.items(), 1):
            axes = figure.add_subplot(math.ceil(len(curves) / 3), 3, position)
            for label, curve in lines.items():
                seconds, gaps = np.array(curve).T
                axes.loglog(
                    seconds, gaps.clip(1e-15), "o-", markersize=4, label=label, color=f"C{list(times).index(label)}"
                )
            axes.set(title=name, xlabel="seconds", ylabel="worst relative gap")
            axes.tick_params(which="minor", labelbottom=False)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right")
