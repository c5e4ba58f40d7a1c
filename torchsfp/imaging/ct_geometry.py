"""What a parallel beam's sinogram shows of its own geometry: the axis, the span of the views and the angles' unit.

Two facts give all three. A view is the mirror image of the opposite one, and the centre of mass circles the axis.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, max_pool1d

from ..tensors import ArrayLike, as_tensor, nonzero
from .sinograms import overflows

_LEAST_OVERLAP = 6  # detectors that a view must share with its opposite


@torch.no_grad()
def find_centre(sinogram: ArrayLike, angles: ArrayLike) -> float:
    """Finds the detector that lies on the axis of rotation of a parallel-beam CT scan.

    Over a full turn, opposite views are matched, so the axis may be near an edge. Otherwise it uses the fact that the
    object's centre of mass circles the axis. If the object leaves the view, the first and last views must be about 180°
    apart, and it takes the axis at which the half turn joins its mirror image most smoothly.

    Args:
        sinogram: line integrals `(..., views, detectors)`, with three views or more. Slices share one axis.
        angles: of the views in degrees, `(views,)`.

    Returns:
        The detector's position, counting from 0 and with a fraction, for `Radon`'s `centre`.

    Raises:
        ValueError: if the object leaves the view and no two views mirror each other.

    References:
        Vo et al. (2014), for the smoothest join.

    Example:
        >>> x = torch.nn.functional.pad(torch.ones(8, 6), (9, 9, 6, 10))
        >>> A = imaging.Radon((24, 24), 30, centre=20.5)
        >>> round(imaging.find_centre(A(x), A.angles), 1)
        20.5
    """
    sinogram, angles = as_tensor(sinogram, "sinogram").cpu().double(), as_tensor(angles, "angles").cpu().double()
    if sinogram.ndim < 2 or angles.shape != sinogram.shape[-2:-1] or len(angles) < 3:
        found = f"{tuple(sinogram.shape)} and {tuple(angles.shape)}"
        raise ValueError(
            f"sinogram must be (..., views, detectors), with 3 or more views and their angles; got {found}"
        )
    views = sinogram.reshape(-1, *sinogram.shape[-2:]).mean(0)
    apart, opposite = ((angles[:, None] - angles) % 360 - 180).abs().min(1)
    paired = apart <= min(2.0, 0.51 * float(angles.sort().values.diff().median())) + 1e-3
    if paired.sum() > 0.4 * len(angles) and (match := _mirror(views[paired], views[opposite[paired]], True)).is_clear:
        return match.centre
    if not any(overflows(views)):
        return float(_circle(views, angles)[0])
    nearest = apart <= apart.min() + 1e-3
    if apart.min() > 10 or not (match := _mirror(views[nearest], views[opposite[nearest]], False)).is_clear:
        raise ValueError(
            "the centre cannot be found, since the object leaves the view and no two views mirror each other: "
            "give it, with --centre on the command line"
        )
    return match.centre if apart.min() < 1e-2 else _smoothest_join(views, angles, match.centre)


def _circle(views: Tensor, angles: Tensor) -> tuple[float, float]:
    """The centre of the circle that fits the centres of mass, and the mean square by which it misses them."""
    rim, places = max(1, views.shape[1] // 50), torch.arange(views.shape[1], dtype=views.dtype, device="cpu")
    mass = views - views[:, :rim].mean(-1, keepdim=True).lerp(
        views[:, -rim:].mean(-1, keepdim=True), places / places[-1]
    )
    # Air is noisy and far from the centre, so it is left out, but the object's faint rim is kept.
    solid = max_pool1d(mass[None], 4 * rim + 1, 1, 2 * rim)[0] > 0.05 * mass.max()
    middles = (mass * solid) @ places / nonzero((mass * solid).sum(-1))
    turns = angles.deg2rad()
    circle = torch.stack([torch.ones_like(turns), turns.cos(), turns.sin()], -1)
    fit = torch.linalg.lstsq(circle, middles[:, None]).solution[:, 0]
    return float(fit[0]), float((circle @ fit - middles).square().mean())


def _smoothest_join(views: Tensor, angles: Tensor, near: float) -> float:
    """The axis, close to `near`, at which half a turn and its mirror image join most smoothly (Vo et al., 2014).

    A break at the joins puts energy where no object could: at harmonics of the turn above radius × frequency. The
    part of it that depends on the axis is a Fourier series, so one transform tries every place.
    """
    angles, order = angles.sort()
    step = float(angles.diff().median())
    count = round(180 / step) if step > 0 else 0
    if not 16 <= count <= len(angles) or (angles[:count].diff() - step).abs().max() > 0.1 * step:
        return near
    slopes = views[order[:count]].diff(dim=1)  # which can fade at the ends, even if the object leaves the view
    detectors, fine = slopes.shape[1], 16
    places = torch.arange(detectors, dtype=views.dtype, device="cpu") + 0.5
    reach = min(near, detectors - near)
    fade = ((reach - (places - near).abs()) / (0.3 * reach)).clamp(0, 1).mul(math.pi / 2).sin().square()
    spectrum = torch.fft.fft(torch.fft.rfft(slopes * fade, 2 * detectors), 2 * count, 0)
    harmonics = torch.fft.fftfreq(2 * count, 1 / (2 * count), dtype=views.dtype, device="cpu").round()[:, None]
    frequencies = torch.arange(detectors + 1, dtype=views.dtype, device="cpu") * math.pi / detectors
    beyond = (harmonics.abs() > 0.55 * detectors * frequencies + 2) * (frequencies > 0) / nonzero(frequencies) ** 2
    products = (spectrum * spectrum.flip(0).roll(1, 0) * (1 - 2 * (harmonics % 2)) * beyond).sum(0)
    energy = -torch.fft.irfft(products, 2 * detectors * fine)
    centre = int(energy.argmin()) / fine / 2 + 0.5
    # The views that were matched are a step apart, in which the object's rim moves this far.
    return centre if abs(centre - near) <= math.radians(step) * detectors / 2 else near


class _Match(NamedTuple):
    centre: float
    mismatch: float  # a mean square
    is_clear: bool


def _mirror(one: Tensor, other: Tensor, anywhere: bool) -> _Match:
    """The axis about which the views `one` best mirror `other`: in the middle half of the detector, or anywhere."""
    count = one.shape[1]

    def convolved(u: Tensor, v: Tensor) -> Tensor:
        """Entry t sums the pairs of detectors j and t − j, over the views."""
        return torch.fft.irfft((torch.fft.rfft(u, 2 * count) * torch.fft.rfft(v, 2 * count)).mean(0))[:-1]

    ones = torch.ones_like(one[:1])
    overlap = convolved(ones, ones).round()
    means = [convolved(part, ones) / overlap for part in (one, other)]
    variance = convolved(one.square() + other.square(), ones) / overlap - means[0].square() - means[1].square()
    mismatch = (variance - 2 * (convolved(one, other) / overlap - means[0] * means[1])).clamp(min=0)
    # Air matches air anywhere, so the mismatch is set against what there is to match.
    score = (mismatch + 1e-5 * variance.max()) / nonzero(variance.clamp(min=0) + 1e-5 * variance.max())
    allowed = overlap >= (min(_LEAST_OVERLAP, count) if anywhere else count / 2)
    best = min(max(int(torch.where(allowed, score, math.inf).argmin()), 1), len(score) - 2)
    before, at, after = mismatch[best - 1 : best + 2].tolist()
    shift = min(max((before - after) / (2 * (before - 2 * at + after) or 1), -1), 1)
    is_clear = bool(score[best] < 0.3 and score[best] <= score[best - 1 : best + 2].min())
    return _Match((best + shift) / 2, max(0.0, at - (before - after) * shift / 4), is_clear)


def angle_unit(sinogram: Tensor, angles: Tensor) -> str | None:
    """ "radians" or "degrees", or None if the data do not tell."""
    extent = float(angles.max() - angles.min())
    if extent <= 2.02 * math.pi:  # no scan spans so few degrees
        return "radians"
    as_degrees, as_radians = (_circle(sinogram.double(), part)[1] for part in (angles, angles.rad2deg()))
    if len(angles) > 6 and 10 * as_radians < as_degrees and as_degrees > 0.01:
        return "radians"
    return "degrees" if extent >= 45 or 10 * as_degrees < as_radians else None


def _smoothed(sinogram: Tensor) -> Tensor:
    """Along the detectors, so that noise and the sampling of edges count for little."""
    reach = max(1, sinogram.shape[-1] // 100)
    return avg_pool1d(sinogram.double(), 2 * reach + 1, 1, reach, count_include_pad=False)


def find_span(sinogram: Tensor) -> float | None:
    """180 or 360, for evenly spaced views. None if they fit neither, or both."""
    views, count = _smoothed(sinogram), len(sinogram)
    spread = 2 * float(views.var(0).mean())  # between two views taken at random
    steps = views.diff(dim=0).square().mean(-1)
    if spread <= 1.3 * float(steps.median()) and spread < 0.01 * float(views.var()):
        return 180.0  # the object is round and on the axis, so any span gives the same picture
    if count < 6:
        return None
    step, half = float(steps[[0, 1, -2, -1]].max()), count // 2
    slack = 4 * step + 0.1 * spread
    # With an odd count, the opposite view is that one if the last view repeats the first, and else half a step on.
    opposites = [views[half : 2 * half], (views[half:-1] + views[half + 1 :])[: count - half - 1] / 2]
    full = min(
        (_mirror(views[: len(part)], part, True) for part in opposites[: 1 + count % 2]), key=lambda m: m.mismatch
    )
    noise = min(float(views.diff(n=2, dim=0).square().mean()) / 3, float(steps.median()))
    is_full = full.is_clear and full.mismatch <= min(1.5 * noise, 0.3 * spread) + 0.05 * spread
    if is_full and float((views[0] - views[-1]).square().mean()) <= slack:
        # Then half a turn of an object with four-fold symmetry would look the same, if each view is symmetric.
        return None if float((views[:half] - views[half : 2 * half]).square().mean()) <= 0.02 * spread else 360.0
    # In a scan of a little more than half a turn, an earlier view mirrors the first far better than the last does.
    earlier = range(count - 3, count * 3 // 4, -max(1, count // 100))
    last, *others = (_mirror(views[:1], views[place : place + 1], False).mismatch for place in (count - 1, *earlier))
    return 180.0 if last <= min(6 * step + 0.04 * spread, 3 * min(others, default=last) + 2 * step) else None


def repeats_first_view(sinogram: Tensor, centre: float | None) -> bool | None:
    """Whether the last view is the first again, mirrored about `centre` if that is given. None if noise hides it.

    The step from the last view on to the first is set against a longer step across the same seam.
    """
    views, reach = _smoothed(sinogram), max(1, len(sinogram) // 100)
    start, end = views[[0, reach]], views[[-1, -1 - reach]]
    if centre is not None:
        places = 2 * centre - torch.arange(views.shape[1], dtype=views.dtype, device="cpu")
        seen = (places >= 0) & (places < views.shape[1] - 1)
        left = places[seen].long()
        start, end = start[:, left].lerp(start[:, left + 1], places[seen].frac()), end[:, seen]
    short, long = start - end
    share = float(short @ long / nonzero(long @ long))
    independent = len(long) / (2 * max(1, sinogram.shape[-1] // 100) + 1)
    doubt = float((short - share * long).norm() / nonzero(long.norm())) / max(independent, 1) ** 0.5
    one_step = 1 / (1 + 2 * reach)
    return None if abs(share - one_step / 2) <= 2 * doubt or not long.any() else share < one_step / 2
