"""Convolutional LISTA, for pictures of any size."""

import copy
import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, normalize

from ..batched import Module
from ..operators import Operator
from ..operators.conv_dictionary import ConvDictionary
from ..operators.polyphase import merge_phases, split_phases
from ..penalties.l1_minus_l2 import shrink_and_lengthen
from ..tensors import ArrayLike, as_count, as_tensor, inner, is_readable, like, non_negative, nonzero, soft_threshold

_EXTRA_SIZE = 0.1  # of the random filters that follow the cosines, against those
_THRESHOLD = 0.4  # at the start, against the noise in a cosine's coefficient
_BASE_UNIT = 0.1  # of θ₀, so that one learning rate suits it and θ₁, whose σ is about that size
_NORM_GRID = 32  # frequencies along each axis at which the starting dictionary's norm is taken

Map = Callable[[Tensor], Tensor]


class ConvLISTA(Module):
    """Unrolls convolutional sparse coding into a network that denoises or reconstructs pictures of any size.

        z⁺ = S_θ(z + Wₖᴴ(y − Dₖz)) from z = 0,  and then x = Dz

    This is CDLNet. S_θ is the soft threshold, with θ = θ₀ + θ₁σ for each layer and filter, where σ is the noise level.
    Every Wₖ and Dₖ is a `ConvDictionary` with its own filters and the "valid" boundary. All start as the same cosines,
    scaled to a norm of 1, so the untrained net is ISTA with a step of 1. The picture's mean is taken out first and put
    back at the end.

    Args:
        channels: of the pictures. A complex picture counts as twice the channels.
        atoms: the number of filters. Below channels·kernel_size², the start lacks the highest frequencies.
        kernel_size: the side of a filter.
        stride: the distance between copies of a filter. It must divide `kernel_size`.
        depth: the number of layers.
        learn_alpha: use the prox of L1 − αL2 on the coefficients at each position. Each layer's α starts at 0.

    Returns:
        Called as `(y, sigma)` on pictures `(batch, channels, h, w)`, it gives pictures of that shape. `forward` also
        takes an operator.

    References:
        Janjušević et al. (2022).

    Example:
        >>> net = sfp.nets.ConvLISTA(1, atoms=16, kernel_size=4, depth=3)
        >>> net(torch.rand(2, 1, 21, 30), 0.1).shape
        torch.Size([2, 1, 21, 30])
    """

    def __init__(
        self,
        channels: int,
        atoms: int = 96,
        kernel_size: int = 8,
        stride: int = 2,
        depth: int = 10,
        *,
        learn_alpha: bool = False,
    ) -> None:
        super().__init__()
        self.channels, self.atoms = as_count(channels, "channels", 1), as_count(atoms, "atoms", 1)
        self.kernel_size, self.stride = as_count(kernel_size, "kernel_size", 1), as_count(stride, "stride", 1)
        self.depth, self.learn_alpha = as_count(depth, "depth", 1), learn_alpha
        if kernel_size % stride:
            raise ValueError(f"stride must divide kernel_size, got {stride} and {kernel_size}")
        filters = _starting_filters(channels, atoms, kernel_size, stride)
        self.analysis = nn.Parameter(filters.repeat(depth, 1, 1, 1, 1))
        # The first layer starts from z = 0 and needs no D, so the last of these makes the picture.
        self.synthesis = nn.Parameter(filters.repeat(depth, 1, 1, 1, 1))
        self.base_threshold = nn.Parameter(torch.zeros(depth, atoms))
        slope = torch.full((depth, atoms), _THRESHOLD * stride / kernel_size)
        slope[:, 0] = 0  # local means are not sparse
        self.noise_threshold = nn.Parameter(slope)
        self.alpha = nn.Parameter(torch.zeros(depth)) if learn_alpha else None

    def forward(self, y: ArrayLike, sigma: ArrayLike, A: Operator | None = None) -> Tensor:
        """Estimates the clean pictures.

        Args:
            y: noisy pictures `(batch, channels, h, w)` or, with A, measurements `(batch, *A.output_shape)`.
            sigma: the noise level, a number or `(batch,)`.
            A: an operator on pictures `(h, w)` or `(channels, h, w)`. The residual then becomes Aᴴ(y − ADₖz)/‖A‖².

        Returns:
            Pictures of y's shape or, with A, `(batch, *A.input_shape)`.
        """
        return self._run(y, sigma, A)[1]()

    def encode(self, y: ArrayLike, sigma: ArrayLike, A: Operator | None = None) -> Tensor:
        """Finds the sparse codes z of the pictures without their means.

        Args:
            y: noisy pictures `(batch, channels, h, w)` or, with A, measurements `(batch, *A.output_shape)`.
            sigma: the noise level, a number or `(batch,)`.
            A: an operator on pictures `(h, w)` or `(channels, h, w)`. The residual then becomes Aᴴ(y − ADₖz)/‖A‖².

        Returns:
            The last layer's codes, `(batch, *dictionary((h, w)).input_shape)`.
        """
        return self._run(y, sigma, A)[0].contiguous()

    def dictionary(self, shape: tuple[int, int]) -> ConvDictionary:
        """Gives the D that makes a picture from its codes.

        Args:
            shape: the picture's `(h, w)`, which is rounded up to a multiple of the stride.

        Returns:
            A `ConvDictionary` with the network's last filters.
        """
        grid = [-(-size // self.stride) * self.stride for size in shape]
        return ConvDictionary(self.synthesis[-1], grid, self.stride, boundary="valid")

    def thresholds(self, sigma: Tensor) -> Tensor:
        """Computes each layer's thresholds, which are never negative.

        Args:
            sigma: the noise levels, `(batch,)`.

        Returns:
            θ, `(depth, batch, atoms)`.
        """
        base, slope = self.base_threshold.unsqueeze(1), self.noise_threshold.unsqueeze(1)
        return (_BASE_UNIT * base + slope * sigma.unsqueeze(-1)).clamp(min=0)

    def freeze(self) -> Self:
        """Makes a copy for inference and export.

        Returns:
            A `ConvLISTA` in evaluation mode, whose weights do not train.
        """
        return copy.deepcopy(self).requires_grad_(False).eval()

    def _run(self, y: ArrayLike, sigma: ArrayLike, A: Operator | None) -> tuple[Tensor, Callable[[], Tensor]]:
        """The codes, and a function that makes their picture."""
        y = as_tensor(y, "y")
        mean, residual, restore = _denoising(y) if A is None else _measuring(y, A)
        r = residual(None)
        if r.shape[1] != self.channels:
            raise ValueError(
                f"the net has {self.channels} channels, but the pictures have {r.shape[1]} (a complex one counts twice)"
            )
        thresholds, shape = like(self.thresholds(_levels(sigma, r)), r)[..., None, None], r.shape[-2:]
        strides = (self.stride, self.stride)
        # A stride is an ordinary convolution of the picture's phases, which a CPU does much faster.
        analysis = split_phases(like(self.analysis, r), strides).unbind()
        synthesis = split_phases(like(self.synthesis, r), strides).transpose(1, 2).flip(3, 4).unbind()

        def synthesise(z: Tensor, k: int) -> Tensor:
            return merge_phases(conv2d(z, synthesis[k]), strides)[..., : shape[0], : shape[1]]

        z = self._shrink(self._analyse(r, analysis[0]), thresholds[0], 0)
        for k in range(1, self.depth):
            z = self._shrink(z + self._analyse(residual(synthesise(z, k - 1)), analysis[k]), thresholds[k], k)
        return z, lambda: restore(synthesise(z, -1)) + mean

    def _analyse(self, r: Tensor, filters: Tensor) -> Tensor:
        phases = split_phases(r, (self.stride, self.stride))
        channels_last = phases.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)  # `vmap` has no memory formats
        return conv2d(channels_last, filters, padding=self.kernel_size // self.stride - 1)

    def _shrink(self, v: Tensor, threshold: Tensor, k: int) -> Tensor:
        if self.alpha is None:
            return soft_threshold(v, threshold)
        margins, mean = (v.abs() - threshold).movedim(1, -1), threshold.mean(1).unsqueeze(-1)
        return shrink_and_lengthen(margins, like(self.alpha[k], v), mean).movedim(-1, 1) * v.detach().sign()


def _denoising(y: Tensor) -> tuple[Tensor, Callable[[Tensor | None], Tensor], Map]:
    """The picture's mean; the residual of an estimate without it, or of zero; and the way back from real channels."""
    if y.ndim != 4:
        raise ValueError(f"y must be (batch, channels, h, w), got {tuple(y.shape)}")
    mean = y.mean((1, 2, 3), keepdim=True)
    centred = _as_real(y - mean)
    return mean, lambda x: centred if x is None else centred - x, _as_complex if y.is_complex() else lambda x: x


def _measuring(y: Tensor, A: Operator) -> tuple[Tensor, Callable[[Tensor | None], Tensor], Map]:
    """As `_denoising`, where the mean is the constant picture that fits y best."""
    if not isinstance(A, Operator) or len(A.input_shape) not in (2, 3):
        found = f"the input shape {A.input_shape}" if isinstance(A, Operator) else type(A).__name__
        raise ValueError(f"A must be an operator on pictures (h, w) or (channels, h, w), got {found}")
    y = A.as_measurements(y)
    if tuple(y.shape[1:]) != A.output_shape:
        raise ValueError(f"y must be (batch, *A.output_shape), where that is {A.output_shape}; got {tuple(y.shape)}")
    b = y.flatten(1).to(torch.promote_types(y.dtype, torch.complex64)) if A.needs_complex else y.flatten(1)
    flat = A.matvec(b.new_ones(len(b), A.shape[1]))
    mean = ((flat.conj() * b).sum(-1) / nonzero(inner(flat, flat))).unsqueeze(-1)
    centred, lipschitz = b - mean * flat, nonzero(like(A.norm_bound(b.new_empty(0)), b).square()).unsqueeze(-1)

    def restore(x: Tensor) -> Tensor:
        return (_as_complex(x) if b.is_complex() else x).reshape(len(b), *A.input_shape)

    def residual(x: Tensor | None) -> Tensor:
        move = A.rmatvec(centred if x is None else centred - A.matvec(restore(x).flatten(1))) / lipschitz
        return _as_real(move.unflatten(1, (1, *A.input_shape)[-3:]))

    return mean.reshape(len(b), *[1] * len(A.input_shape)), residual, restore


def _as_real(x: Tensor) -> Tensor:
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def _as_complex(x: Tensor) -> Tensor:
    return torch.complex(*x.chunk(2, 1))


def _levels(sigma: ArrayLike, y: Tensor) -> Tensor:
    sigma = as_tensor(sigma, "sigma")
    if sigma.ndim > 1 or (sigma.ndim and sigma.shape[0] != y.shape[0] and sigma.shape[0] != 1):
        raise ValueError(f"sigma must be a number or (batch,) = ({len(y)},), got {tuple(sigma.shape)}")
    readable = sigma.is_cpu and is_readable(sigma)  # to read it on a device would wait
    return like(non_negative(sigma, "sigma") if readable else sigma, y).reshape(-1)


def _starting_filters(channels: int, atoms: int, size: int, stride: int) -> Tensor:
    """The cosine basis from low frequencies to high, which is a tight frame, and then small random filters."""

    def cosines(n: int) -> Tensor:
        index = torch.arange(n, dtype=torch.float64, device="cpu")
        return normalize(torch.cos(math.pi / n * index[:, None] * (index + 0.5)), dim=1)

    basis = torch.einsum("ck,ai,bj->cabkij", cosines(channels), cosines(size), cosines(size)).flatten(0, 2)
    frequency = torch.tensor(
        [c + a + b for c in range(channels) for a in range(size) for b in range(size)], device="cpu"
    )
    basis, generator = basis[frequency.argsort(stable=True)[:atoms]], torch.Generator().manual_seed(0)
    extra = torch.randn(atoms - len(basis), *basis.shape[1:], dtype=basis.dtype, generator=generator, device="cpu")
    filters = torch.cat([basis, _EXTRA_SIZE / math.sqrt(basis[0].numel()) * extra])
    norm = ConvDictionary(filters, (max(size, _NORM_GRID * stride),) * 2, stride).norm_bound()
    return (filters / norm).to(torch.get_default_dtype()).to(torch.get_default_device())
