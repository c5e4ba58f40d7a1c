"""From one slice's readings to its picture, and how well that explains them."""

from collections.abc import Callable
from typing import Literal

from torch import Tensor

from ..tensors import nonzero
from .centred import cropped
from .counts import Readings
from .ct_problem import Scanner
from .hardening import linearised
from .reconstruction import solve_with_prior
from .residuals import Misfit, misfit
from .surround import coarse_trial, without_surround


def ct_picture(
    scanner: Scanner,
    readings: Readings,
    *,
    method: Literal["prior", "fbp"] = "prior",
    noise: float | None = None,
    callback: Callable[[float], object] | None = None,
) -> tuple[Tensor, Misfit]:
    """The attenuation for each unit of length. The options are those of the command."""
    A, b = scanner.A, linearised(readings.values, scanner.hardening).to(scanner.A.angles.device)
    circle = A.field_of_view()
    if scanner.truncated:
        b = without_surround(A, b, circle if method == "fbp" else None)
    if scanner.rings is not None:
        b = scanner.rings.removed(b)
    if method == "fbp":
        x = A.filtered_back_projection(b)
        found = misfit(A, b, x * circle, noise=noise)
        if found.is_poor:  # too few views for this method, or a wrong geometry: the prior tells which
            found = found._replace(excess=coarse_trial(A, b)[1].excess)
    else:
        if readings.weights is not None:
            gains = _gains(readings.values, readings.weights).to(b.device)
            A, b = A.replace(gains=gains.flatten()), b * gains
        x = solve_with_prior(A, b, noise=noise, callback=callback)
        found = misfit(A, b, x, noise=noise)
    return cropped(x * circle if scanner.truncated else x, (scanner.size,) * 2) / scanner.pixel, found


def _gains(values: Tensor, weights: Tensor) -> Tensor:
    """The factors that give each ray the same noise: 1 for a typical ray through the object."""
    inside = values.abs() >= 0.3 * values.abs().mean()
    gains = (weights / nonzero(weights[inside].median())).sqrt()
    # Over a wider range, the few steps of each stage would leave the densest parts unconverged.
    return gains.maximum(gains.square().mean().sqrt() / 4)
