"""The mix of the coils whose noise is uncorrelated and of equal size, as least squares assumes."""

from typing import NamedTuple

import torch
from scipy.optimize import nnls
from torch import Tensor

from .mri_scan import Frame, MriScan

_LEAST = 1e-3  # variance of a mix, against the mean: a dead coil has none
_UNEVEN = 3  # between the most and the least noise: below it, whitening by an estimate loses as much as it gains
_SAMPLES = 10  # for each coil, without which a covariance is too rough to invert


class Whitening(NamedTuple):
    """`forward` and `inverse` are `(coils, coils)`. They keep the noise's mean variance."""

    forward: Tensor
    inverse: Tensor


def mixed(matrix: Tensor, samples: Tensor) -> Tensor:
    """For samples `(coils, ...)`."""
    return (matrix.to(samples.device) @ samples.flatten(1)).reshape(samples.shape)


def find_whitening(scan: MriScan) -> tuple[Whitening | None, list[str]]:
    """From the noise scan or, without one, from the edge of k-space. With a note on what was done."""
    frame, noise = scan.typical(), scan.noise
    if len(frame.samples) == 1:
        return None, []
    if noise is not None and noise.any() and noise.shape[1] >= _SAMPLES * len(noise):
        covariance, source = _covariance(noise), "the noise scan"
    elif (found := _correlated_edge(frame)) is not None:
        covariance, source = found, "the edge of k-space (--noise_scan)"
    else:
        return None, ["the coils' noise is taken as uncorrelated, as the edge of k-space allows (--noise_scan)"]
    forward, inverse = (_power(covariance, exponent).to(torch.complex64) for exponent in (-0.5, 0.5))
    note = f"the coils are whitened from {source}: their noise varies {torch.linalg.cond(inverse):.1f}-fold"
    return Whitening(forward, inverse), [note]


def _covariance(samples: Tensor) -> Tensor:
    samples = samples.to(torch.complex128)
    return samples @ samples.mH


def _power(covariance: Tensor, exponent: float) -> Tensor:
    """Of the covariance with a mean variance of 1."""
    values, vectors = torch.linalg.eigh(covariance)
    return (vectors * (values / values.mean()).clamp(min=_LEAST) ** exponent) @ vectors.mH


def _correlated_edge(frame: Frame) -> Tensor | None:
    """The covariance of the outer quarter of the samples, unless white noise and the signal account for it.

    The signal's own covariance is what the samples further in have beyond that.
    """
    samples = frame.samples.flatten(1)
    if frame.points is None:
        radii = torch.cartesian_prod(*[(torch.arange(n) - n // 2) / n for n in frame.samples.shape[1:]]).norm(dim=1)
    else:
        radii = frame.points.norm(dim=-1).flatten()
    measured = (samples != 0).any(0)
    samples = samples[:, measured][:, radii[measured].argsort(descending=True)]
    count, live = samples.shape[1] // 4, samples.any(1)
    if count < _SAMPLES * len(samples):
        return None
    outer, inner = _covariance(samples[:, :count]), _covariance(samples[:, 2 * count : 3 * count])
    seen, signal = (part[live][:, live] / outer.diag().real.mean() for part in (outer, inner - outer))
    whiten, white = _power(seen, -0.5), torch.eye(len(seen), dtype=seen.dtype)
    parts = torch.stack([whiten @ part @ whiten for part in (white, signal)], -1)
    shares = nnls(
        torch.view_as_real(parts).movedim(-1, 0).flatten(0, 2), torch.view_as_real(white).movedim(-1, 0).flatten()
    )[0]
    values = torch.linalg.eigvalsh(parts @ torch.from_numpy(shares).to(parts.dtype))
    is_noise = shares[1] * signal.trace().real < 0.5 * seen.trace().real
    return outer if is_noise and values[-1] > _UNEVEN**2 * values[0] else None
