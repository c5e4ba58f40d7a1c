"""Other problems, the choice of method, growth with size, start-up time and work for each iteration."""

import functools
import os
import subprocess
import sys
import tempfile
from typing import Any

import numpy as np
import torch

import torchsfp as sfp
from torchsfp import imaging
from torchsfp.cli.report import print_table
from torchsfp.imaging.data import resize, sample_images
from torchsfp.io.writing import write_csv

from ..common import peak_memory, progress, timed
from .lasso import ours
from .workloads import best_time, gaussian, workload

_FIRST_CALL = "import torch, torchsfp as s; s.solve(s.Problem(torch.randn(50, 99), torch.randn(50), penalty=s.L1(1.)))"


def other_problems(shrink: int, device: str) -> list[tuple[str, str]]:
    import spgl1

    work, radius = workload("batch", shrink), 0.01 * 250**0.5
    A, b = (torch.from_numpy(array).to(device) for array in work[:2])
    l1, difference = (
        best_time(functools.partial(sfp.solve, sfp.Problem(A, b, penalty=kind(0.02))))
        for kind in (sfp.L1, sfp.L1MinusL2)
    )
    pursuit = sfp.Problem(A, sfp.L2Ball(b, radius), penalty=sfp.L1(), constrained=True)
    least, sample = sfp.solve(pursuit).objective[:10].cpu().numpy(), work.b[:10]

    def peer(tol: float) -> np.ndarray:
        return np.array([spgl1.spg_bpdn(work.A, row, radius, opt_tol=tol)[0] for row in sample])

    for tol in np.logspace(-2, -8, 7):  # the loosest setting at which its L1 norms are within 1e-4 of the least
        if np.abs(np.abs(peer(tol)).sum(1) / least - 1).max() < 1e-4:
            break
    theirs = best_time(functools.partial(peer, tol)) * len(b) / len(sample) / torch.get_num_threads()
    own = best_time(functools.partial(sfp.solve, pursuit))
    return [
        (
            "L1−L2 against L1, batch",
            f"{1e3 * difference:.0f} against {1e3 * l1:.0f} ms: {difference / l1:.2f}× the time",
        ),
        (
            "basis pursuit denoising against spgl1, batch",
            f"{own:.2f} against {theirs:.1f} s: {theirs / own:.0f}× faster",
        ),
    ]


def choice(shrink: int, device: str) -> list[tuple[str, str]]:
    rows = []
    for name in ("batch", "patches", "single"):
        work = workload(name, shrink)
        named = {type(layer).__name__: timed(ours(work, device, layer), 1e-4)[1] for layer in (sfp.FISTA(), sfp.ADMM())}
        best, own = min(named, key=named.get), best_time(functools.partial(ours(work, device), 1e-4))
        rows.append((f"solve's choice against the best layer ({best}), {name}", f"{own / named[best]:.2f}× the time"))
    return rows


def growth(shrink: int, device: str) -> list[tuple[str, str]]:
    def cost(work: Any, method: sfp.Layer | None = None, tol: float = 1e-4, **options: Any) -> tuple[float, float]:
        solve = functools.partial(ours(work, device, method, **options), tol)
        return best_time(solve, 3), peak_memory(solve)

    count, n, few = 1000 // shrink, 5000 // shrink, workload("batch", 10 * shrink)
    pairs = {
        "10× the batch": [cost(gaussian(250, 500, k * count, 0.1, 0.02)) for k in (1, 10)],
        "10× n, single": [cost(gaussian(1000 // shrink, k * n, 1, 0.02 / k, 0.05)) for k in (1, 10)],
        "10× the iterations, FISTA": [cost(few, sfp.FISTA(), 0, max_iter=k * 100) for k in (1, 10)],
    }
    return [
        (name, f"{large[0] / small[0]:.1f}× the time; {small[1] / 1e6:.0f} to {large[1] / 1e6:.0f} MB")
        for name, (small, large) in pairs.items()
    ]


def gradients(shrink: int, device: str) -> list[tuple[str, str]]:
    rows = []
    for name in ("batch", "patches"):
        work = workload(name, shrink)
        A, b, weight = (
            torch.tensor(part, device=device, requires_grad=True) for part in (work.A, work.b, work.weights[0])
        )
        solve = functools.partial(sfp.solve, sfp.Problem(A, b, penalty=sfp.L1(weight)))
        backward = best_time(functools.partial(solve().x.square().sum().backward, retain_graph=True))
        rows.append(
            (f"backward pass in A, b and γ, {name}", f"{backward / best_time(torch.no_grad()(solve)):.1f}× the solve")
        )
    return rows


def mri_memory(shrink: int, device: str) -> list[tuple[str, str]]:
    image = resize(sample_images()["mri"], (512, 512)).to(device, torch.complex64)
    A, size, rows = imaging.Fourier(imaging.line_mask(image.shape)).to(device), image.numel() * 8, []
    wavelets = imaging.Transformed(sfp.L1(1e-3), imaging.Wavelet(image.shape))
    for name, penalty in (("wavelets", wavelets), ("total variation", imaging.TotalVariation(1e-3, image.shape))):
        solve = functools.partial(sfp.solve, sfp.Problem(A, A(image), penalty=penalty), tol=0, max_iter=20)
        solve()
        peak = peak_memory(solve)
        rows.append((f"512×512 MRI with {name}", f"{peak / 1e6:.0f} MB, {peak / size:.0f}× the complex image"))
    return rows


def start_up(shrink: int, device: str) -> list[tuple[str, str]]:
    def run(*arguments: str, **environment: str) -> None:
        subprocess.run([sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True)

    bare = best_time(lambda: run("-c", "import torch"), 3, 20)
    extra = {
        "first solve in a new process": best_time(lambda: run("-c", _FIRST_CALL), 3, 20),
        "torchsfp --help": best_time(lambda: run("-m", "torchsfp", "--help"), 3, 20),
    }
    with tempfile.TemporaryDirectory() as empty:
        extra["first solve with no compiled kernels"] = timed(run, "-c", _FIRST_CALL, NUMBA_CACHE_DIR=empty)[1]
    return [(name, f"{seconds - bare:.2f} s more than import torch") for name, seconds in extra.items()]


def measure(*, parts: list[str], shrink: int, output: str, device: str = "cpu") -> None:
    """Print each part's figures, and save them as CSV."""
    known = {part.__name__: part for part in (other_problems, choice, growth, gradients, mri_memory, start_up)}
    rows = [row for part in progress(parts, "limits") for row in known[part](shrink, device)]
    print_table(["work", "result"], rows)
    write_csv(output, rows)
