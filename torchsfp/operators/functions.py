"""A matrix-free operator from one or two functions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..devices import accelerator
from .base import Operator

Function = Callable[[Tensor], Tensor]


class LinearOperator(Operator):
    """Wraps `forward`, from `(batch, n)` to `(batch, m)`, and its `adjoint`.

    The functions must treat every sample alike, because solvers pass them any subset of the batch.

    Args:
        adjoint: found by autograd if omitted, at the cost of one more `forward` for each product.
        shape: `(m, n)`. Either may be a tuple, for functions on images.
        dtype: the dtype that the functions need, if they need one.
        device: where the functions' tensors are. By default it is found by trying them.
        frame_bound: ν, if AAᴴ = νI.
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
        return self._call(self.function, "forward", x, self.input_shape, self.output_shape)

    def rmatvec(self, y: Tensor) -> Tensor:
        if self.adjoint_function is not None:
            return self._call(self.adjoint_function, "adjoint", y, self.output_shape, self.input_shape)
        differentiable = torch.is_grad_enabled()
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(*y.shape[:-1], self.shape[1], dtype=y.dtype, device=y.device, requires_grad=True)
            image = self.matvec(x)
            if not image.requires_grad:
                raise ValueError("autograd cannot see through forward, so LinearOperator needs its adjoint")
            return torch.autograd.grad(image, x, y.clone(), create_graph=differentiable)[0]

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
