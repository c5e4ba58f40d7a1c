"""Tomography, with a parallel or a fan beam."""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..devices import built_on_host
from ..operators import Operator
from ..operators.base import flatten
from ..operators.circulant import laplacian
from ..operators.lanczos import MARGIN
from ..tensors import ArrayLike, as_count, as_tensor, like, nonzero, norm, widest
from .base import ImageOperator, image_shape, on_parts
from .rays import Rays

_SAMPLES = 1 << 20  # pixels times views, that filtered back-projection holds at once


class Radon(ImageOperator):
    """A CT scanner with a parallel or a fan beam, which sums an image along each ray.

        b[view, detector] = ∫ x along that ray

    The integrals are taken by Joseph's method, and lengths are in pixels. At 0° the rays run along the columns, from a
    source below the image, and the detectors count from the left. The scanner turns anticlockwise. That is ASTRA's
    geometry.

    Args:
        shape: of one sample, `(height, width)` or `(channels, height, width)`.
        angles: in degrees, `(views,)`, or a number of views to spread evenly over 180°, or over 360° for a fan. They
            get no gradient.
        detectors: how many. By default they cover the image's diagonal.
        spacing: the distance between detectors.
        centre: the detector, counting from 0, whose ray meets the axis of rotation. By default the middle.
        fan: two distances, from the axis to the source and from the axis to a flat detector. None is a parallel beam.
        convention: "centred", or "skimage" to match the transpose of scikit-image's `radon`. Its axis lies at pixel
            (height // 2, width // 2) and detector `detectors // 2`, and by default it has a detector for each column.

    Returns:
        Called on images `(..., height, width)`, it gives sinograms `(..., views, detectors)`.

    Example:
        >>> A = imaging.Radon((2, 2), [0.0], detectors=2)
        >>> A(torch.tensor([[1.0, 2.0], [3.0, 4.0]])).tolist()  # the sums of the columns
        [[4.0, 6.0]]
    """

    angles: Tensor
    order: Tensor
    places: Tensor
    lengths: Tensor
    gains: Tensor | None  # a factor on each ray, in a solver's private copy

    @built_on_host
    def __init__(
        self,
        shape: Sequence[int],
        angles: ArrayLike = 30,
        *,
        detectors: int | None = None,
        spacing: float = 1.0,
        centre: float | None = None,
        fan: Sequence[float] | None = None,
        convention: Literal["centred", "skimage"] = "centred",
    ) -> None:
        if isinstance(angles, int):
            turn = 180 if fan is None else 360
            angles = torch.arange(as_count(angles, "angles", 1), dtype=torch.float64) * turn / angles
        angles = as_tensor(angles, "angles")
        if angles.ndim != 1 or not len(angles) or not angles.isfinite().all():
            raise ValueError(f"angles must be a number of views or a list of finite degrees, got {angles}")
        if angles.requires_grad:
            raise ValueError("Radon has no gradient for its angles, but they require one: pass angles.detach()")
        if convention not in ("centred", "skimage"):
            raise ValueError(f"convention must be 'centred' or 'skimage', got {convention!r}")
        if not 0 < spacing < math.inf or (centre is not None and not math.isfinite(centre)):
            raise ValueError(f"spacing must be positive and centre finite, got {spacing} and {centre}")
        height, width = image_shape(shape)[-2:]
        reach = radius = math.hypot(height, width) / 2
        if fan is not None:
            if len(fan) != 2 or not (radius < fan[0] < math.inf and 0 <= fan[1] < math.inf):
                raise ValueError(f"fan must be two distances, with the source over {radius:.1f} away; got {fan}")
            reach = sum(fan) * math.tan(math.asin(radius / fan[0]))
        self.spacing, self.convention = float(spacing), convention
        self.fan = None if fan is None else (float(fan[0]), float(fan[1]))
        if detectors is None:
            detectors = width if convention == "skimage" else 2 * math.ceil(reach / spacing) + 3
        self.detectors = as_count(detectors, "detectors", 1)
        self.centre = self._middle(self.detectors) if centre is None else float(centre)
        super().__init__(shape, (len(angles), self.detectors))
        self.register_buffer("angles", angles)
        self.register_data("gains", None, dims=1)
        self.refresh()

    def _middle(self, size: int) -> float:
        return size // 2 if self.convention == "skimage" else (size - 1) / 2

    @property
    def pitch(self) -> float:
        """The distance between neighbouring rays at the axis."""
        return self.spacing if self.fan is None else self.spacing * self.fan[0] / sum(self.fan)

    @torch.no_grad()
    def refresh(self) -> None:
        self.degrees = self.angles.tolist()
        with torch.device("cpu"):
            turns = torch.tensor(self.degrees, dtype=torch.float64).deg2rad()[:, None]
            offsets = (torch.arange(self.detectors, dtype=torch.float64) - self.centre) * self.pitch
        # Each ray is the line x·cos − y·sin = distance, with x to the right of the axis and y below it.
        lean = torch.zeros_like(offsets) if self.fan is None else (offsets / self.fan[0]).atan()
        cos, sin = (turns - lean).cos().flatten(), (turns - lean).sin().flatten()
        distances, steep = (offsets * lean.cos()).repeat(len(turns)), cos.abs() >= sin.abs()
        height, width = self.input_shape[-2:]

        def rays(shape: tuple[int, int], chosen: Tensor, across: Tensor, along: Tensor) -> Rays:
            slopes = along[chosen] / across[chosen]
            starts = distances[chosen] / across[chosen] - slopes * self._middle(shape[0]) + self._middle(shape[1])
            return Rays(shape, starts, slopes)

        self.steep, self.level = rays((height, width), steep, cos, sin), rays((width, height), ~steep, -sin, -cos)
        order = (~steep).to(torch.uint8).argsort(stable=True)
        tables = {"order": order, "places": order.argsort(), "lengths": 1 / cos.abs().maximum(sin.abs())}
        for name, table in tables.items():
            self.register_buffer(name, table, persistent=False)
        if not self.angles.is_cpu:
            self.to(self.angles.device)

    def measure(self, images: Tensor) -> Tensor:
        return self._gained(on_parts(self._integrate, images))

    def _gained(self, sinogram: Tensor) -> Tensor:
        if self.gains is None:
            return sinogram
        return sinogram * like(self.gains, sinogram).unflatten(-1, self.output_shape)

    def _integrate(self, images: Tensor) -> Tensor:
        planes = images.reshape(-1, *images.shape[-2:])
        sums = torch.cat([self.steep.integrate(planes), self.level.integrate(planes.mT)], -1)
        sinogram = sums.index_select(-1, self.places.to(sums.device)) * like(self.lengths, sums)
        return sinogram.reshape(*images.shape[:-2], -1, self.detectors)

    def back_project(self, measurements: Tensor) -> Tensor:
        return on_parts(self._smear, self._gained(measurements))

    def _smear(self, sinogram: Tensor) -> Tensor:
        sums = sinogram.reshape(-1, len(self.order)) * like(self.lengths, sinogram)
        sums, count = sums.index_select(-1, self.order.to(sums.device)), len(self.steep.starts)
        planes = self.steep.smear(sums[:, :count]) + self.level.smear(sums[:, count:]).mT
        return planes.reshape(*sinogram.shape[:-2], *planes.shape[-2:])

    @torch.no_grad()
    def estimate_norm(self, like: Tensor) -> Tensor:
        # No entry is negative, so for any positive v the largest of AᵀAv/v is a bound (Collatz and Wielandt).
        v = like.real.new_ones(*self.batch_shape, self.shape[1])
        for _ in range(3):
            image = self.rmatvec(self.matvec(v))
            bound, estimate, v = (image / nonzero(v)).amax(-1), norm(image) / norm(v), image / nonzero(norm(image))
        return bound.maximum(MARGIN * estimate[..., 0]).sqrt()

    def _shares(self) -> Tensor:
        """The angle, in radians, that each view stands for. Views that see the same lines share theirs."""
        turn = 180.0 if self.fan is None else 360.0
        angles, order = (torch.tensor(self.degrees, dtype=torch.float64, device="cpu") % turn).sort(stable=True)
        gaps = angles.diff(append=angles[:1] + turn)
        usual = gaps[gaps > 0.01 * turn / len(gaps)].median()
        gaps = torch.where(gaps > 5 * usual, usual, gaps)  # a missing wedge stays missing
        shares = ((gaps + gaps.roll(1)) / 2).deg2rad()[order.argsort()]
        return shares * min(1.0, math.pi / float(shares.sum()))

    @property
    def coverage(self) -> float:
        """The share of a half turn that the views span."""
        return float(self._shares().sum()) / math.pi

    def field_of_view(self) -> Tensor:
        """Marks the pixels within the circle that the detector's longer side covers.

        Returns:
            A boolean mask `(height, width)`.
        """
        reach = (max(self.centre, self.detectors - 1 - self.centre) + 1) * self.pitch
        radius = reach if self.fan is None else reach / math.hypot(1, reach / self.fan[0])
        y, x = (torch.arange(size, device=self.angles.device) - self._middle(size) for size in self.input_shape[-2:])
        return x.square() + y[:, None].square() <= radius**2

    def envelope(self, like: Tensor) -> Tensor:
        # Views overlap at low frequencies. At high ones each stands alone, with the length of its rays.
        frequencies = laplacian(self.input_shape[-2:], like).sqrt() / (2 * math.pi)
        side, views = max(self.input_shape[-2:]), len(self.degrees)
        gains = (views / (math.pi * self.coverage) / frequencies).clamp(side, side * views) / self.pitch
        return gains.reshape(*[1] * (len(self.input_shape) - 1), *gains.shape)

    def filtered_back_projection(self, sinogram: ArrayLike) -> Tensor:
        """Inverts the scan in the classical way, with the ramp filter and no prior.

        It needs 180° of a parallel beam or 360° of a fan, in steps that may be uneven. Over 360°, the axis may be near
        an edge of the detector.

        Args:
            sinogram: line integrals `(..., views, detectors)`.

        Returns:
            The images, `(..., height, width)`.
        """
        sinogram = flatten(as_tensor(sinogram, "sinogram"), self.output_shape, "sinogram")
        return on_parts(self._invert, sinogram.unflatten(-1, self.output_shape))

    def _redundancy(self) -> Tensor:
        """For a full turn about an axis near an edge: a ray that has no opposite counts twice, with a smooth blend."""
        offsets = torch.arange(self.detectors, dtype=torch.float64, device="cpu") - self.centre
        short, long = sorted((self.centre, self.detectors - 1 - self.centre))
        turned = torch.tensor(self.degrees, dtype=torch.float64, device="cpu").remainder(360).sort().values
        if long - short < 0.1 * self.detectors or short <= 0 or turned.diff(append=turned[:1] + 360).max() > 30:
            return torch.ones_like(offsets)
        blend = ((offsets.abs() - short) / min(short, long - short) + 1).clamp(0, 1)
        return 1 + (blend * math.pi / 2).sin().square() * offsets.sign() * (1 if self.centre == short else -1)

    def _invert(self, sinogram: Tensor) -> Tensor:
        def along(size: int, middle: float) -> Tensor:
            return torch.arange(size, dtype=sinogram.dtype, device=sinogram.device) - middle

        (height, width), source = self.input_shape[-2:], math.inf if self.fan is None else self.fan[0]
        slant = (1 + (along(self.detectors, self.centre) * self.pitch / source).square()).rsqrt()
        weights = like(self._shares(), sinogram)[:, None] * (len(self.degrees) / math.pi / self.pitch) * slant
        # The filter's tails, beyond the detector, are what cancels in the image's corners.
        corner = math.hypot(height, width) / 2 / self.pitch * (1 if self.fan is None else 1.5)
        margin = max(0, math.ceil(corner - min(self.centre, self.detectors - self.centre)))
        rows = pad(sinogram * weights * like(self._redundancy(), sinogram), (margin, margin))
        rows = pad(RampFilter(rows.shape[-2:])(rows), (1, 2))
        y, x = along(height, self._middle(height))[:, None], along(width, self._middle(width))
        turns = like(self.angles, sinogram).deg2rad()[:, None, None]
        image, count = sinogram.new_zeros(*sinogram.shape[:-2], height * width), max(1, _SAMPLES // (height * width))
        for turn, views in zip(turns.split(count), rows.split(count, -2), strict=True):
            cos, sin = turn.cos(), turn.sin()
            zoom = torch.ones_like(cos) if self.fan is None else source / (source - x * sin - y * cos)
            places = (x * cos - y * sin) * (zoom / self.pitch) + (self.centre + margin + 1)
            places = places.clamp(0, rows.shape[-1] - 2).flatten(1)
            left = places.long().expand(*views.shape[:-1], -1)
            values = views.gather(-1, left).lerp(views[..., 1:].gather(-1, left), places.frac())
            image = image + (values if self.fan is None else values * zoom.square().flatten(1)).sum(-2)
        return image.unflatten(-1, (height, width))


class RampFilter(Operator):
    """The Ram-Lak filter along the detectors, scaled so that back-projecting the result inverts `Radon`."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape, shape)

    def matvec(self, x: Tensor) -> Tensor:
        views, detectors = self.input_shape[-2:]
        size = 2 ** math.ceil(math.log2(2 * detectors))
        lag = torch.fft.fftfreq(size, 1 / size, dtype=widest(x.real), device=x.device).round()
        taps = torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag).square())
        response = like(torch.fft.rfft(taps).real * math.pi / views, x)
        rows = x.unflatten(-1, (-1, detectors))
        return on_parts(
            lambda part: torch.fft.irfft(response * torch.fft.rfft(part, size))[..., :detectors], rows
        ).flatten(-2)

    def rmatvec(self, y: Tensor) -> Tensor:
        return self.matvec(y)
