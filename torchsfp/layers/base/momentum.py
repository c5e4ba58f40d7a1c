"""Nesterov's momentum as a table, by the number of iterations since a restart.

Looking it up takes three launches on a device, where its recurrence takes eight.
"""

import functools
import itertools
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...tensors import is_readable, like

OLDEST = 1 << 14  # iterations without a restart, after which the momentum grows no more

Scalar = TypeVar("Scalar", float, Tensor)


class MomentumTable(NamedTuple):
    """(t − 1)/t⁺ at each age; the next age, without a restart and with one; and a zero to compare with."""

    momenta: Tensor
    ages: Tensor
    zero: Tensor


def next_t(t: Scalar) -> Scalar:
    """t⁺ = (1 + √(1 + 4t²))/2."""
    return (t * t + 0.25) ** 0.5 + 0.5


def momentum_table(x: Tensor) -> MomentumTable:
    older = torch.arange(1, OLDEST + 2, device=x.device).clamp(max=OLDEST)
    ages, kept = torch.stack([older, torch.ones_like(older)]), is_readable(x) and not x.is_cpu
    momenta = _momenta_on(x.device, x.real.dtype) if kept else like(torch.from_numpy(_momenta()), x)
    return MomentumTable(momenta[None], ages[None], momenta[:1])


def next_momentum(table: MomentumTable, age: Tensor, slope: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each sample's momentum, as a column, and its next age. A sample whose slope is positive restarts."""
    age = table.ages[0][0 if slope is None else torch.bucketize(slope.contiguous(), table.zero), age]
    return table.momenta[0][age.unsqueeze(-1)], age


@functools.cache
def _momenta() -> np.ndarray:
    t = np.fromiter(itertools.accumulate(range(OLDEST), lambda t, _: next_t(t), initial=1.0), float)
    return np.concatenate([[0], (t[:-1] - 1) / t[1:]])


@functools.cache
def _momenta_on(device: torch.device, dtype: torch.dtype) -> Tensor:
    """A copy from the host waits for the device, so it is made once."""
    with torch.inference_mode(False):
        return torch.from_numpy(_momenta()).to(dtype).to(device)
