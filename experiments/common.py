"""Random problems, timing and progress, shared by the experiments."""

import ctypes
import gc
import math
import re
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeVar

import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor

from torchsfp.cli.report import print_table

Item = TypeVar("Item")


def progress(items: Iterable[Item], description: str) -> Iterable[Item]:
    return track(list(items), description, console=Console(stderr=True), auto_refresh=False)


def timed(function: Callable[..., Item], *arguments: Any, **options: Any) -> tuple[Item, float]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


class Draw:
    """Seeded float64 matrices and signals."""

    def __init__(self, seed: int) -> None:
        self.generator = torch.Generator().manual_seed(seed)

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, generator=self.generator)

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=torch.float64, generator=self.generator)

    def unit_columns(self, m: int, n: int) -> Tensor:
        A = self.normal(m, n)
        return A / A.norm(dim=0)

    def cosines(self, m: int, n: int, refinement: float) -> Tensor:
        """The over-sampled DCT, whose coherence grows with the refinement F. F = 1 is the partial DCT."""
        return torch.cos(2 * math.pi * self.uniform(m, 1) * torch.arange(1, n + 1) / refinement) / math.sqrt(n)

    def sparse(self, count: int, n: int, k: int, spacing: int = 1) -> Tensor:
        """Rows with k Gaussian entries, at least `spacing` apart."""
        slots = self.uniform(count, n - (k - 1) * (spacing - 1)).topk(k).indices.sort().values
        positions = slots + (spacing - 1) * torch.arange(k)
        return torch.zeros(count, n, dtype=torch.float64).scatter(1, positions, self.normal(count, k))


def unit_norm(A: Tensor) -> Tensor:
    return A / torch.linalg.matrix_norm(A, 2, keepdim=True)


def relative_error(estimate: Tensor, x: Tensor) -> Tensor:
    return (estimate - x).norm(dim=-1) / x.norm(dim=-1)


def peak_memory(function: Callable[[], Any]) -> float:
    """The bytes by which a call raises the process's resident memory at its peak. Linux only."""

    def resident(field: str) -> int:
        return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1])

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # freed memory that the allocator kept would hide the call's own
    Path("/proc/self/clear_refs").write_text("5")
    before = resident("VmRSS")
    function()
    return resident("VmHWM") - before


def success_rate(estimate: Tensor, x: Tensor, error: float) -> float:
    """The percentage of signals with a relative error below `error`."""
    return 100 * float((relative_error(estimate, x) < error).double().mean())


def report_curves(
    axes: Any, labels: tuple[str, str], places: list[int], curves: dict[str, list[float]], digits: int = 0
) -> None:
    """Plot each curve against `places`, and print them as a table."""
    for name, curve in curves.items():
        axes.plot(places, curve, ".-", label=name)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.legend(fontsize=8)
    rows = [[name, *(f"{value:.{digits}f}" for value in curve)] for name, curve in curves.items()]
    print_table([labels[0], *map(str, places)], rows)
