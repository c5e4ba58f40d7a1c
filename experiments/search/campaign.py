"""A long run of the searches."""

import collections
import warnings
from typing import Literal

from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv

from ..common import progress
from .awkward import check_convex
from .combinations import Verdict, check
from .coverage import counting_methods, limits_for, lowered
from .structured import check_structured

SLOW = 20  # times a plain lasso's time
STRUCTURED = 5  # one problem in so many


def check_any(seed: int, **options: object) -> Verdict:
    """A small combination or a structured problem, on either side of the size limits."""
    names = limits_for(seed)
    with lowered(names):
        if seed % STRUCTURED == 0:
            verdict = check_structured(seed // STRUCTURED, **options)
        else:
            verdict = check(seed, timing=not names and options.get("device", "cpu") == "cpu", **options)
    return verdict._replace(label=f"{verdict.label}; with limits lowered" if names else verdict.label)


def run(
    *,
    first: int,
    count: int,
    output: str,
    cases: Literal["combinations", "awkward"] = "combinations",
    device: str = "cpu",
    every_method: bool = True,
) -> None:
    """Count each status and each method, and save every case that was WRONG, did not finish, or was slow.

    Args:
        cases: combinations take default settings. Awkward cases have degenerate data, and try named layers too.
        device: for the combinations.
        every_method: fail if some method never ran on the combinations. A device declines the CPU's kernels.
    """
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    statuses, rows = collections.Counter(), []
    with counting_methods() as methods:
        for seed in progress(range(first, first + count), "problems"):
            try:
                verdict = check_any(seed, device=device) if cases == "combinations" else check_convex(seed)
                row = (verdict.status.name, round(verdict.seconds, 3), round(verdict.slowness, 1), verdict.label)
            except AssertionError as error:
                row = ("WRONG", 0.0, 0.0, str(error).partition("\n")[0])
            statuses.update([row[0], *["slow"] * (row[2] > SLOW)])
            if row[0] not in ("CONVERGED", "INFEASIBLE") or row[2] > SLOW:
                rows.append((seed, *row))
    print_table(["status", "problems"], statuses.most_common())
    print_table(["method", "runs"], methods.most_common())
    write_csv(output, [("seed", "status", "seconds", "times a lasso", "problem"), *rows])
    idle = [name for name, runs in methods.items() if not runs]
    if statuses["WRONG"]:
        raise SystemExit(f"{statuses['WRONG']} answers were wrong: see {output}")
    if idle and every_method and cases == "combinations" and device == "cpu":
        raise SystemExit(f"these methods never ran: {', '.join(idle)}")
