"""Refusing a file before it exhausts memory."""

import math
import os
from contextlib import suppress
from pathlib import Path

from .outputs import FilePath


def memory_limit() -> float:
    """The most bytes that one array may take: half of the machine's memory, or of its container's."""
    total = math.inf
    with suppress(AttributeError, OSError, ValueError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(OSError, ValueError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total / 2


def check_fits(size: float, path: FilePath) -> None:
    if size > memory_limit():
        limit = f"{memory_limit() / 1e9:.3g} GB, half of this machine's memory"
        raise ValueError(f"{path} declares {size / 1e9:.3g} GB of data, but the limit is {limit}")
