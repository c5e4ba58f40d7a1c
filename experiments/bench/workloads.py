"""The lasso problems that are timed, and a measure of accuracy that shares no code with any solver."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..common import Draw, timed


class Workload(NamedTuple):
    """Several weights make a path. Peers that take one signal at a time are timed on `sample` of them."""

    A: Any
    b: np.ndarray
    weights: np.ndarray
    sample: int = 1


def gaussian(m: int, n: int, signals: int, density: float, weight: float, sample: int = 1) -> Workload:
    draw = Draw(0)
    A, x = draw.unit_columns(m, n), draw.normal(signals, n) * (draw.uniform(signals, n) < density)
    return Workload(
        A.numpy(), (x @ A.T + 0.01 * draw.normal(signals, m)).numpy(), np.array([weight]), min(sample, signals)
    )


def workload(name: str, shrink: int = 1) -> Workload:
    """`shrink` divides the largest sizes, for a quick run."""
    draw = Draw(0)
    match name:
        case "batch":
            return gaussian(250, 500, 1000 // shrink, 0.1, 0.02, 20)
        case "patches":
            return gaussian(64, 256, 20_000 // shrink, 0.03, 0.05, 100)
        case "single":
            return gaussian(1000 // shrink, 5000 // shrink, 1, 0.02, 0.05)
        case "path":
            single = workload("single", shrink)
            return single._replace(weights=np.abs(single.b @ single.A).max() * np.geomspace(1, 0.01, 50))
        case "coherent":
            A = draw.cosines(100, 1500, 10)
            A /= A.norm(dim=0)
            b = draw.sparse(200 // shrink, 1500, 10, 20) @ A.T
            return Workload(A.numpy(), (b + 0.01 * draw.normal(*b.shape)).numpy(), np.array([0.02]), 3)
        case "sparse":
            m, n, rng = 20_000 // shrink, 100_000 // shrink, np.random.default_rng(0)
            entries = rng.standard_normal((n, 20))
            entries /= np.linalg.norm(entries, axis=1, keepdims=True)
            places = rng.integers(m, size=20 * n, dtype=np.int32), np.arange(n, dtype=np.int32).repeat(20)
            A = scipy.sparse.csc_matrix((entries.ravel(), places), (m, n))
            b = A @ (rng.standard_normal(n) * (rng.random(n) < 0.01)) + 0.01 * rng.standard_normal(m)
            return Workload(A, b[None], np.array([0.05]))
    raise ValueError(f"there is no workload {name!r}")


def worst_gap(work: Workload, x: np.ndarray) -> float:
    """The largest duality gap over the objective. x has a row for each signal, or for each weight."""
    weight, residual = work.weights[:, None], work.b - (work.A @ x.T).T
    primal = (residual**2).sum(1) / 2 + (weight * np.abs(x)).sum(1)
    dual = residual / np.maximum(1, np.abs(work.A.T @ residual.T).T.max(1, keepdims=True) / weight)
    return float((1 - ((dual * work.b).sum(1) - (dual**2).sum(1) / 2) / primal).max())


def best_time(function: Callable[[], Any], repeats: int = 5, budget: float = 3.0) -> float:
    """The least of several runs after a warm-up, and of fewer where they are slow."""
    times = [timed(function)[1]]
    while len(times) < 2 or (len(times) <= repeats and sum(times) < budget):
        times.append(timed(function)[1])
    return min(times[1:])
