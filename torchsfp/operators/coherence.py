"""How near to parallel a matrix's columns are, against those of a Gaussian matrix of its shape."""

import math

import torch
from torch import Tensor

from ..tensors import has_values, nonzero
from .dense import Dense

_COLUMNS_TRIED, _TYPICAL_COLUMNS_TRIED = 512, 32


def nearest_cosines(A: Dense, norms: Tensor, stride: int) -> Tensor:
    """For every `stride`-th column of the first sample's matrix, |cos| of the angle to the nearest other column."""
    units = (A.matrix / nonzero(norms).unsqueeze(-2)).reshape(-1, *A.shape)[0]
    return (units[:, ::stride].mH @ units).abs().topk(2).values[:, 1]  # the largest is a column's with itself


@torch.no_grad()
def is_random_like(A: Dense) -> bool:
    """Whether the columns are about as even in length, and as far from parallel, as a Gaussian matrix's."""
    (m, n), norms = A.shape, A.column_norms(A.matrix)
    if not has_values(norms) or n == 1:
        return True
    cosines = nearest_cosines(A, norms, -(-n // _COLUMNS_TRIED))
    gaussian = (len(cosines) * n) ** (-2 / m)  # about the least 1 − cos² among so many random pairs
    return bool(norms.max() < 5 * norms.min()) and 1 - float(cosines.max()) ** 2 > 0.6 * gaussian


def is_mostly_incoherent(A: Dense, norms: Tensor) -> bool:
    """Whether the median column is as far from the others as a random one, whatever their lengths.

    `is_random_like` judges the worst pair, since one pair can make a network diverge. L1 still finds the support
    beside such a pair, so whether it is worth trying depends on the median.
    """
    m, n = A.shape
    cosine = nearest_cosines(A, norms, max(1, n // _TYPICAL_COLUMNS_TRIED)).median()
    return bool(cosine.square() * m < 2.5 * math.log(n))
