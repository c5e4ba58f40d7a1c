"""The campaign on the simulated device: `python -m tests.device.campaign FIRST COUNT [mps]`."""

import sys
from pathlib import Path

from experiments.search.campaign import run
from tests.device import simulated

if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    Path("results").mkdir(exist_ok=True)
    with simulated.switched_on(like_mps="mps" in sys.argv) as device:
        run(first=first, count=count, output="results/device_campaign.csv", device=str(device))
