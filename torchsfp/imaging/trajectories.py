"""The unit of a trajectory, and the size of picture that it supports."""

import math

import numpy as np
from torch import Tensor


def trajectory_scale(points: Tensor, size: int | None) -> tuple[float, tuple[int, ...], str]:
    """The divisor that gives cycles for each pixel, the picture's shape, and a note on both."""
    reach = float(points.abs().max())
    if not 0 < reach < math.inf:
        raise ValueError("the trajectory must be finite, and not all zero")
    if reach > 4:  # as BART and SigPy have them
        size = size or 2 * math.ceil(reach)
        divisor, unit = max(size, 2 * reach), "cycles for the field of view"
    elif reach > 1.01:
        divisor, unit = max(2 * math.pi, 2 * reach), "radians for each pixel"
    else:
        divisor, unit = (2.0, "half cycles for each pixel") if reach > 0.501 else (1.0, "cycles for each pixel")
    size = size or _alias_free_size(points / divisor)
    note = f"the trajectory reaches {reach:.3g}, so it is in {unit}; the picture is {size} across (--size)"
    return divisor, (size,) * points.shape[-1], note


def planar(points: Tensor) -> Tensor:
    """Without a third coordinate that is zero throughout."""
    return points[..., :2] if points.shape[-1] == 3 and not points[..., 2].any() else points


def _alias_free_size(points: Tensor) -> int:
    """The side of the image that the trajectory samples fully near the centre of k-space."""
    from scipy.spatial import KDTree

    dims = points.shape[-1]
    probes = np.random.default_rng(0).uniform(-0.05, 0.05, (4000, dims))
    gap = 2 * np.quantile(KDTree(points.reshape(-1, dims).numpy()).query(probes)[0], 0.99)
    return int(np.clip(8 * math.ceil(1 / gap / 8), 32, 1024 if dims == 2 else 256))
