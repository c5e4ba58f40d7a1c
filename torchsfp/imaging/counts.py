"""From a CT scanner's counts to line integrals, and the weight that each deserves."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..portable import median
from ..tensors import ArrayLike, as_tensor, like, nonzero
from .denoisers import blurred
from .sinograms import running_median

_DARKEST = 1e-5  # of the open beam
_SQUARED_MEDIAN = 0.455  # of a standard normal variable


class Readings(NamedTuple):
    """Line integrals `(..., views, detectors)`, their inverse variances up to a factor, and which failed.

    A failed reading is interpolated, and keeps its weight: a whole detector with none would leave a ring undetermined.
    """

    values: Tensor
    weights: Tensor | None = None
    failed: Tensor | None = None


def line_integrals(counts: ArrayLike, flat: ArrayLike, dark: ArrayLike = 0.0) -> Tensor:
    """Turns a CT detector's raw counts into the line integrals that `Radon` models.

        p = −log((counts − dark)/(flat − dark))

    A dead detector, whose flat is not above its dark, takes its value from the nearest live ones in its row. So does a
    reading of zero among bright ones. A zero among dim ones is a starved ray, and counts as half a photon. Where the
    counts are whole photons, half a count is added to each, which takes out the bias of the logarithm.

    Args:
        counts: `(views, ..., detectors)`.
        flat: the counts with the beam on and no object. A number, one frame `(..., detectors)`, or several frames along
            a first axis, which are averaged.
        dark: the counts with the beam off, in any of the same forms.

    Returns:
        The line integrals, in the shape of `counts`.

    Example:
        >>> p = imaging.line_integrals(torch.full((3, 4), 600.0), flat=1100.0, dark=100.0)
        >>> round(float(p[0, 0]), 3)  # half of the beam gets through, so p = log 2
        0.693
    """
    counts = as_tensor(counts, "counts")
    frames = []
    for name, field in (("flat", flat), ("dark", dark)):
        field = like(as_tensor(field, name), counts)
        field = field.mean(0) if field.ndim == counts.ndim else field
        if field.ndim and field.shape != counts.shape[1:]:
            raise ValueError(f"{name} must hold frames of shape {tuple(counts.shape[1:])}, got {tuple(field.shape)}")
        frames.append(field.expand(counts.shape[1:]).unsqueeze(-2))
    return from_counts(counts.movedim(0, -2), *frames).values.movedim(-2, 0)


def from_counts(counts: Tensor, flat: Tensor, dark: Tensor) -> Readings:
    """For counts `(..., views, detectors)`, and fields that broadcast against them."""
    beam, signal = (flat - dark).expand_as(counts), counts - dark
    live = (beam > 0) & signal.isfinite()
    if not (beam > 0).any(-1).all():
        raise ValueError("flat must be brighter than dark, but in a whole row it is not")
    beam, signal = torch.where(live, beam, 1), torch.where(live, signal, 0)
    share, positive = signal / beam, signal > 0
    gain = _gain(filled(share, live) * beam, beam)
    # A reading that should be 16 photons or more is never zero by chance.
    failed = ~live | (
        ~positive & (filled(share, positive).detach() * beam > 16 * gain) & ~_is_shadowed(share, positive)
    )
    expected = blurred(filled(share, ~failed).detach().clamp(min=0), 3) * beam
    # For whole photons, half a count takes out the bias of the logarithm.
    whole = (signal == signal.round()).flatten(-2).all(-1)[..., None, None] & (gain > 0.5) & (gain < 2)
    floor = torch.where(positive, (expected / 4).minimum(gain / 2), gain / 2).maximum(_DARKEST * beam)
    values = -((signal + 0.5 * whole).maximum(floor) / beam).log()
    return Readings(filled(values, ~failed), expected.maximum(floor).detach(), failed)


def _is_shadowed(share: Tensor, positive: Tensor) -> Tensor:
    """Whether the nearest reading on either side is under a tenth of the beam, as at the edge of metal."""
    left, right = _nearest(positive)
    return (share.gather(-1, left).maximum(share.gather(-1, right)) < 0.1) & (right - left > 4)


@torch.no_grad()
def _gain(signal: Tensor, beam: Tensor) -> Tensor:
    """The counts for each photon: the variance of the finest detail, over the mean. `(..., 1, 1)`."""
    if min(signal.shape[-2:]) < 3:
        return signal.new_zeros(*signal.shape[:-2], 1, 1)
    inner = (..., slice(1, -1), slice(1, -1))
    detail = (signal / beam).diff(n=2, dim=-1).diff(n=2, dim=-2) * beam[inner] / 6
    ratios = detail.square() / nonzero(blurred(signal, 3)[inner].clamp(min=0))
    return median(ratios.flatten(-2))[..., None, None] / _SQUARED_MEDIAN


def _nearest(valid: Tensor) -> tuple[Tensor, Tensor]:
    """For each detector, the nearest valid one on its left and on its right; past the last of them, that one twice."""
    places, count = torch.arange(valid.shape[-1], device=valid.device), valid.shape[-1]
    left = torch.where(valid, places, -1).cummax(-1).values
    right = torch.where(valid, places, count).flip(-1).cummin(-1).values.flip(-1)
    left, right = torch.where(left < 0, right, left), torch.where(right == count, left, right)
    return left.clamp(0, count - 1), right.clamp(0, count - 1)


def filled(values: Tensor, valid: Tensor) -> Tensor:
    """With what is not valid interpolated along the detectors. A view with nothing valid takes its neighbours'."""
    values, seen = torch.where(valid, values, 0), valid.any(-1, keepdim=True).expand_as(valid)
    return _interpolated(_interpolated(values, valid).mT, seen.mT).mT


def _interpolated(values: Tensor, valid: Tensor) -> Tensor:
    left, right = _nearest(valid)
    share = (torch.arange(valid.shape[-1], device=valid.device) - left) * (right > left) / nonzero(right - left)
    return values.gather(-1, left).lerp(values.gather(-1, right), share.to(values.dtype))


def faulty_detectors(values: Tensor) -> Tensor:
    """In one sinogram, those that stand out from their neighbours in many views, far more than the others do."""
    # The object's own fine detail moves, so it is in few views of any one detector.
    apart = values - running_median(values, 2)
    score = apart.abs().kthvalue(max(1, round(0.8 * len(values))), 0).values
    usual = running_median(score[None], 7)[0].maximum(score.median())
    stands_out = (score > 5 * usual) & (score > 0.01 * (values.max() - values.min()))
    return stands_out & ~_has_mirror_image(apart.mean(0), values.mean(0))


def _has_mirror_image(offsets: Tensor, profile: Tensor) -> Tensor:
    """The wall of a pipe on the axis stands still too, but shows alike on both sides of the centre of mass."""
    places, mass = torch.arange(len(profile), device=profile.device), (profile - profile.median() / 4).relu()
    mirrored = (2 * (mass * places).sum() / nonzero(mass.sum()) - places).round().long()
    near = (mirrored[:, None] + torch.arange(-2, 3, device=profile.device)).clamp(0, len(profile) - 1)
    shares = offsets[near] / nonzero(offsets)[:, None]
    return ((shares > 0.3) & (shares < 3) & ((near - places[:, None]).abs() > 2)).any(-1)
