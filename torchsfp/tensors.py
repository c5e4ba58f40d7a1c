"""Conversions and row-wise arithmetic whose gradients stay finite at zero."""

import numbers
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Union

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from scipy.sparse import sparray, spmatrix

Number = float | Tensor

_AS_IS = nullcontext()
ArrayLike = Tensor | np.ndarray | Sequence["ArrayLike"] | complex  # whatever `as_tensor` takes
HostMatrix = Union[np.ndarray, "sparray", "spmatrix"]
Matrix = Tensor | HostMatrix
Indices = Tensor | np.ndarray | Sequence[int]  # positions, or a mask


def as_tensor(value: ArrayLike, name: str) -> Tensor:
    """A floating or complex tensor that shares the value's memory where it can. Integers become float64."""
    if isinstance(value, float):
        return torch.full((), value, dtype=torch.float64, device="cpu")
    if not isinstance(value, Tensor):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must hold numbers (a tensor, an array or a scalar), got {type(value).__name__}")
        if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
            array = np.array(array, dtype=array.dtype.newbyteorder("="), order="C")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
            value = torch.from_numpy(array)
    if value.dtype in (torch.float16, torch.bfloat16):
        return value.float()
    return value if value.is_floating_point() or value.is_complex() else value.to(widest(value))


def as_count(value: object, name: str, minimum: int = 0) -> int:
    """A whole number of at least `minimum`."""
    count = value.item() if isinstance(value, Tensor) and value.ndim == 0 else value
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or int(count) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {count!r}")
    return int(count)


def has_values(tensor: Tensor) -> bool:
    """False while tracing or simulating, when a tensor has a shape but cannot be read."""
    tracing = torch.compiler.is_compiling() or torch.jit.is_tracing()
    return not tracing and not tensor.is_meta and type(tensor).__name__ != "FakeTensor"


def is_readable(tensor: Tensor) -> bool:
    """Whether code may branch on the values, which it cannot under `vmap` either."""
    return has_values(tensor) and not torch._C._are_functorch_transforms_active()


def suits_numpy(tensor: Tensor) -> bool:
    """Whether NumPy may stand in for torch on this tensor: no gradient, tracer or device would be left out."""
    if not is_readable(tensor) or type(tensor) is not Tensor or not tensor.is_cpu or tensor.requires_grad:
        return False
    watched = torch._C._len_torch_dispatch_stack() or torch.autograd.forward_ad._current_level >= 0
    return not watched and real_dtype(tensor.dtype) in (torch.float32, torch.float64)


def non_negative(value: ArrayLike, name: str, *, finite: bool = True) -> Tensor:
    """`as_tensor`, refusing complex, negative and NaN entries."""
    tensor = as_tensor(value, name)
    if tensor.is_complex():
        raise ValueError(f"{name} must be real, got {tensor.dtype}")
    if has_values(tensor):
        valid = (tensor >= 0) & (tensor.isfinite() | (not finite))
        if not valid.all():
            wanted = "finite and non-negative" if finite else "non-negative"
            raise ValueError(f"{name} must be {wanted}, got {tensor.detach()[~valid].flatten()[0]:g}")
    return tensor


def broadcast_shape(*shapes: Sequence[int]) -> tuple[int, ...]:
    """As `torch.broadcast_shapes`, which takes a second on first use to import SymPy."""
    sizes = [1] * max([0, *(len(shape) for shape in shapes)])
    for shape in shapes:
        for axis, size in enumerate(shape, len(sizes) - len(shape)):
            if size != 1 and sizes[axis] != 1 and sizes[axis] != size:
                raise ValueError(f"batch shapes must agree or be 1, got {' and '.join(str(tuple(s)) for s in shapes)}")
            sizes[axis] = size if size != 1 else sizes[axis]
    return tuple(sizes)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.complex64)


def precision(x: Tensor) -> float:
    """The relative rounding error of x's dtype."""
    return torch.finfo(real_dtype(x.dtype)).eps


def like(data: Tensor, x: Tensor) -> Tensor:
    """`data` at x's precision, and on its device if that is not the CPU. It stays real or complex as it was."""
    dtype = complex_dtype(x.dtype) if data.is_complex() else real_dtype(x.dtype)
    data = data if data.dtype == dtype else data.to(dtype)  # first, since the device may have no float64
    return data if x.is_cpu or not data.is_cpu else to_device(data, x.device)


def to_device(data: Tensor, device: torch.device) -> Tensor:
    """A plain number is written on the device, since a copy would wait for it."""
    if data.ndim or not data.is_cpu or device.type == "cpu" or data.requires_grad or not has_values(data):
        return data.to(device)
    return torch.full((), data.item(), dtype=data.dtype, device=device)


def column(value: Number, x: Tensor) -> Tensor:
    """A scalar, or one number per sample, shaped to broadcast along the entries of x."""
    if not isinstance(value, Tensor):
        return torch.full((), value, dtype=real_dtype(x.dtype), device=x.device)
    return like(value if value.ndim == 0 else value.unsqueeze(-1), x)


def inner(x: Tensor, y: Tensor) -> Tensor:
    """Re⟨x, y⟩ for each row."""
    if x.is_cpu and x.is_complex() and y.is_complex() and x.shape[-1:] == y.shape[-1:]:
        x, y = real_rows(x), real_rows(y)
    with without_autocast(x):
        if not x.is_cpu and x.ndim == 2 and x.shape == y.shape and not x.is_complex():  # one launch, not two
            return torch.bmm(x.unsqueeze(1), y.unsqueeze(2))[:, 0, 0]
        product = torch.linalg.vecdot(x, y)
    return product.real if product.is_complex() else product


def norm(x: Tensor) -> Tensor:
    """‖x‖₂ for each row, as a column."""
    return torch.linalg.vector_norm(real_rows(x), dim=-1, keepdim=True)


def length(x: Tensor) -> Tensor:
    """‖x‖₂ for each row. Slower than `norm`, but tiny or huge entries neither underflow nor overflow."""
    x = real_rows(x)
    scale = x.detach().abs().amax(-1, keepdim=True).clamp(min=torch.finfo(real_dtype(x.dtype)).tiny ** 0.75)
    return (norm(x / scale) * scale).squeeze(-1)


def conjugate(x: Tensor) -> Tensor:
    """The complex conjugate. A lazy one would hand a parameter a gradient that torch's optimisers refuse."""
    return x.conj_physical() if (x.requires_grad or torch.jit.is_tracing()) and x.is_complex() else x.conj()


def modulus(x: Tensor) -> Tensor:
    """|x|, entry by entry. For complex entries on a CPU, NumPy takes a tenth of torch's time."""
    return torch.from_numpy(np.abs(x.numpy(force=True))) if x.is_complex() and x.ndim and suits_numpy(x) else x.abs()


def real_rows(x: Tensor) -> Tensor:
    """Complex rows as real ones of twice the length, on which torch's sums are much faster."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.is_complex() else x


def rows_like(rows: Tensor, x: Tensor) -> Tensor:
    """The inverse of `real_rows`, if x is complex."""
    return torch.view_as_complex(rows.unflatten(-1, (-1, 2)).contiguous()) if x.is_complex() else rows


def power(x: Tensor) -> Tensor:
    """|x|², entry by entry."""
    return torch.addcmul(x.real.square(), x.imag, x.imag) if x.is_complex() else x.square()


def nonzero(x: Tensor) -> Tensor:
    """x with 1 in place of 0, to divide by."""
    return x.masked_fill(x == 0, 1)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """numerator / denominator, with 0/0 = 0."""
    return (numerator / denominator).masked_fill(numerator == 0, 0)


def soft_threshold(x: Tensor, threshold: Tensor) -> Tensor:
    """Shrink each entry's modulus by `threshold`, stopping at zero."""
    if x.is_complex():
        sizes = modulus(x)
        return x * ((sizes - threshold).relu() / nonzero(sizes))
    # The backward pass of clamp costs several times as much. A trace must not depend on whether there will be one.
    if x.requires_grad or threshold.requires_grad or torch.jit.is_tracing():
        sign = x.detach().sign()
        return sign * torch.addcmul(-threshold, sign, x).relu()
    return x - torch.clamp(x, -threshold, threshold)


def kth_largest(scores: Tensor, count: int) -> Tensor:
    """The `count`-th largest score in each row, as a column. It carries no gradient."""
    scores = scores.detach()
    if suits_numpy(scores):  # its selection is several times as fast
        return torch.from_numpy(np.partition(scores.numpy(), -count)[..., -count, None].copy())
    return scores.topk(count, dim=-1, sorted=False).values.amin(-1, keepdim=True)


def largest(scores: Tensor, count: int) -> Tensor:
    """A mask of the `count` largest scores in each row. Ties go to the lowest index."""
    if not 0 < count < scores.shape[-1]:
        return torch.full_like(scores, count > 0, dtype=torch.bool)
    cutoff = kth_largest(scores, count)
    above, tied = scores > cutoff, scores == cutoff
    return above | (tied & (tied.cumsum(-1) <= count - above.sum(-1, keepdim=True)))


def widest(x: Tensor) -> torch.dtype:
    """x's dtype in double precision, if its device has that."""
    dtype = torch.complex128 if x.is_complex() else torch.float64
    try:
        x.new_empty(0, dtype=dtype)
    except (TypeError, RuntimeError):  # Apple's MPS
        return x.dtype
    return dtype


def without_autocast(x: Tensor) -> AbstractContextManager:
    """A context in which operations on x's device keep their precision."""
    kind = x.device.type
    return torch.autocast(kind, enabled=False) if kind != "meta" and torch.is_autocast_enabled(kind) else _AS_IS


def magnitude(x: Tensor) -> Tensor:
    """‖x‖₂ for each row, in one launch, for an x whose square is known to be in range."""
    return torch.linalg.vector_norm(real_rows(x), dim=-1)
