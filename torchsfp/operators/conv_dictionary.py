"""A dictionary that holds every shift of a few filters."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from ..limits import KERNEL_COEFFICIENTS
from ..portable import eigh, eigvalsh, jit_is_off
from ..tensors import (
    ArrayLike,
    as_count,
    as_tensor,
    column,
    has_values,
    like,
    magnitude,
    power,
    real_dtype,
    suits_numpy,
)
from .base import Operator
from .direct_convolution import DirectConvolution
from .filter_grid import draw_filters
from .polyphase import merge_phases, split_phases
from .products import Products
from .ridge import Ridge

# Maps are transformed a few at a time, so that their spectra stay in a CPU's cache and add little to the memory.
_BLOCK_BYTES = {True: 1 << 20, False: 1 << 26}


class ConvDictionary(Operator):
    """The operator of convolutional sparse coding, a dictionary that holds every shift of a few filters.

        b = Σₖ dₖ ∗ xₖ

    Each filter dₖ is convolved with its own map of coefficients xₖ. The coefficient at index i adds a copy of its
    filter that starts at sample i·stride.

    Args:
        filters: `(atoms, channels, *size)`, with one, two or three sizes. A `Parameter` trains.
        shape: the signal's size along each of those axes.
        stride: the distance between copies of a filter, for all axes or for each. It must divide `shape`.
        boundary: "circular" wraps a filter around the edges. "valid" does not: each map has (size − 1) // stride more
            entries at the start of each axis, for the copies that begin before the signal.
        mask: 1 for a known sample and 0 for a missing one, `shape` or `(..., channels or 1, *shape)`. Whatever b holds
            at a missing sample, NaN included, is ignored.

    Returns:
        Called on x `(..., atoms, *shape/stride)`, it gives signals b `(..., channels, *shape)`.

    Example:
        >>> D = sfp.ConvDictionary(torch.tensor([[[1.0, 2.0, 3.0]]]), shape=5)
        >>> D(torch.tensor([[0.0, 0.0, 0.0, 1.0, 0.0]])).round().int().tolist()  # the last tap wraps around
        [[3, 0, 0, 1, 2]]
    """

    narrows = False
    filters: Tensor
    mask: Tensor | None
    known_spectra: Tensor | None
    direct: DirectConvolution | None = None

    no_entries = "a convolution's matrix is larger than x by a factor of the signal's size"

    def __init__(
        self,
        filters: ArrayLike,
        shape: int | Sequence[int],
        stride: int | Sequence[int] = 1,
        *,
        boundary: str = "circular",
        mask: ArrayLike | None = None,
    ) -> None:
        filters = filters if isinstance(filters, nn.Parameter) else as_tensor(filters, "filters")
        shape, stride = _checked_sizes(filters, shape, stride)
        if boundary not in ("circular", "valid"):
            raise ValueError(f'boundary must be "circular" or "valid", got {boundary!r}')
        atoms, channels, *size = filters.shape
        # The valid convolution is the circular one on a longer grid, without the samples that wrap.
        margins = [(k - 1) // s * s * (boundary == "valid") for k, s in zip(size, stride, strict=True)]
        grid = [(n + margin) // s for n, margin, s in zip(shape, margins, stride, strict=True)]
        super().__init__((channels, *shape), (atoms, *grid))
        self.stride, self.boundary, self.margins = stride, boundary, tuple(margins)
        self.register_data("filters", filters, dims=filters.ndim)
        self.register_data("mask", None if mask is None else _flat_mask(mask, self.output_shape, filters), dims=1)
        self.register_buffer("known_spectra", None, persistent=False)

    @property
    def dtype(self) -> torch.dtype:
        return self.filters.dtype

    @property
    def is_circulant(self) -> bool:
        """Whether the Fourier transform makes it block diagonal: it is circular, and has no mask."""
        return self.boundary == "circular" and self.mask is None

    def prepare(self) -> None:
        self.known_spectra = None
        self.known_spectra = self._spectra(self.filters)
        suits = suits_numpy(self.filters) and not self.filters.is_complex() and self.shape[1] >= KERNEL_COEFFICIENTS
        self.direct = (
            DirectConvolution(self.filters, self.input_shape[1:], self.stride) if suits and not jit_is_off() else None
        )

    def matvec(self, x: Tensor) -> Tensor:
        x, direct = self._promoted(x), self._direct_for(x)
        signal = direct.synthesise(x) if direct else None
        signal = self._synthesise(x) if signal is None else signal
        kept: Any = (..., *(slice(margin, None) for margin in self.margins))
        return self._masked(signal[kept].flatten(-len(self.output_shape)))

    def rmatvec(self, y: Tensor) -> Tensor:
        y, direct = self._masked(self._promoted(y)), self._direct_for(y)
        signal = pad(y.unflatten(-1, self.output_shape), [side for m in self.margins[::-1] for side in (m, 0)])
        maps = direct.correlate(signal.flatten(-len(self.output_shape))) if direct and y.ndim == 2 else None
        return (self._correlate(signal, y) if maps is None else maps).flatten(-len(self.input_shape))

    def as_measurements(self, b: Tensor) -> Tensor:
        if tuple(b.shape[-len(self.output_shape) :]) != self.output_shape:
            raise ValueError(
                f"b must be (..., channels, *shape), which is (..., {', '.join(map(str, self.output_shape))}) for "
                f"filters with {self.output_shape[0]} channels; got {tuple(b.shape)}"
            )
        return b if self.mask is None else torch.where(like(self.mask, b).unflatten(-1, self.output_shape) > 0, b, 0)

    def estimate_norm(self, like: Tensor) -> Tensor:
        gram = self._gram(self._promoted(like))  # leaving samples out can only lower the norm
        return (gram.real if gram.shape[-1] == 1 else eigvalsh(gram)).amax().sqrt()

    def estimate_columns(self, like: Tensor) -> Tensor:
        if not self.is_circulant:
            return super().estimate_columns(like)
        norms = magnitude(self.filters.detach().flatten(1)).to(real_dtype(like.dtype))
        return norms.unsqueeze(-1).expand(-1, math.prod(self.input_shape[1:])).flatten()

    def ridge(self, like: Tensor) -> Ridge:
        if not self.is_circulant:
            return super().ridge(like)
        gram, sizes = self._gram(self._promoted(like)), (self.output_shape, self.input_shape[1:], self.stride)
        if gram.shape[-1] == 1:
            return FourierRidge(gram.real[None, ..., 0], None, None, *sizes)
        if gram.requires_grad:  # eigenvectors have no gradient where eigenvalues tie, as in a tight frame
            return FourierRidge(None, None, gram[None], *sizes)
        values, vectors = eigh(gram)
        return FourierRidge(values.relu()[None], vectors[None], None, *sizes)

    def plot(self, axes: Any = None) -> Any:
        """Draws the filters' real parts in a grid, where a volume shows its middle slice.

        Args:
            axes: the Matplotlib axes to draw on. By default, those of a new figure.

        Returns:
            The axes.
        """
        if axes is None:
            from matplotlib import pyplot

            axes = pyplot.subplots()[1]
        draw_filters(self.filters, axes)
        return axes

    def arguments(self) -> dict[str, Any]:
        mask = None if self.mask is None else self.mask.unflatten(-1, self.output_shape)
        options = {"stride": self.stride, "boundary": self.boundary, "mask": mask}
        return {"filters": self.filters, "shape": self.output_shape[1:], **options}

    def extra_repr(self) -> str:
        return f"filters={tuple(self.filters.shape)}, shape={self.output_shape[1:]}, stride={self.stride}"

    def _promoted(self, x: Tensor) -> Tensor:
        return x.to(torch.promote_types(x.dtype, torch.complex64)) if self.filters.is_complex() else x

    def _masked(self, y: Tensor) -> Tensor:
        return y if self.mask is None else y * like(self.mask, y)

    def _direct_for(self, rows: Tensor) -> DirectConvolution | None:
        if self.direct is None or self.trains or rows.ndim != 2 or not len(rows) or not suits_numpy(rows):
            return None
        return self.direct if rows.dtype == self.direct.filters.dtype == self.filters.dtype else None

    def _synthesise(self, x: Tensor) -> Tensor:
        grid, axis = self.input_shape[1:], -len(self.input_shape)
        maps, spectra = x.unflatten(-1, self.input_shape), self._spectra(x)
        total: Any = 0
        for first, count in self._blocks(x):
            block = _transform(maps.narrow(axis, first, count), grid).unsqueeze(axis)
            total = total + (block * spectra[first : first + count]).sum(axis - 1)
        return merge_phases(_invert(total, grid, x.is_complex()), self.stride)

    def _correlate(self, signal: Tensor, y: Tensor) -> Tensor:
        """The maps of `signal`, which is y with its margins."""
        grid, axis, spectra = self.input_shape[1:], -len(self.input_shape), self._spectra(y)
        phases = _transform(split_phases(signal, self.stride), grid).unsqueeze(axis - 1)

        def correlate(first: int, count: int) -> Tensor:
            products = spectra[first : first + count].conj_physical() * phases
            return _invert(
                products.sum(axis) if products.shape[axis] > 1 else products.squeeze(axis), grid, y.is_complex()
            )

        blocks = list(self._blocks(y))
        if len(blocks) == 1:
            return correlate(*blocks[0])
        maps = y.new_empty(*y.shape[:-1], *self.input_shape)
        for first, count in blocks:
            maps.narrow(axis, first, count).copy_(correlate(first, count))
        return maps

    def _spectra(self, x: Tensor) -> Tensor:
        """`(atoms, channels·phases, *frequencies)`, for maps of x's dtype."""
        if self.known_spectra is not None and x.dtype == self.filters.dtype:
            return self.known_spectra
        return _transform(split_phases(like(self.filters, x).to(x.dtype), self.stride), self.input_shape[1:])

    def _gram(self, x: Tensor) -> Tensor:
        """AAᴴ at each frequency, `(*frequencies, channels·phases, channels·phases)`."""
        spectra = self._spectra(x).movedim((0, 1), (-1, -2))
        if spectra.shape[-2] > 1:
            return spectra @ spectra.mH
        return power(spectra.movedim(-1, 0)).sum(0).unsqueeze(-1)

    def _blocks(self, rows: Tensor) -> Iterator[tuple[int, int]]:
        """The first atom of each block, and how many it has."""
        atoms = self.input_shape[0]
        count = atoms
        if has_values(rows) and not (torch.is_grad_enabled() and (rows.requires_grad or self.trains)):
            each = max(1, math.prod(rows.shape[:-1])) * (self.shape[0] * rows.element_size())
            count = max(1, _BLOCK_BYTES[rows.is_cpu] // each)
        return ((first, min(count, atoms - first)) for first in range(0, atoms, count))


class FourierRidge(NamedTuple):
    """At each frequency AAᴴ is a matrix with a row for each channel and phase (Wohlberg, 2016).

    It is held as its eigenvalues and eigenvectors, which serve every ρ, or else as it is.
    """

    values: Tensor | None
    vectors: Tensor | None
    gram: Tensor | None
    signal_shape: tuple[int, ...]
    grid: tuple[int, ...]
    stride: tuple[int, ...]

    def encode(self, b: Tensor) -> Tensor:
        return b

    def solve(self, A: Products, encoded: Tensor, v: Tensor, rho: Tensor, guess: Tensor) -> Tensor:
        return v + A.rmatvec(self.invert(encoded - A.matvec(v), rho))

    def invert(self, y: Tensor, rho: Tensor) -> Tensor:
        """(AAᴴ + ρI)⁻¹y, for flat signals y."""
        axis = -len(self.signal_shape)
        right = _transform(split_phases(y.unflatten(-1, self.signal_shape), self.stride), self.grid).movedim(axis, -1)
        rho = column(rho, y) if rho.ndim == 0 else rho.reshape(*rho.shape, *[1] * len(self.grid))
        if self.values is None:
            assert self.gram is not None
            identity = torch.eye(right.shape[-1], dtype=rho.dtype, device=y.device)
            inverse = torch.linalg.inv_ex(self.gram[0] + rho.unsqueeze(-1) * identity)[0]
            solved = (inverse * right.unsqueeze(-2)).sum(-1)
        elif self.vectors is None:
            solved = right / (self.values[0] + rho)
        else:
            rotated = (self.vectors[0].conj() * right.unsqueeze(-1)).sum(-2) / (self.values[0] + rho)
            solved = (self.vectors[0] * rotated.unsqueeze(-2)).sum(-1)
        return merge_phases(_invert(solved.movedim(-1, axis), self.grid, y.is_complex()), self.stride).flatten(axis)


def _transform(x: Tensor, grid: Sequence[int]) -> Tensor:
    if not x.numel():  # the FFT libraries refuse an empty batch
        sizes = (*grid[:-1], grid[-1] if x.is_complex() else grid[-1] // 2 + 1)
        return x.new_zeros(*x.shape[: -len(grid)], *sizes, dtype=torch.promote_types(x.dtype, torch.complex64))
    return (torch.fft.fftn if x.is_complex() else torch.fft.rfftn)(x, grid, tuple(range(-len(grid), 0)))


def _invert(spectrum: Tensor, grid: Sequence[int], is_complex: bool) -> Tensor:
    if not spectrum.numel():
        return (spectrum if is_complex else spectrum.real).new_zeros(*spectrum.shape[: -len(grid)], *grid)
    return (torch.fft.ifftn if is_complex else torch.fft.irfftn)(spectrum, grid, tuple(range(-len(grid), 0)))


def _checked_sizes(
    filters: Tensor, shape: int | Sequence[int], stride: int | Sequence[int]
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    shape = tuple(as_count(n, "each size in shape", 1) for n in (shape if isinstance(shape, Sequence) else (shape,)))
    if not 1 <= len(shape) <= 3 or filters.ndim != len(shape) + 2 or not filters.numel():
        raise ValueError(
            "filters must be (atoms, channels, *size), with one size for each of the 1 to 3 axes of shape; "
            f"got filters {tuple(filters.shape)} and shape {shape}"
        )
    size, steps = tuple(filters.shape[2:]), stride if isinstance(stride, Sequence) else (stride,) * len(shape)
    stride = tuple(as_count(step, "stride", 1) for step in steps)
    if any(k > n for k, n in zip(size, shape, strict=True)):
        raise ValueError(f"filters of size {size} are larger than the signal, whose shape is {shape}")
    if len(stride) != len(shape) or any(n % step for n, step in zip(shape, stride, strict=True)):
        raise ValueError(f"stride must divide the signal's shape {shape} along each axis, got {stride}")
    return shape, stride


def _flat_mask(mask: ArrayLike, signal_shape: tuple[int, ...], filters: Tensor) -> Tensor:
    mask, (channels, *shape) = as_tensor(mask, "mask"), signal_shape
    given = tuple(mask.shape)
    mask = mask[None] if mask.ndim == len(shape) else mask
    if list(mask.shape[-len(shape) :]) != shape or mask.shape[-len(signal_shape)] not in (1, channels):
        raise ValueError(f"mask must have the shape {tuple(shape)} or (..., {channels} or 1, *shape), got {given}")
    if mask.requires_grad or mask.is_complex() or (has_values(mask) and ((mask != 0) & (mask != 1)).any()):
        raise ValueError("mask must hold only 0 and 1, and cannot require a gradient")
    return like(mask, filters).expand(*mask.shape[: -len(signal_shape)], *signal_shape).flatten(-len(signal_shape))
