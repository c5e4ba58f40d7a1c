"""Beam hardening and scatter, which make the densest rays read too low."""

from torch import Tensor

from .radon import Radon
from .surround import coarse_trial

_CLEAR = 0.01  # of the signal: less of a residual than this tells nothing of its cause
_RISES = (0.125, 0.25, 0.5, 1.0)  # of the densest ray


def find_hardening(A: Radon, sinogram: Tensor) -> float:
    """The c for which the views of p + c·p³ agree best with one another, or 0 unless that halves their misfit."""
    before, top = float(coarse_trial(A, sinogram)[1].excess), float(sinogram.max())
    best, least = 0.0, before
    for rise in _RISES if before > _CLEAR and top > 0 else ():
        found = coarse_trial(A, linearised(sinogram, rise / top**2))[1]
        if found.excess >= least:
            break
        best, least = rise / top**2, float(found.excess)
    return best if least < before / 2 else 0.0


def linearised(values: Tensor, factor: float) -> Tensor:
    return values + factor * values.clamp(min=0) ** 3
