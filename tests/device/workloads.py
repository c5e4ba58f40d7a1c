"""The problems whose launches and waits are counted. `python -m tests.device.workloads [FOLDER]` prints the counts.

FOLDER holds the regression data of docs/benchmarks.md, which adds rows.
"""

import sys

import torch

import torchsfp as sfp
from experiments.bench import real_data, workloads
from experiments.common import Draw
from torchsfp.cli.report import print_table

SYNTHETIC = ("batch", "patches", "coherent", "L1−L2", "box", "complex", "one A a sample", "unscaled columns")
REAL = ("jasper", "jasper, x ≥ 0", "jasper, simplex", "faces", "leukemia")


def workload(name, shrink=1, folder=None):
    """A problem and its tol."""
    if name in REAL:
        data = real_data.load(folder, name.partition(",")[0]).every(20 if "jasper" in name else 1)
        C = {"jasper, x ≥ 0": sfp.NonNegative(), "jasper, simplex": sfp.Simplex()}.get(name)
        penalty = sfp.L1(data.gamma_max() / 1000) if C is None else None
        return sfp.Problem(*(torch.from_numpy(part).float() for part in data), C, penalty=penalty), None
    source = {"patches": "patches", "one A a sample": "patches", "coherent": "coherent"}.get(name, "batch")
    work, draw = workloads.workload(source), Draw(1)
    count = {"patches": 2000, "coherent": 50, "complex": 50, "unscaled columns": 50}.get(name, 200) // shrink
    A, b, penalty = torch.from_numpy(work.A), torch.from_numpy(work.b[:count]), sfp.L1(float(work.weights[0]))
    match name:
        case "L1−L2":
            return sfp.Problem(A, b, penalty=sfp.L1MinusL2(penalty.weight)), None
        case "box":
            return sfp.Problem(A, b, sfp.Box(-2, 2), penalty=penalty), 1e-8
        case "complex":
            A = torch.complex(A, draw.unit_columns(*A.shape)) / 2**0.5
            x = torch.complex(*draw.normal(2, count, 500)) * (draw.uniform(count, 500) < 0.1) / 2**0.5
            return sfp.Problem(A, x @ A.T + 0.01 * draw.normal(*b.shape), penalty=penalty), 1e-8
        case "one A a sample":
            A, x = draw.normal(count, *A.shape) / 8, draw.sparse(count, 256, 8)
            return sfp.Problem(A, sfp.as_operator(A)(x) + 0.01 * draw.normal(*b.shape), penalty=penalty), 1e-8
        case "unscaled columns":
            A = A * torch.logspace(-1.5, 1.5, 500)
    return sfp.Problem(A.float(), b.float(), penalty=penalty), None


def launches_of_a_step(layer, penalty):
    from tests.device import simulated

    A, b = (part.float().to(simulated.DEVICE) for part in (Draw(0).normal(25, 50), Draw(1).normal(4, 25)))
    problem, x, _ = sfp.Problem(A, b, penalty=penalty).flattened()
    problem = problem.prepared(x)
    state = layer.init(problem, x)
    with simulated.counting() as costs:
        layer(state, problem)
    return costs.launches


def main(folder=None):
    from tests.device import simulated

    rows = []
    for name in SYNTHETIC + (REAL if folder else ()):
        problem, tol = workload(name, folder=folder)
        dtype = str(problem.dtype).removeprefix("torch.")
        with simulated.switched_on() as device:
            problem.to(device)
            with simulated.counting() as costs:
                solution = sfp.solve(problem, tol=tol)
            done = f"{int(solution.converged.sum()):,} of {solution.status.numel():,}"
        rows.append([name, dtype, done, f"{costs.launches:,}", costs.waits.total(), f"{costs.flops / 1e9:.1f}"])
    print_table(["work", "dtype", "converged", "launches", "waits", "Gflop"], rows)
    lasso, difference = sfp.L1(0.1), sfp.L1MinusL2(0.1)
    steps = {"CQ": None, "ISTA": lasso, "FISTA": lasso, "FBS": difference, "ADMM": lasso, "Newton": lasso}
    with simulated.switched_on():
        counts = [f"{name} {launches_of_a_step(getattr(sfp, name)(), penalty)}" for name, penalty in steps.items()]
    print("launches for each step:", ", ".join(counts))


if __name__ == "__main__":
    main(*sys.argv[1:])
