"""A long seeded run of the tests' awkward problems against CVXPY."""

import collections
import warnings

from tests.hard_cases import check_convex
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv

from .common import progress


def run(*, first: int, count: int, output: str) -> None:
    """Count each status, and save every problem that did not converge. A wrong answer counts as WRONG."""
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    results = []
    for seed in progress(range(first, first + count), "problems"):
        try:
            label, status = check_convex(seed)
            results.append((status.name, label))
        except AssertionError as error:
            results.append(("WRONG", str(error)))
    print_table(["status", "problems"], collections.Counter(status for status, _ in results).most_common())
    write_csv(output, [("status", "problem"), *sorted(row for row in results if row[0] != "CONVERGED")])
