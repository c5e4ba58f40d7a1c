"""Whether a scheduler has started the processes of a run."""

import os
from typing import Any

from lightning_fabric.plugins.environments import LightningEnvironment


def with_cluster(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a `Trainer` or a `Fabric`, told to ignore a SLURM job whose tasks are not the run's processes.

    Lightning takes every job's tasks for its ranks. It would refuse one process in a job of many tasks, and wait for
    a second process that a job of one task never starts.
    """
    devices = options.get("devices", "auto")
    one_device = len(devices) == 1 if isinstance(devices, list) else str(devices) == "1"
    one_process = one_device and options.get("num_nodes", 1) == 1 and not isinstance(options.get("strategy"), str)
    in_job, started_by_torchrun = "SLURM_NTASKS" in os.environ, "TORCHELASTIC_RUN_ID" in os.environ
    if not in_job or started_by_torchrun or "plugins" in options:
        return options
    return (
        options | {"plugins": [LightningEnvironment()]} if one_process or os.environ["SLURM_NTASKS"] == "1" else options
    )
