"""Convolutional sparse coding and the learning of filters, beside SPORCO, on one thread."""

from types import ModuleType

import numpy as np
import torch
from torch import Tensor

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv

from ..common import timed

PICTURES = ("barbara", "kodim23", "monarch", "sail", "tulips")  # which come with SPORCO


def _sporco() -> ModuleType:
    import sporco.admm.cbpdn
    import sporco.dictlrn.cbpdndl
    import sporco.signal

    torch.set_num_threads(1)
    sporco.fft.pyfftw_threads = 1
    return sporco


def _details(crops: list[np.ndarray]) -> np.ndarray:
    """The crops without their low frequencies, `(h, w, count)`."""
    return _sporco().signal.tikhonov_filter(np.stack(crops, -1), 5, 16)[1].astype(np.float32)


def _batch(array: np.ndarray) -> Tensor:
    return torch.tensor(array, dtype=torch.float32).permute(2, 0, 1)[:, None].contiguous()


def _coding_rows(side: int, count: int, weight: float) -> list[tuple[str, ...]]:
    sporco = _sporco()
    filters, source = sporco.util.convdicts()["G:8x8x64"], sporco.util.ExampleImages(scaled=True, gray=True)
    places = [(PICTURES[i % 5], side * (i // 5)) for i in range(count)]
    detail = _details([source.image(f"{name}.png")[row : row + side, 100 : 100 + side] for name, row in places])
    problem = sfp.Problem(sfp.ConvDictionary(_batch(filters), (side, side)), _batch(detail), penalty=sfp.L1(weight))

    def objective(x: Tensor) -> float:
        return float(problem.objective(x.flatten(1).double()).sum())

    def peer(**options: float) -> object:
        kind = sporco.admm.cbpdn.ConvBPDN
        return kind(filters.astype(np.float32), detail, weight, kind.Options({"FastSolve": True, **options}), dimK=1)

    def reached(solver: object) -> float:
        return objective(torch.tensor(solver.Y[:, :, 0]).permute(2, 3, 0, 1))

    peer(MaxMainIter=2).solve(), sfp.solve(problem, tol=0.1)  # neither pays for planning its FFTs
    seconds = timed((solver := peer()).solve)[1]
    rows = [("SPORCO, default", seconds, reached(solver))]
    for tol in (2e-2, 1e-2, None):
        found, seconds = timed(sfp.solve, problem, tol=tol)
        rows.append((f"solve, tol={tol}" if tol else "solve, default", seconds, objective(found.x)))
    solver, seconds = peer(MaxMainIter=20, RelStopTol=0), 0.0  # each call resumes the last
    while reached(solver) > rows[-1][2] * (1 + 1e-6) and solver.k < 2000:
        seconds += timed(solver.solve)[1]
    rows.append((f"SPORCO, {solver.k} iterations", seconds, reached(solver)))
    return [(f"{count} of {side}×{side}", name, f"{seconds:.2f}", f"{value:.5f}") for name, seconds, value in rows]


def coding(*, sizes: list[tuple[int, int]], weight: float, output: str) -> None:
    """64 filters of 8×8. SPORCO also runs on until it is within 1e-6 of our default's objective.

    Args:
        sizes: the side of the pictures and their number.
    """
    rows = [row for side, count in sizes for row in _coding_rows(side, count, weight)]
    print_table(["pictures", "solver", "seconds", "objective"], rows)
    write_csv(output, rows)


def learning(*, atoms: int, size: int, weight: float, peer_steps: int, output: str, steps: int = 300) -> None:
    """Learn from five crops of 128×128, judge on other parts of the same pictures, and draw our filters."""
    sporco = _sporco()
    wholes = [sporco.util.ExampleImages(scaled=True, gray=True).image(f"{name}.png")[::2, ::2] for name in PICTURES]
    train, held_out = (_details([x[crop] for x in wholes]) for crop in (np.s_[:128, 100:228], np.s_[160:224, 128:192]))

    def row(name: str, filters: Tensor, seconds: float) -> tuple[str, ...]:
        problem = sfp.Problem(sfp.ConvDictionary(filters, (64, 64)), _batch(held_out), penalty=sfp.L1(weight))
        return name, f"{seconds:.1f}", f"{sfp.solve(problem, tol=1e-2).objective.sum():.3f}"

    D, ours = timed(sfp.learn_filters, _batch(train), atoms, size, weight, steps=steps, progress=False)
    D.plot().figure.savefig(output, dpi=60, bbox_inches="tight")
    # Its consensus update, with filters of zero mean.
    kind = sporco.dictlrn.cbpdndl.ConvBPDNDictLearn
    settings = {
        "MaxMainIter": peer_steps,
        "CBPDN": {"rho": 50 * weight + 0.5},
        "CCMOD": {"rho": 10.0, "ZeroMean": True},
    }
    start = np.random.default_rng(0).standard_normal((size, size, atoms)).astype(np.float32)
    filters, theirs = timed(kind(start, train, weight, kind.Options(settings, dmethod="cns"), dmethod="cns").solve)
    rows = [row("learn_filters", D.filters, ours), row("SPORCO", _batch(filters.squeeze()), theirs)]
    print_table(["learner", "seconds", "held-out objective"], rows)
