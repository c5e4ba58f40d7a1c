"""A matrix-free operator from one or two functions, and the gradient of a fixed linear map."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx
from torch.overrides import TorchFunctionMode

from ..devices import accelerator
from ..tensors import has_values
from .base import Operator

Function = Callable[[Tensor], Tensor]


def linear_product(apply: Function, adjoint: Function, x: Tensor) -> Tensor:
    """apply(x), for a linear map. If the map is fixed, the backward pass is its adjoint, and nothing is kept for it."""
    if not (torch.is_grad_enabled() and x.requires_grad) or _is_transformed():
        return apply(x)
    y = apply(x.detach())
    # Only the result can tell whether a function closes over something that trains.
    return apply(x) if y.requires_grad else _FixedProduct.apply(x, (y, adjoint))


def _is_transformed() -> bool:
    """Tracers, `torch.func` and forward-mode differentiation must see the map's own operations."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


Value = TypeVar("Value")


class _Context(FunctionCtx):
    adjoint: Function
    is_complex: bool


class _FixedProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx: _Context, x: Tensor, product: tuple[Tensor, Function]) -> Tensor:
        (y, ctx.adjoint), ctx.is_complex = product, x.is_complex()
        return y.detach()

    @staticmethod
    def backward(ctx: _Context, gradient: Tensor) -> tuple[Tensor, None]:
        product = ctx.adjoint(gradient.resolve_conj())
        return product if ctx.is_complex else product.real, None


class LinearOperator(Operator):
    """Makes a matrix-free operator from a linear function and, if you have it, its adjoint.

    The functions must treat every sample alike, because solvers pass them any subset of the batch.

    Args:
        forward: Ax, from `(batch, n)` to `(batch, m)`.
        adjoint: Aᴴy, from `(batch, m)` to `(batch, n)`. Found by autograd if omitted, at the cost of one more `forward`
            for each product. If it is given and the functions hold nothing that trains, it is also the backward pass.
        shape: `(m, n)`, which is required. Either may be a tuple, for functions on images.
        dtype: the dtype that the functions need, if they need one.
        device: where the functions' tensors are. By default it is found by trying them.
        frame_bound: ν, if AAᴴ = νI.

    Returns:
        Called on x `(..., n)`, it gives Ax `(..., m)`.

    Example:
        >>> D = sfp.LinearOperator(lambda x: x.diff(), shape=(2, 3))
        >>> D(torch.tensor([1.0, 4.0, 9.0])), D.adjoint(torch.tensor([1.0, 3.0])).tolist()
        (tensor([3., 5.]), [-1.0, -2.0, 3.0])
    """

    def __init__(
        self,
        forward: Function,
        adjoint: Function | None = None,
        shape: Sequence[int | Sequence[int]] | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        frame_bound: float | None = None,
    ) -> None:
        if shape is None or len(shape) != 2:
            raise ValueError(f"shape must be (m, n), got {shape}")
        super().__init__(*shape)
        self.function, self.adjoint_function = forward, adjoint
        self.declared_dtype, self.frame_bound = dtype, frame_bound
        self.unverified = frame_bound is not None
        self.is_complex = dtype is not None and dtype.is_complex
        self.declared_device = None if device is None else torch.device(device)

    @torch.no_grad()
    def home(self) -> torch.device | None:
        if self.declared_device is not None or (other := accelerator()) is None:
            return self.declared_device
        try:
            return self.matvec(torch.zeros(1, self.shape[1], dtype=self.dtype)).device
        except RuntimeError:
            return other

    @property
    def dtype(self) -> torch.dtype | None:
        return self.declared_dtype

    def matvec(self, x: Tensor) -> Tensor:
        return self._measure(x) if self.adjoint_function is None else linear_product(self._measure, self.rmatvec, x)

    def _measure(self, x: Tensor) -> Tensor:
        return self._call(self.function, "forward", x, self.input_shape, self.output_shape)

    def _back_project(self, y: Tensor) -> Tensor:
        assert self.adjoint_function is not None
        return self._call(self.adjoint_function, "adjoint", y, self.output_shape, self.input_shape)

    def rmatvec(self, y: Tensor) -> Tensor:
        if self.adjoint_function is not None:
            return linear_product(self._back_project, self.matvec, y)
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(*y.shape[:-1], self.shape[1], dtype=y.dtype, device=y.device, requires_grad=True)
            try:
                image = self.matvec(x)
            except RuntimeError:  # it may hold inference tensors; any other fault is raised again
                with _CopyInferenceTensors():
                    image = self.matvec(x)
            if not image.requires_grad:
                raise ValueError("autograd cannot see through forward, so LinearOperator needs its adjoint")
            return torch.autograd.grad(image, x, y.clone(), create_graph=differentiable)[0]

    def norm_bound(self, like: Tensor | None = None) -> Tensor:
        like = self.template() if like is None else like
        if self.unverified and has_values(like):
            self.require_tight("frame_bound", like)
        return super().norm_bound(like)

    def is_tight(self, like: Tensor | None = None) -> bool:
        like = self.template() if like is None else like
        if self.unverified and has_values(like):
            if not self._acts_tightly(like):
                raise ValueError(f"frame_bound={self.frame_bound:g} says that AAᴴ is that times I, but it is not")
            self.unverified = False
        return super().is_tight(like)

    def _call(self, function: Function, name: str, x: Tensor, source: tuple, target: tuple) -> Tensor:
        samples = x.reshape(-1, *source)
        if not len(samples):
            return x.new_zeros(*x.shape[:-1], torch.Size(target).numel())
        result = function(samples)
        if tuple(result.shape) != (len(samples), *target):
            raise ValueError(
                f"{name} mapped shape {tuple(samples.shape)} to {tuple(result.shape)}, "
                f"but the operator's shape calls for {(len(samples), *target)}"
            )
        if result.is_complex() and not x.is_complex():
            raise ValueError(f"{name} returned complex values for real input: pass a complex dtype= or a complex b")
        return result.reshape(*x.shape[:-1], -1)


class RealToComplex(LinearOperator):
    """Functions from real signals to complex measurements, which it holds as pairs along a last axis of 2."""

    def __init__(self, forward: Function, adjoint: Function, shape: tuple[Sequence[int], Sequence[int]]) -> None:
        super().__init__(self._pairs, self._from_pairs, ((*shape[0], 2), shape[1]))
        self.functions = forward, adjoint

    def _pairs(self, x: Tensor) -> Tensor:
        return self.as_measurements(self.functions[0](x))

    def _from_pairs(self, y: Tensor) -> Tensor:
        return self.functions[1](torch.view_as_complex(y.contiguous()))

    def as_measurements(self, b: Tensor) -> Tensor:
        return torch.view_as_real(b.resolve_conj()) if b.is_complex() else b


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd refuses the tensors that a function captured under inference mode, but takes their copies."""

    def __torch_function__(
        self, function: Callable[..., Value], types: Sequence[type], args: tuple = (), kwargs: dict | None = None
    ) -> Value:
        def thawed(value: object) -> object:
            if type(value) is list or type(value) is tuple:
                return type(value)(map(thawed, value))
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        return function(*map(thawed, args), **{name: thawed(value) for name, value in (kwargs or {}).items()})
