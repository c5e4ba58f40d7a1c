"""Moudafi and Gibali (2018): Figures 1 and 2, and the sparsities at which recovery does work."""

import torch
from torch import Tensor

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file

from .common import Draw, progress, relative_error, report_curves, success_rate, timed

M, N, GAMMA, NOISE = 120, 512, 0.6, 0.01


def _methods(A: Tensor, b: Tensor, x: Tensor) -> dict[str, tuple[sfp.Problem, sfp.Layer]]:
    difference = sfp.Problem(A, b, penalty=sfp.L1MinusL2(GAMMA))
    ball = sfp.LevelSet(lambda rows: rows.abs().sum(-1), torch.sign, level=x.abs().sum(-1))
    return {
        "DCA": (difference, sfp.DCA(inner_steps=10)),
        "forward-backward": (difference, sfp.FBS()),
        "Mine–Fukushima": (difference, sfp.MineFukushima()),
        "CQ, x ≥ 0": (sfp.Problem(A, b, sfp.NonNegative()), sfp.CQ()),
        "modified CQ": (sfp.Problem(A, b, ball), sfp.ModifiedCQ()),
    }


def work(*, trials: int, sparsity: int, max_iter: int, output: str) -> None:
    """Figure 1: the iterations that each method takes on random problems with a non-negative x, and its error."""
    draw, rows = Draw(0), []
    A, x = draw.normal(trials, M, N), draw.sparse(trials, N, sparsity).abs()
    b = (A @ x[..., None])[..., 0]
    with figure_file(output, (10, 3.8)) as figure:
        counts, errors = figure.subplots(1, 2)
        for name, (problem, layer) in progress(_methods(A, b, x).items(), "Figure 1"):
            solution, seconds = timed(sfp.solve, problem, layer, tol=1e-3, max_iter=max_iter)
            error = relative_error(solution.x, x)
            counts.semilogy(solution.iterations, ".-", label=name)
            errors.semilogy(error, ".-")
            rows.append([name, int(solution.iterations.median()), f"{error.median():.1e}", f"{seconds / trials:.3f}"])
        counts.set(xlabel="problem", ylabel="iterations")
        errors.set(xlabel="problem", ylabel="relative error")
        figure.legend(loc="outside right")
    print_table(["method", "median iterations", "median error", "seconds a problem"], rows)


def recovery(*, trials: int, sparsities: list[int], max_iter: int, output: str) -> None:
    """Figure 2, one signal with 50 non-zeros, beside how often the error is under 1% at each sparsity."""
    draw, rates = Draw(1), {}
    A = draw.normal(M, N)

    def measured(count: int, k: int) -> tuple[Tensor, Tensor]:
        x = draw.sparse(count, N, k)
        return x, x @ A.T + NOISE * draw.normal(count, M)

    for k in progress(sparsities, "success against sparsity"):
        x, b = measured(trials, k)
        estimates = {
            "L1": sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(GAMMA / 6))),
            "L1−L2": sfp.solve(sfp.Problem(A, b, penalty=sfp.L1MinusL2(GAMMA / 6))),
            "VAMP": sfp.solve(sfp.Problem(A, b), sfp.VAMP(), max_iter=max_iter),
        }
        for name, solution in estimates.items():
            rates.setdefault(name, []).append(success_rate(solution.x, x, 0.01))

    x, b = measured(1, 50)
    with figure_file(output, (11, 6.5)) as figure:
        left, right = figure.subfigures(1, 2, width_ratios=(3, 2))
        methods = _methods(A, b, x) | {"VAMP": (sfp.Problem(A, b), sfp.VAMP())}
        for axes, (name, (problem, layer)) in zip(
            left.subplots(len(methods), sharex=True), methods.items(), strict=True
        ):
            estimate = sfp.solve(problem, layer, max_iter=max_iter).x
            axes.plot(x[0], "o", color="grey", markersize=3, fillstyle="none")
            axes.plot(estimate[0], linewidth=0.8)
            axes.set_title(f"{name}: relative error {float(relative_error(estimate, x)):.3f}", fontsize=9)
        report_curves(right.subplots(), ("non-zeros", "successes, %"), sparsities, rates)
