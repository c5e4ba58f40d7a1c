"""When a sample is finished, and why."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...problem import Certificate
from ...tensors import length, precision
from ..solution import Status

RUNNING = -1
_PATIENCE = 6  # checks without progress before a motionless sample counts as stalled
_BLOW_UP = 1e5


def next_check(done: int) -> int:
    """Checks thin out as a run grows, costing a few percent in all. They depend on nothing but the count."""
    return done + min(max(10, done // 8), 100)


class Progress(NamedTuple):
    """What earlier checks saw of each sample."""

    position: Tensor
    best: Tensor
    idle: Tensor
    early_residual: Tensor

    @classmethod
    def begin(cls, position: Tensor) -> "Progress":
        zero = torch.zeros_like(position[:, 0].real)
        return cls(position, zero + math.inf, zero, zero)


def shows_infeasible(certificate: Certificate, tol: float) -> Tensor:
    """A loose tol must not turn a slow approach into a proof that the sets are apart."""
    return certificate.obstruction <= min(tol, precision(certificate.obstruction) ** 0.5)


def judge(
    certificate: Certificate, position: Tensor, past: Progress, done: int, tol: float, may_stall: bool
) -> tuple[Tensor, Progress]:
    """Each sample's status, or RUNNING."""
    optimality, eps = certificate.optimality, precision(position)
    error = optimality.minimum(certificate.obstruction)
    motionless = length(position - past.position) <= 200 * eps * length(position)
    idle = torch.where(motionless & ~(error < 0.99 * past.best), past.idle + 1, 0)
    early = past.early_residual.maximum(certificate.residual) if done <= next_check(0) else past.early_residual

    status = torch.full_like(optimality, RUNNING, dtype=torch.int64)
    if may_stall:
        status.masked_fill_(idle >= _PATIENCE, Status.STALLED)
    status.masked_fill_(shows_infeasible(certificate, tol), Status.INFEASIBLE)
    status.masked_fill_(optimality <= tol, Status.CONVERGED)
    finite = (certificate.objective + certificate.residual).isfinite()
    blown_up = (certificate.residual > _BLOW_UP * early) & (early > 0) & (status == RUNNING) & ~(error < past.best)
    status.masked_fill_(~finite | blown_up, Status.DIVERGED)
    return status, Progress(position, error.fmin(past.best), idle, early)
