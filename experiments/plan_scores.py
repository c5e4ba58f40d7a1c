"""What the radiotherapy experiments measure."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

from torchsfp import radiotherapy as rt

Item = TypeVar("Item")


def cpu_timed(function: Callable[..., Item], *arguments: Any, **options: Any) -> tuple[Item, float]:
    """The result and its CPU time, which other work on the machine changes little."""
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def total_shortfall(plan: rt.Plan) -> float:
    """The Gy by which a plan misses its goals in all. They must be limits on doses."""
    return sum(abs(result.achieved - result.goal.dose) for result in plan.results if not result.met)
