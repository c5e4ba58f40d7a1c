"""The Q-lasso's path, extended CQ on sets that do not meet, and IHT's success against sparsity."""

import torch

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file

from .common import Draw, progress, report_curves, success_rate


def q_lasso_path(*, count: int, radii: list[float], output: str) -> None:
    """Alghamdi et al. (2013): as γ falls, ‖x‖₁ rises to the least L1 norm with Ax in Q, and the distance falls to 0."""
    draw, rows = Draw(0), []
    A = draw.unit_columns(40, 100)
    b = draw.sparse(1, 100, 8)[0] @ A.T + 0.02 * draw.normal(40)
    with figure_file(output, (12, 3.6)) as figure:
        entries, norms, distances = figure.subplots(1, 3)
        for radius in progress(radii, "paths"):
            Q = sfp.L2Ball(b, radius)
            path = sfp.path(sfp.Problem(A, Q, penalty=sfp.L1()), count=count, lowest=1e-4)
            least = sfp.solve(sfp.Problem(A, Q, penalty=sfp.L1(), constrained=True)).objective
            (line,) = norms.semilogx(path.weights, path.x.abs().sum(-1), label=f"radius {radius:g}")
            norms.axhline(least, linestyle=":", color=line.get_color())
            distances.loglog(path.weights, path.residual)
            rows.append([radius, f"{path.x[-1].abs().sum():.4f}", f"{least:.4f}"])
        path.plot(axes=entries)
        norms.set(xlabel="weight γ", ylabel="‖x‖₁", xlim=norms.get_xlim()[::-1])
        distances.set(xlabel="weight γ", ylabel="dist(Ax, Q)", xlim=distances.get_xlim()[::-1])
        norms.legend()
    print_table(["radius", "‖x‖₁ at the path's end", "least ‖x‖₁ with Ax in Q"], rows)


def extended_cq(*, balances: int, iterations: int, output: str) -> None:
    """Moudafi (2020): the three forms reach one compromise, and the balance a moves it between the sets."""
    draw, rows = Draw(0), []
    A = 2 * torch.linalg.qr(draw.normal(60, 30))[0].T
    problem = sfp.Problem(A, sfp.L2Ball(3 * draw.normal(30), 1.0), sfp.Box(0.0, 1.0))
    least = sfp.solve(problem, sfp.ExtendedCQ()).objective
    with figure_file(output, (9, 3.6)) as figure:
        speed, trade = figure.subplots(1, 2)
        for kind in (sfp.ExtendedCQ, sfp.GradientCQ, sfp.TightFrameCQ):
            objective = sfp.solve(problem, kind(), tol=0, max_iter=iterations, history=True).history.objective
            speed.semilogy((objective - least).clamp(min=1e-13), label=kind.__name__)
            rows.append([kind.__name__, f"{objective[-1]:.6f}"])
        shares = torch.linspace(0.02, 0.98, balances).tolist()
        solutions = [sfp.solve(problem, sfp.TightFrameCQ(balance=a), tol=1e-4) for a in progress(shares, "balances")]
        trade.plot([(s.x - problem.C.project(s.x)).norm() for s in solutions], [s.residual for s in solutions], ".-")
        trade.plot(0, sfp.solve(problem, sfp.CQ()).residual, "s", label="CQ, where C is hard")
        speed.set(xlabel="iteration", ylabel="objective above the least")
        trade.set(xlabel="dist(x, C)", ylabel="dist(Ax, Q)", title="a from 0.02 to 0.98")
        speed.legend()
        trade.legend()
    print_table(["form", "objective"], rows)


def hard_thresholding(*, trials: int, sparsities: list[int], max_iter: int, output: str) -> None:
    """Chang, Sun and Qu (2016): how often IHT recovers a non-negative x from 128 of 256 measurements, to 1%."""
    draw, rates = Draw(0), {}
    A = torch.linalg.qr(draw.normal(256, 128))[0].T
    for k in progress(sparsities, "success against sparsity"):
        x = draw.sparse(trials, 256, k).abs()
        problem = sfp.Problem(A, x @ A.T)
        solutions = {
            "IHT": sfp.solve(problem, sfp.IHT(k), max_iter=max_iter),
            "IHT, soft x ≥ 0": sfp.solve(sfp.Problem(A, x @ A.T, sfp.NonNegative()), sfp.IHT(k), max_iter=max_iter),
            "solve, C = Sparse(k)": sfp.solve(sfp.Problem(A, x @ A.T, sfp.Sparse(k)), max_iter=max_iter),
        }
        for name, solution in solutions.items():
            rates.setdefault(name, []).append(success_rate(solution.x, x, 0.01))
    with figure_file(output, (6, 4)) as figure:
        report_curves(figure.subplots(), ("non-zeros", "successes, %"), sparsities, rates)
