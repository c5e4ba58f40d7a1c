"""The campaign on the simulated device and on the CPU: `python -m tests.device.campaign FIRST COUNT [mps]`.

The simulation is about a hundred times slower than the CPU, so both get fewer iterations than the default.
"""

import collections
import sys
import warnings

from experiments.search.campaign import check_any
from tests.device import simulated
from torchsfp import Status

MAX_ITER = 600
FINISHED = (Status.CONVERGED, Status.INFEASIBLE)

if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    (first, count), counts = map(int, sys.argv[1:3]), collections.Counter()
    for seed in range(first, first + count):
        here = check_any(seed, max_iter=MAX_ITER)
        with simulated.switched_on(like_mps="mps" in sys.argv) as device:
            there = check_any(seed, device=device, max_iter=MAX_ITER)
        counts.update(problems=1, cpu=here.status in FINISHED, device=there.status in FINISHED)
        counts.update(handed_over="on the CPU" in there.label)
        if here.status in FINISHED and there.status not in FINISHED:
            print(f"only the CPU finished, by {here.label.rpartition(': ')[2]}: {there.status.name}, {there.label}")
        print(dict(counts), flush=True)
