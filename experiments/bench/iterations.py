"""The cost of an iteration and of a training step, beside deepinv. It needs the environment of `make interop`."""

import functools

import torch
from torch import Tensor

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv

from .workloads import best_time, workload

ITERATIONS = 50


def _kept_for_backward(forward: functools.partial) -> float:
    """The bytes that autograd holds on to."""
    storages = {}

    def note(tensor: Tensor) -> Tensor:
        storages[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        forward()
    return sum(storages.values())


def _rows(name: str, signals: int | None, shrink: int, device: str) -> list[tuple[str, str, str, str]]:
    import deepinv

    work = workload(name, shrink)
    A, b = (torch.from_numpy(array).float().to(device) for array in (work.A, work.b[:signals]))
    weight, step = float(work.weights[0]), float(torch.linalg.matrix_norm(A, 2) ** -2)
    physics = deepinv.physics.LinearPhysics(lambda x, **_: x @ A.T, lambda y, **_: y @ A)
    terms = {"data_fidelity": deepinv.optim.L2(), "prior": deepinv.optim.L1Prior()}

    def theirs() -> None:
        safe_step = float(1 / torch.linalg.eigvalsh(A @ A.T)[-1])  # faster than its own compute_norm
        deepinv.optim.FISTA(**terms, lambda_reg=weight, stepsize=safe_step, max_iter=ITERATIONS)(b, physics)

    def fista(**options: bool) -> None:
        sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(weight)), sfp.FISTA(), tol=0, max_iter=ITERATIONS, **options)

    def products() -> None:
        x = b @ A
        for _ in range(ITERATIONS):
            (x @ A.T) @ A

    def row(label: str, own: float, other: float, unit: float = 1e3) -> tuple[str, str, str, str]:
        return label, f"{unit * own:.1f}", f"{unit * other:.1f}", f"{other / own:.2f}×"

    label = f"{ITERATIONS} FISTA iterations, {name if signals is None else 'one signal'}"
    with torch.no_grad():
        rows = [row(f"{label}, against deepinv, ms", best_time(fista, 15), best_time(theirs, 15))]
        if signals is None:
            compiled = best_time(functools.partial(fista, compile=True), 9, 200)
            rows.append(row("the same compiled, against its bare products, ms", compiled, best_time(products, 9)))
    if name != "batch" or signals is not None:
        return rows

    stack = sfp.Unrolled(sfp.ISTA(), 16, learn=("step", "threshold"))
    net = sfp.nets.Recoverer(A, stack, penalty=sfp.L1(weight))
    learned = {"lambda_reg": [weight] * 16, "stepsize": [step] * 16, "trainable_params": ["lambda_reg", "stepsize"]}
    unfolded = deepinv.optim.PGD(**terms, **learned, max_iter=16, unfold=True).to(device)
    passes = functools.partial(net, b[:64]), functools.partial(unfolded, b[:64], physics)
    steps = [best_time(lambda forward=forward: forward().square().mean().backward(), 30) for forward in passes]
    rows.append(row("training step, 16 layers of ISTA, 64 signals, against deepinv, ms", *steps))
    return [*rows, row("the same, MB kept for the backward pass", *map(_kept_for_backward, passes), 1e-6)]


def compare(*, shrink: int, output: str, device: str = "cpu") -> None:
    """All in float32. Both sides' times include finding the step, and ours the final certificate too."""
    cases = (("batch", None), ("patches", None), ("batch", 1))
    rows = [row for name, signals in cases for row in _rows(name, signals, shrink, device)]
    print_table(["work", "torchsfp", "other", "lead"], rows)
    write_csv(output, rows)
