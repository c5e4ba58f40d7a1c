"""Lou and Yan (2018): Figures 1 to 3, and Tables 1 and 2."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file
from torchsfp.schedules import Geometric, Linear, Sigmoid

from .common import Draw, progress, relative_error, report_curves, success_rate, timed, unit_norm

# For each kind of matrix: its shape, its refinement F if it is made of cosines, and the paper's γ.
MATRICES = {
    "Gaussian": ((64, 256), None, 1e-6),
    "DCT": ((64, 256), 1, 1e-7),
    "F=5": ((100, 1500), 5, 1e-7),
    "F=20": ((100, 1500), 20, 1e-7),
}


def draw_matrix(kind: str, draw: Draw) -> Tensor:
    shape, refinement, _ = MATRICES[kind]
    return unit_norm(draw.normal(*shape) if refinement is None else draw.cosines(*shape, refinement))


def convergence(*, trials: int, weights: list[float], products: int, output: str) -> None:
    """Figure 1: the median error against matrix products, on data built to have a known stationary point."""
    with figure_file(output, (4 * len(weights), 6.5)) as figure:
        panels = figure.subplots(2, len(weights), squeeze=False, sharex=True, sharey=True)
        cases = [(row, kind, column) for row, kind in enumerate(("Gaussian", "DCT")) for column in range(len(weights))]
        for row, kind, column in progress(cases, "Figure 1"):
            draw, penalty = Draw(row), sfp.L1MinusL2(weights[column])
            A, x = draw_matrix(kind, draw), draw.sparse(trials, 256, 10)
            b, found = sfp.stationary_measurements(A, x, penalty, max_iter=2560)
            problem, x, axes = sfp.Problem(A, b[found], penalty=penalty), x[found], panels[row, column]
            methods = {
                "FBS": (sfp.FBS(step=1.0), 2),
                "accelerated FBS": (sfp.AcceleratedFBS(step=1.0), 4),
                "ADMM": (sfp.ADMM(rho=0.1), 2),
                "DCA": (sfp.DCA(inner=sfp.ADMM(rho=0.1), inner_steps=50), 100),
            }
            for name, (layer, cost) in methods.items():
                estimates = sfp.Unrolled(layer, max(1, products // cost), tied=True)(problem, all_layers=True)
                errors = relative_error(estimates, x).median(1).values
                axes.semilogy(cost * torch.arange(1, len(errors) + 1), errors, label=name)
            axes.set_title(f"{kind}, γ = {weights[column]:g}, {len(x)} of {trials} built", fontsize=10)
        panels[0, 0].legend()
        figure.supxlabel("products with a matrix")
        figure.supylabel("median relative error")


def _recoverers(A: Tensor, b: Tensor, kind: str, length: float) -> dict[str, Callable[[], Tensor]]:
    """The paper's four methods, of which the last three set out from the first one's result, and `solve`."""
    n, (_, refinement, gamma) = A.shape[1], MATRICES[kind]
    problem, rho, start = sfp.Problem(A, b, penalty=sfp.L1MinusL2(gamma)), 10 * gamma, []
    alpha = Sigmoid(2 / n, offset=-0.05) if (refinement or 1) > 1 else Linear(0, 1, n)
    limit = math.ceil(length * n)

    def l1() -> Tensor:
        lasso = sfp.Problem(A, b, penalty=sfp.L1(gamma))
        start.append(sfp.solve(lasso, sfp.ADMM(rho=rho), tol=0, max_iter=math.ceil(limit / 5)).x)
        return start[0]

    def refine(layer: sfp.Layer, iterations: int) -> Callable[[], Tensor]:
        return lambda: sfp.solve(problem, layer, x0=start[0], tol=1e-4, max_iter=iterations).x

    return {
        "L1": l1,
        "DCA": refine(sfp.DCA(inner=sfp.ADMM(rho=rho), inner_steps=math.ceil(limit / 10)), 10),
        "ADMM": refine(sfp.ADMM(rho=rho), limit),
        "weighted ADMM": refine(sfp.ADMM(rho=rho, alpha=alpha), limit),
        "solve": lambda: sfp.solve(problem).x,
    }


def success(*, sparsities: dict[str, list[int]], trials: int, length: float, output: str, seed: int = 0) -> None:
    """Figure 2, and Table 1 at 20 non-zeros: how often the relative error falls below 1e-3, and how soon.

    Args:
        sparsities: for each kind of matrix.
        trials: signals for each point. They share one matrix, so that they run as one batch.
        length: the most iterations, in units of n. The L1 start takes a fifth of that.
    """
    rates: dict[str, dict[str, list[float]]] = {kind: {} for kind in sparsities}
    times, points = {}, [(kind, k) for kind, counts in sparsities.items() for k in counts]
    for kind, k in progress(points, "Figure 2"):
        draw = Draw(1000 * seed + k)
        A = draw_matrix(kind, draw)
        x = draw.sparse(trials, A.shape[1], k, spacing=2 * F if (F := MATRICES[kind][1] or 1) > 1 else 1)
        methods, seconds = _recoverers(A, x @ A.T, kind, length), {}
        sfp.solve(sfp.Problem(A[:5, :9], A[:5, 0], penalty=sfp.L1MinusL2(0.01)))  # loads the kernels
        for name, recover in methods.items():
            estimate, seconds[name] = timed(recover)
            seconds[name] += 0 if name in ("L1", "solve") else seconds["L1"]
            rates[kind].setdefault(name, []).append(success_rate(estimate, x, 1e-3))
        if k == 20:
            times[kind] = [f"{total / trials:.4f}" for total in seconds.values()]

    with figure_file(output, (3.3 * len(rates), 3.4)) as figure:
        for axes, (kind, curves) in zip(figure.subplots(1, len(rates), squeeze=False)[0], rates.items(), strict=True):
            report_curves(axes, (f"non-zeros, {kind}", "successes, %"), sparsities[kind], curves)
            axes.set_ylim(-3, 103)
    print_table(["seconds a signal", *methods], [[kind, *row] for kind, row in times.items()])


def noise(*, measurements: list[int], trials: int, matrices: int, iterations: int, output: str) -> None:
    """Figure 3 and Table 2: the error ‖x̂ − x‖ for 130 non-zeros in 512, with noise 0.1. The oracle's is squared.

    Args:
        matrices: how many the trials are spread over.
    """
    n, k, sigma, gamma, errors = 512, 130, 0.1, 0.08, {}
    for m in progress(measurements, "Figure 3"):
        draw, totals = Draw(m), {}
        for _ in range(matrices):
            A, x = torch.linalg.qr(draw.normal(n, m))[0].T.contiguous(), draw.sparse(trials // matrices, n, k)
            b = x @ A.T + sigma * draw.normal(len(x), m)
            start = sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(gamma))).x
            methods = {
                "L1−L2, FBS": (sfp.L1MinusL2(gamma), sfp.FBS(step=1.0)),
                "L1−L2, ADMM": (sfp.L1MinusL2(gamma), sfp.ADMM(rho=math.sqrt(2))),
                "L½": (sfp.LHalf(gamma / 2), sfp.FBS(step=0.99, threshold=Geometric(4, 1, iterations / 2))),
            }
            supports = A.T[x.nonzero()[:, 1].reshape(len(x), k)]
            scores = {"oracle": sigma**2 * (supports @ supports.mT).inverse().diagonal(0, 1, 2).sum(-1)}
            scores["L1"] = (start - x).norm(dim=-1)
            for name, (penalty, layer) in methods.items():
                estimate = sfp.solve(
                    sfp.Problem(A, b, penalty=penalty), layer, x0=start, tol=1e-4, max_iter=iterations
                ).x
                scores[name] = (estimate - x).norm(dim=-1)
            totals = {name: totals.get(name, 0) + float(score.mean()) / matrices for name, score in scores.items()}
        for name, total in totals.items():
            errors.setdefault(name, []).append(total)
    with figure_file(output, (6, 4)) as figure:
        report_curves(figure.subplots(), ("measurements", "error"), measurements, errors, 2)
