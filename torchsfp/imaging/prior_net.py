"""From measurements to a picture with the shipped prior, for any operator on images."""

import copy
from typing import TypedDict, Unpack

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad

from ..batched import Module
from ..linalg import conjugate_gradients
from ..operators import Diagonal, Operator, as_operator
from ..operators.base import Composition
from ..operators.circulant import filtered, laplacian, on_grid
from ..operators.convert import OperatorLike
from ..operators.lanczos import random_direction
from ..problem import Problem
from ..sets import Box
from ..storable import Arguments
from ..tensors import ArrayLike, as_count, as_tensor, column, length, like, non_negative, nonzero
from ..unrolled import Unrolled
from .base import on_parts
from .blocks import BlockSensing
from .blur import Unbounded
from .denoisers import Prior, SlidingDCT, blurred, shipped
from .noise import noise_level, unexplained_level
from .penalties import Denoiser, TotalVariation
from .radon import Radon
from .sampling import Fourier, Inpainting
from .stages import BlockAMP, Stage, contrast

DEPTH = 12
_TRIAL = 3  # stages
_CAUTION = 1.1  # too low a noise level does much more harm than one too high


class RunOptions(TypedDict, total=False):
    """Those of `Unrolled.forward`."""

    all_layers: bool
    depth: int | None


class PriorNet(Module):
    """The network behind `reconstruct`, which you can differentiate and fine-tune with `fit`.

    It is a stack of plug-and-play layers that share one denoiser, and it estimates the noise and the picture's scale
    from b. Random `BlockSensing` gets message passing, and every other operator `PlugAndPlay`. A trainable sensing
    matrix is trained too.

    Args:
        A: an operator on images. The network keeps its own copy.
        depth: the number of layers, 12 by default.
        denoiser: a module in place of the shipped `Prior`, such as `SlidingDCT()`.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.

    Returns:
        Called on b `(..., *A.output_shape)`, it gives images `(..., *A.input_shape)`.

    Example:
        >>> A = imaging.Inpainting(torch.rand(16, 16) < 0.5)
        >>> imaging.PriorNet(A, depth=2)(A(torch.rand(3, 16, 16)), noise=0.01).shape
        torch.Size([3, 16, 16])
    """

    def __init__(
        self, A: OperatorLike, depth: int = DEPTH, *, denoiser: nn.Module | None = None, checkpoint: bool = False
    ) -> None:
        super().__init__()
        A = as_operator(A)
        if len(A.input_shape) < 2:
            raise ValueError(f"A must take images, got one on shape {A.input_shape}; see LinearOperator's shape")
        self.A: Operator = (
            copy.deepcopy(A) if isinstance(A, BlockSensing) else A.map_data(lambda data, _: data.detach())
        )
        self.kind = "blocks" if denoiser is None and _is_random(A) else "general"
        self.given_denoiser, self.checkpoint = denoiser is not None, checkpoint
        self.denoiser = Prior(self.kind) if denoiser is None else denoiser
        self.stack = build_stack(self.kind, as_count(depth, "depth", 1), checkpoint)
        if denoiser is None:
            for position, layer in enumerate(self.stack.layers):
                nearest = DEPTH - 1 - (depth - 1 - position) * DEPTH // depth
                layer.load_state_dict(shipped(f"{self.kind}.stack.layers.{nearest}."))
        self.to(A.template().device)

    @property
    def depth(self) -> int:
        return self.stack.depth

    @property
    def learns_to_measure(self) -> bool:
        """Whether training must take its measurements with the network's own A."""
        return isinstance(self.A, BlockSensing) and self.A.trainable

    def forward(
        self,
        b: ArrayLike,
        A: OperatorLike = None,
        *,
        noise: ArrayLike | None = None,
        all_layers: bool = False,
        depth: int | None = None,
    ) -> Tensor:
        """Reconstructs images from their measurements.

        Args:
            b: the measurements, `(..., *A.output_shape)`.
            A: the operator that measured b, if it is not the network's own, as for images of another size.
            noise: the standard deviation of the noise in b, if it is known: a scalar or one per sample.
            all_layers: give every layer's images, along a new first dimension.
            depth: stop after so many layers.

        Returns:
            The images, `(..., *A.input_shape)`.
        """
        A = self.A if A is None else as_operator(A)
        return recover(self.stack, self.denoiser, A, as_tensor(b, "b"), noise, all_layers=all_layers, depth=depth)

    def arguments(self) -> Arguments:
        denoiser = self.denoiser if self.given_denoiser else None
        return {"A": self.A, "depth": self.depth, "denoiser": denoiser, "checkpoint": self.checkpoint}


def build_stack(kind: str, depth: int, checkpoint: bool = False) -> Unrolled:
    def ending(value: float) -> list[float]:
        """The last step fits the denoised picture itself to the data."""
        return [*[value] * (depth - 1), 0.0]

    layer = BlockAMP() if kind == "blocks" else Stage(stages=depth, carry=ending(0.7), momentum=ending(0.5))
    stack = Unrolled(layer, depth, learn=layer.learnable, checkpoint=checkpoint)
    for view, stage in enumerate(stack.layers):
        stage.view = view
    return stack


@torch.no_grad()
def _is_random(A: Operator) -> bool:
    """Whether A sees no more of a picture's fine detail than of white noise, so that its residual tells the error."""
    if not isinstance(A, BlockSensing) or isinstance(A.matrix, nn.Parameter):
        return False
    A = A.whitened(A.matrix.new_zeros(1, len(A.matrix)))[0]
    return bool((A.matrix @ A.prior_covariance(0.3) * A.matrix).sum(-1).mean() < 1.15)


def recover(
    stack: Unrolled, denoiser: nn.Module, A: Operator, b: Tensor, noise: ArrayLike | None, **options: Unpack[RunOptions]
) -> Tensor:
    """Run a stack from `build_stack` on b, brought to a standard scale."""
    problem, _, batch = Problem(A, b).flattened()
    A, measured = problem.A, problem.Q.point()
    assert measured is not None
    b = measured.to(problem.dtype).expand(torch.Size(batch).numel(), -1)
    if not len(b):
        return problem.unflatten(b.new_zeros(0, A.shape[1]), batch)
    if noise is not None:
        noise = like(non_negative(noise, "noise"), b).expand(batch).reshape(-1)
    if isinstance(A, BlockSensing) and not A.orthonormal:
        noise = None if noise is None else noise / like(A.matrix.detach(), b).square().sum(-1).mean().sqrt()
        A, blocks = A.whitened(b.unflatten(-1, A.output_shape))
        b = blocks.flatten(1)
    A = _with_sizes(A, b)
    unit = (length(b.detach()) / A.norm_bound(b)).unsqueeze(-1) / A.shape[1] ** 0.5
    b, noise = b / nonzero(unit), None if noise is None else noise / nonzero(unit).squeeze(-1)
    run = _pass_messages if isinstance(stack.layers[0], BlockAMP) else _anneal
    x = run(stack, Denoiser(denoiser, A.input_shape), A, b, noise, **options) * unit
    return x.reshape(*x.shape[:-2], *batch, *A.input_shape)


def _with_sizes(A: Operator, b: Tensor) -> Operator:
    """A copy that knows its norm, and its columns' norms in the mean."""
    A = A.prepared_copy()
    with torch.no_grad():
        probe = random_direction(A.shape[0], b).expand(*A.batch_shape, -1)
        columns = length(A.rmatvec(probe)).unsqueeze(-1) * (A.shape[0] / A.shape[1]) ** 0.5
        return A.replace(known_norm=nonzero(like(A.norm_bound(b), b)), known_columns=nonzero(columns))


def _pass_messages(
    stack: Unrolled, penalty: Denoiser, A: Operator, b: Tensor, noise: Tensor | None, **options: Unpack[RunOptions]
) -> Tensor:
    if not isinstance(A, BlockSensing):
        raise ValueError(f"this network was built for BlockSensing, got {type(A).__name__}")
    # The blur leaves a residual, from which the first layer reads the noise level.
    start = blurred(A.assemble(b.unflatten(-1, A.output_shape), A.smooth_inverse()), 3)
    x = stack(Problem(A, b.unflatten(-1, A.output_shape), penalty=penalty), start, **options)
    x = x.flatten(-len(A.input_shape))
    misfit = (b - A.matvec(x)).unflatten(-1, (-1, len(A.matrix)))
    energy = misfit.detach().abs().square().mean(-1, keepdim=True)
    if noise is None:  # the plainest of few blocks is not plain
        noise = noise_level(A, b, misfit.flatten(-2).flatten(0, -2)).reshape(x.shape[:-1])
        noise = noise * (energy.shape[-2] / (energy.shape[-2] + 8))
    signal = (1 - noise.square()[..., None, None] / nonzero(energy)).relu()
    steps = 4 if any(A.padding) else 1
    right = A.rmatvec((signal * misfit).flatten(-2))
    return x + conjugate_gradients(lambda d: A.rmatvec(A.matvec(d)), right, steps)


def _anneal(
    stack: Unrolled, penalty: Denoiser, A: Operator, b: Tensor, noise: Tensor | None, **options: Unpack[RunOptions]
) -> Tensor:
    level = noise_level(A, b, b) if noise is None else noise
    scanner, C = _with_physics(A, b.detach(), level) if isinstance(A, Radon) and not b.is_complex() else (A, None)
    x = _smooth_estimate(scanner, b, level)
    planes = (len(x), -1, *A.input_shape[-2:])
    scale = contrast(x.detach().reshape(planes))

    def run(level: Tensor, **options: Unpack[RunOptions]) -> Tensor:
        variance = level.square() + (0.01 * scale * A.column_norms(b).squeeze(-1)).square()
        problem = Problem(scanner, b.unflatten(-1, A.output_shape), C, penalty=penalty.with_weight(variance))
        return stack(problem, x.unflatten(-1, A.input_shape), **options).flatten(-len(A.input_shape))

    if noise is None:
        with torch.no_grad():
            misfit = b - scanner.matvec(SlidingDCT()(x.reshape(planes), 0.5 * scale).flatten(1))
            level = noise_level(A, b, misfit)
            if A.frame_bound is not None:  # any misfit could be detail, so a short trial takes out what it can
                trial = penalty.denoise(run(level, depth=min(_TRIAL, stack.depth)), 0.5 * scale[:, None])
                level = noise_level(A, b, b - A.matvec(trial))
            elif not isinstance(A, Radon | BlockSensing):
                level = level.minimum(_CAUTION * unexplained_level(A, misfit))
    x = run(level, **options)
    return x if C is None else C.project(x)


class _Masked(Composition):
    def envelope(self, like: Tensor) -> Tensor | None:
        return self.outer.envelope(like)


def _with_physics(A: Radon, b: Tensor, noise: Tensor) -> tuple[Operator, Box]:
    """Unless the sinogram says otherwise, attenuation is not negative, and lies in the circle that all views see."""
    air = (6 * noise + 0.02 * b.amax(-1)).unsqueeze(-1)
    signed = (b < -air).sum(-1, keepdim=True) > 0.002 * b.shape[-1]  # fewer are fringes at edges
    ends = b.unflatten(-1, (-1, A.detectors))[..., :: max(A.detectors - 1, 1)]
    overflows = (ends.flatten(1).abs() > air).any(-1, keepdim=True)
    free = overflows | A.field_of_view().to(b.device).expand(A.input_shape).flatten()
    upper = torch.zeros_like(free, dtype=b.dtype).masked_fill(free, torch.inf)
    masked = _Masked(A, Diagonal(free.to(b.dtype))).replace(known_norm=A.known_norm, known_columns=A.known_columns)
    masked.input_shape = A.input_shape
    return masked, Box().replace(lower=torch.where(signed, -upper, 0), upper=upper)


def _smooth_estimate(A: Operator, b: Tensor, noise: Tensor, steps: int = 10) -> Tensor:
    """The best linear estimate, if the differences between neighbours are Gaussian, for b at the standard scale."""
    if isinstance(A, BlockSensing):
        return A.assemble(b.unflatten(-1, A.output_shape), A.smooth_inverse()).flatten(1)
    shape, gains = A.input_shape, A.column_norms(b).squeeze(-1).square()
    weight, roughness = (noise / 0.15).square() + 0.01 * gains, laplacian(shape[-2:], b)
    envelope = A.envelope(b)
    flat = on_grid(gains, shape) if envelope is None else envelope
    response = 1 / (flat + on_grid(weight, shape) * roughness + 1e-6 * on_grid(gains, shape))

    has_holes = isinstance(A, Inpainting | Unbounded) and not isinstance(A, Fourier)

    def normal(d: Tensor) -> Tensor:
        # Differences that wrap around would fill a hole at one edge from the opposite one.
        rough = variation.synthesise(variation.analyse(d)) if has_holes else filtered(d, roughness, shape)
        return A.rmatvec(A.matvec(d)) + column(weight, d) * rough

    def solve(right: Tensor) -> Tensor:
        return conjugate_gradients(normal, right, steps, lambda d: filtered(d, response, shape))

    right = A.rmatvec(b)
    if not has_holes:
        return solve(right)
    # Each step reaches only a pixel or so further into a hole.
    seen, variation = A.rmatvec(A.matvec(torch.ones_like(right))), TotalVariation(1.0, shape)
    start = _spread(right.unflatten(-1, shape), seen.real.unflatten(-1, shape)).flatten(1)
    return start + solve(right - normal(start))


def _spread(sums: Tensor, weights: Tensor) -> Tensor:
    """sums/weights where the weights are high, and elsewhere the same from a grid that is twice as coarse."""
    grid, trust = sums.shape[-2:], (weights / nonzero(weights.amax((-2, -1), keepdim=True))).clamp(0, 1)
    means = sums / nonzero(weights)
    if max(grid) == 1:
        return means

    def halved(planes: Tensor) -> Tensor:
        even = pad(planes, (0, grid[1] % 2, 0, grid[0] % 2))
        return even.unflatten(-1, (-1, 2)).sum(-1).unflatten(-2, (-1, 2)).sum(-2)

    def doubled(planes: Tensor) -> Tensor:
        fine = interpolate(planes.reshape(-1, 1, *planes.shape[-2:]), scale_factor=2, mode="bilinear")
        return fine[..., : grid[0], : grid[1]].reshape(sums.shape)

    coarse = _spread(on_parts(halved, sums), halved(weights))
    return trust * means + (1 - trust) * on_parts(doubled, coarse)
