"""A circular convolution's products without FFTs, which on a CPU is faster for small filters or sparse coefficients."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

# How many of a filter's taps cost as much as the FFT's work on one coefficient, in each kind of product.
_DENSE_TAPS, _SPARSE_TAPS = 128, 2
_LANES = 8  # oneDNN convolves with this many filters at once, however few there are


class DirectConvolution:
    """Real filters `(atoms, channels, *size)` on maps of the shape `grid`. A product is None where FFTs are faster."""

    def __init__(self, filters: Tensor, grid: Sequence[int], stride: Sequence[int]) -> None:
        self.filters, self.grid, self.stride = filters.detach().contiguous(), tuple(grid), tuple(stride)
        channels, *size = filters.shape[1:]
        self.signal_shape = (channels, *(n * s for n, s in zip(grid, stride, strict=True)))
        # The signal is continued periodically, as far as its last filter reaches.
        self.longer = (channels, *(n + k - 1 for n, k in zip(self.signal_shape[1:], size, strict=True)))
        places = torch.arange(math.prod(self.longer), device="cpu").view(self.longer)
        self.offsets = places[tuple(slice(n) for n in (channels, *size))].flatten()
        self.starts = places[0][tuple(slice(0, n * s, s) for n, s in zip(grid, stride, strict=True))].flatten()
        sources = torch.arange(math.prod(self.signal_shape), device="cpu").view(self.signal_shape)
        for axis, n in enumerate(self.longer):
            sources = sources.index_select(axis, torch.arange(n, device="cpu") % sources.shape[axis])
        self.sources = sources.flatten()

    def synthesise(self, x: Tensor) -> Tensor | None:
        """Signals `(rows, channels, *shape)` from flat coefficients `(rows, n)`."""
        from ..kernels.convolution import add_filters

        longer, most = x.new_zeros(len(x), len(self.sources)), _SPARSE_TAPS * x.shape[1] // len(self.offsets)
        tables = self.filters.flatten(1).numpy(), self.starts.numpy(), self.offsets.numpy()
        for maps, signal in zip(
            x.contiguous().view(len(x), len(self.filters), -1).numpy(), longer.numpy(), strict=True
        ):
            if not add_filters(maps, *tables, signal, most):
                return None
        signals = x.new_zeros(len(x), math.prod(self.signal_shape)).index_add_(1, self.sources, longer)
        return signals.view(len(x), *self.signal_shape)

    def correlate(self, y: Tensor) -> Tensor | None:
        """Maps `(rows, atoms, *grid)` from flat signals `(rows, m)`."""
        taps = len(self.offsets) * max(1, _LANES / len(self.filters))
        if taps > _DENSE_TAPS or y.dtype != torch.float32 or not torch.backends.mkldnn.is_available():
            return None
        convolve = getattr(functional, f"conv{len(self.grid)}d")
        maps = convolve(y.index_select(1, self.sources).view(len(y), *self.longer), self.filters, stride=self.stride)
        return maps if maps.dtype == y.dtype else None  # autocast would round it
