"""An unrolled network for images."""

import itertools
from typing import cast

import torch
from torch import Tensor, nn

from ..batched import Module
from ..devices import built_on_host
from ..layers import FBS
from ..nets import Recoverer
from ..operators import Operator, as_operator
from ..operators.convert import OperatorLike
from ..operators.preconditioned import Preconditioned
from ..penalties import L1
from ..problem import Problem
from ..tensors import ArrayLike, as_count, as_tensor
from ..unrolled import Unrolled
from .blocks import BlockSensing
from .radon import Radon, RampFilter


class ConvProx(Module):
    """A small convolutional network that takes the place of a proximal operator, for images of any size.

        prox(x, threshold) = x − threshold·CNN(x)

    It starts as the identity, and treats each channel on its own. The convolutions run at half resolution on 2×2 tiles,
    which is four times cheaper. They have no bias, so scaling the image scales the result.

    Args:
        width: the number of feature maps.
        convolutions: how many 3×3 convolutions there are, at least 2.
        is_complex: take complex images, as two real planes.
        seed: decides the first weights.

    Returns:
        Called as `prox(x, threshold)`, with x `(..., height, width)` and a threshold that broadcasts against it, it
        gives images of x's shape.

    Example:
        >>> x = torch.rand(2, 9, 12)
        >>> torch.equal(imaging.ConvProx(width=4)(x, torch.tensor(1.0)), x)  # untrained
        True
    """

    @built_on_host
    def __init__(self, width: int = 32, convolutions: int = 5, *, is_complex: bool = False, seed: int = 0) -> None:
        super().__init__()
        self.width, self.convolutions = as_count(width, "width", 1), as_count(convolutions, "convolutions", 2)
        self.is_complex, self.seed = is_complex, seed
        planes, generator = 8 if is_complex else 4, torch.Generator().manual_seed(seed)
        sizes = [planes, *[width] * (convolutions - 1), planes]
        kernels = [
            torch.randn(out, into, 3, 3, generator=generator) / (9 * into) ** 0.5
            for into, out in itertools.pairwise(sizes)
        ]
        kernels[0] -= kernels[0].mean((1, 2, 3), keepdim=True)  # brightness would swamp the detail
        kernels[-1].zero_()
        self.kernels = nn.ParameterList(kernels)

    def forward(self, x: Tensor, threshold: Tensor) -> Tensor:
        if x.is_complex() != self.is_complex:
            raise ValueError(f"ConvProx was built with is_complex={self.is_complex}, but the images are {x.dtype}")
        height, width = x.shape[-2:]
        planes = torch.stack([x.real, x.imag], -3) if self.is_complex else x.unsqueeze(-3)
        planes = planes.reshape(-1, *planes.shape[-3:]).to(self.kernels[0].dtype)
        planes = nn.functional.pad(planes, (2, 2 + width % 2, 2, 2 + height % 2), mode="replicate")
        tiles = nn.functional.pixel_unshuffle(planes, 2).contiguous(memory_format=torch.channels_last)
        first, *middle, last = self.kernels
        features = nn.functional.conv2d(tiles, first)
        for kernel in middle:
            features = features + nn.functional.conv2d(features.relu(), kernel, padding=1)
        change = nn.functional.pixel_shuffle(nn.functional.conv2d(features.relu(), last, padding=1), 2)
        change = change[..., :height, :width].to(x.real.dtype)
        return x - threshold * (torch.complex(change[:, 0], change[:, 1]) if self.is_complex else change).reshape(
            x.shape
        )


class ImagingNet(Recoverer):
    """An unrolled network for images that trains from scratch, with a convolutional prox in each layer.

        x⁺ = proxₖ(y − stepₖ·Aᴴ(Ay − b)), where y is x with momentum

    It ends on one more step towards the data. Untrained, it is gradient descent on the data term; for `Radon`, with the
    ramp filter as a preconditioner. With `BlockSensing` it sets out from the best linear estimate, takes the
    measurements of an image of any size, and returns whole blocks.

    Args:
        A: an operator on images.
        depth: the number of layers.
        prox: a module that is called with x or `(x, threshold)`, of which each layer gets a copy. By default a
            `ConvProx`.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.

    Returns:
        Called on b `(..., *A.output_shape)`, it gives images `(..., *A.input_shape)`. It takes the options of
        `Recoverer.forward`.

    Example:
        >>> A = imaging.Inpainting(torch.rand(8, 8) < 0.5)
        >>> imaging.ImagingNet(A, depth=2)(A(torch.rand(3, 8, 8))).shape
        torch.Size([3, 8, 8])
    """

    inverse: Tensor | None

    def __init__(
        self, A: OperatorLike, depth: int = 8, *, prox: nn.Module | None = None, checkpoint: bool = False
    ) -> None:
        A = as_operator(A)
        if len(A.input_shape) < 2:
            raise ValueError(f"ImagingNet needs an operator on images, got one on shape {A.input_shape}")
        prox = ConvProx(is_complex=A.needs_complex) if prox is None else prox
        stack = Unrolled(FBS(), depth, learn=("step", "threshold", "momentum"), prox=prox, checkpoint=checkpoint)
        super().__init__(A, stack, penalty=L1(1.0))
        self.register_buffer("inverse", A.smooth_inverse().float() if isinstance(A, BlockSensing) else None)

    def preconditioner(self, A: Operator) -> Operator:
        if not isinstance(A, Radon):
            return A * A.norm_bound() ** -2 if self.trains_A else A * (1 / float(A.norm_bound()) ** 2)
        W = RampFilter(A.output_shape) @ A
        norm = (W.H @ A).norm_bound()
        return W * (1.5 / (norm if self.trains_A else float(norm)))

    def problem(self, b: ArrayLike, A: OperatorLike = None) -> Problem:
        if A is not None:
            return super().problem(b, A)
        A, b = self.A, as_tensor(b, "b")
        if not isinstance(A, BlockSensing) or b.ndim < 3 or b.shape[-3:-1] == A.output_shape[-3:-1]:
            return super().problem(b)
        A = A.resized((*A.input_shape[:-2], b.shape[-3] * A.block, b.shape[-2] * A.block))
        return Problem(Preconditioned(A, A), b, penalty=self.penalty)

    def forward(
        self,
        b: ArrayLike,
        A: OperatorLike = None,
        *,
        x0: ArrayLike | None = None,
        all_layers: bool = False,
        depth: int | None = None,
    ) -> Tensor:
        problem, start = self.problem(b, A), x0
        if self.inverse is not None and x0 is None:
            if A is not None:
                raise ValueError("this network starts from its own BlockSensing's estimate, so another A needs x0")
            sensing = cast(BlockSensing, problem.A.A)
            start = sensing.assemble(as_tensor(b, "b"), self.inverse)
        x = self.stack(problem, start, all_layers=all_layers, depth=depth)
        return x - problem.gradient(x.flatten(-len(self.A.input_shape))).reshape(x.shape)
