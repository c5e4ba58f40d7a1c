"""What splitting A by rows saves on each rank, and what it sends."""

import os
import sys
import tempfile
import time
from typing import Any

import torch
import torch.multiprocessing

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv

from ..common import peak_memory


def _measure(rank: int, ranks: int, shape: list[int], iterations: int, folder: str) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=ranks)
    (m, n), found = shape, {}

    def run() -> None:
        A = sfp.RowSharded(torch.randn(m // ranks, n, generator=torch.Generator().manual_seed(rank))).with_norm()
        problem, costs = sfp.Problem(A, torch.ones(A.shape[0]), penalty=sfp.L1(1.0)), []
        for count in (iterations, 2 * iterations):  # the difference leaves the set-up out
            before, start = A.ranks.sent, time.perf_counter()
            sfp.solve(problem, sfp.FISTA(), tol=0, max_iter=count)
            costs.append(torch.tensor([time.perf_counter() - start, A.ranks.sent - before], dtype=torch.float64))
        found["costs"] = ((costs[1] - costs[0]) / iterations).tolist()

    memory = peak_memory(run)
    if not rank:
        torch.save([memory, *found["costs"]], f"{folder}/figures.pt")
    torch.distributed.destroy_process_group()


def costs(*, shape: list[int], iterations: int, output: str) -> None:
    """For FISTA on one signal and a dense float32 A, with one thread for each rank."""
    rows: list[list[Any]] = []
    for ranks in (1, 2):
        with tempfile.TemporaryDirectory() as folder:
            torch.multiprocessing.spawn(_measure, (ranks, shape, iterations, folder), ranks)
            memory, seconds, sent = torch.load(f"{folder}/figures.pt")
        rows.append([ranks, f"{memory / 1e6:.0f}", f"{1e3 * seconds:.1f}", f"{sent:,.0f}"])
    header = ["ranks", "MB on each", "ms an iteration", "bytes that each hands over in an iteration"]
    print_table(header, rows)
    write_csv(output, [header, *rows])
