"""A device that computes real values on the CPU under CUDA's rules, and counts what would cost time on a GPU.

Registering it changes the whole process, so its tests run in a process of their own.
"""

import collections
import contextlib
import dataclasses
import traceback
from unittest import mock

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils.backend_registration import _DummyBackendModule, _setup_privateuseone_for_python_backend
from torch.utils.flop_counter import flop_registry

from tests.device import tables

KIND = "simulated"

# The host must wait for these, to learn a value, an output's shape, or whether LAPACK failed.
_WAITING = {
    *("_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "bincount", "_unique2"),
    *("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_TAKE_HOST_SCALARS = {"where", "fill_", "masked_fill", "masked_fill_", "index_fill", "index_fill_", *_INDEXING}
_NO_LAUNCH = {"empty", "empty_like", "empty_strided", "new_empty", "_unsafe_view", "_local_scalar_dense"}
_LAZY_SIGNS = {"_conj": torch.conj_physical, "_neg_view": torch.neg}
_MATRIX_PRODUCTS = {"mm", "addmm", "bmm", "baddbmm", "mv"}


@dataclasses.dataclass
class Costs:
    """`waits` is keyed by the line that caused each. `shapes` lists every launch's name and output shapes."""

    launches: int = 0
    flops: float = 0
    waits: collections.Counter = dataclasses.field(default_factory=collections.Counter)
    shapes: list = dataclasses.field(default_factory=list)


class Hardware:
    """What the device can do. Apple's MPS has neither double precision nor sparse layouts."""

    backend = "CUDA"
    double = True
    sparse = True
    costs: Costs | None = None


class _Backend(_DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)


_setup_privateuseone_for_python_backend(KIND, _Backend())
DEVICE = torch.device(KIND, 0)
_AUTOCAST = torch.library.Library("_", "IMPL")  # its rounding is applied below, with TF32's
_AUTOCAST.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")


def _tensors(value):
    """The tensors in nested lists, tuples and dicts. torch's own tree functions are many times slower."""
    if isinstance(value, torch.Tensor):
        return [value]
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list | tuple) else ()
    return [tensor for part in parts for tensor in _tensors(part)]


def _mapped(function, value):
    if isinstance(value, torch.Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: _mapped(function, part) for key, part in value.items()}
    return type(value)([_mapped(function, part) for part in value]) if type(value) in (list, tuple) else value


def _is_ours(device):
    return device is not None and torch.device(device).type == KIND


class DeviceTensor(torch.Tensor):
    """Reports the simulated device, and keeps its values in the CPU tensor `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        if host.dtype in (torch.float64, torch.complex128) and not Hardware.double:
            raise TypeError("this device has no float64")
        layout = {"strides": host.stride(), "storage_offset": host.storage_offset()}
        tensor = cls._make_wrapper_subclass(cls, host.shape, dtype=host.dtype, device=DEVICE, **layout)
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("a device tensor must be copied to the host before it becomes an array")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def data_ptr(self):
        return self.host.data_ptr()

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        vars(twin).update(vars(self) | {"host": twin.host})
        return twin

    def __reduce_ex__(self, protocol):
        return self.detach().cpu().__reduce_ex__(protocol)

    def __format__(self, specification):
        return format(self.detach().cpu(), specification)

    def __repr__(self):
        return f"{self.host} on the {KIND} device"


_host_csr = torch.sparse_csr_tensor


def _csr(*parts, **options):
    on_device = any(isinstance(part, DeviceTensor) for part in parts)
    return (SparseTensor if on_device else _host_csr)(*parts, **options)


class SparseTensor:
    """A CSR matrix on the device. A tensor subclass cannot have a sparse layout, so this offers products alone."""

    def __init__(self, pointers, indices, values, size, **options):
        if not Hardware.sparse:
            raise NotImplementedError("this device has no sparse layouts")
        if not all(isinstance(part, DeviceTensor) for part in (pointers, indices, values)):
            raise RuntimeError("a sparse matrix's parts must be on one device")
        options["device"] = "cpu"
        self.host, self.shape = _host_csr(pointers.host, indices.host, values.host, size, **options), size

    def __matmul__(self, other):
        if not isinstance(other, DeviceTensor):
            raise RuntimeError("a sparse product's factors must be on one device")
        if Hardware.costs:
            Hardware.costs.launches += 1
        return DeviceTensor(self.host @ other.host)


def _wait(cause):
    if Hardware.costs:
        frames = [
            frame for frame in traceback.extract_stack(limit=25) if "torchsfp" in frame.filename.split("/")[-4:-1]
        ]
        place = f"{frames[-1].filename.rpartition('/')[2]}:{frames[-1].lineno}" if frames else "outside"
        Hardware.costs.waits[f"{cause} at {place}"] += 1


def _check_placement(operation, name, args, tensors):
    """Raise where CUDA would refuse a CPU tensor."""
    for tensor in tensors:
        if isinstance(tensor, DeviceTensor):
            continue
        if name in _INDEXING and isinstance(args[0], DeviceTensor) and any(tensor is index for index in args[1]):
            _wait("an index from the host")
            continue
        scalar = name in _TAKE_HOST_SCALARS or (torch.Tag.pointwise in operation.tags and not name.startswith("clamp"))
        if tensor.ndim or not scalar or (operation._schema.is_mutable and tensor is args[0]):
            raise RuntimeError(f"{name} mixes the {KIND} device with a CPU tensor of shape {tuple(tensor.shape)}")


def _flops(operation, name, args, kwargs, result):
    """Those of matrix products and factorisations, and one for each entry that any other operation writes."""
    if operation.overloadpacket in flop_registry:
        return flop_registry[operation.overloadpacket](*args, **kwargs, out_val=result)
    if name in ("linalg_cholesky_ex", "_linalg_eigh"):
        return args[0].numel() * args[0].shape[-1] * (1 / 3 if "cholesky" in name else 9)
    if name == "linalg_solve_triangular":
        return args[1].numel() * args[0].shape[-1]
    return sum(part.numel() for part in _tensors(result))


def _execute(operation, args, kwargs):
    name, destination = operation.overloadpacket.__name__, kwargs.get("device")
    tensors = _tensors((args, kwargs))
    resident = [isinstance(tensor, DeviceTensor) for tensor in tensors]
    if not any(resident) and not _is_ours(destination):
        return operation(*args, **kwargs)
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"{name} on the {KIND} device was given a CPU generator")
    if not tables.exists(operation.name().removeprefix("aten::"), Hardware.backend):
        raise NotImplementedError(f"{name} has no {Hardware.backend} kernel")
    if torch.are_deterministic_algorithms_enabled() and tables.refuses_deterministic_mode(name, args):
        raise RuntimeError(f"{name} has no deterministic form on CUDA")
    stays = destination is None or _is_ours(destination)
    if name in ("copy_", "_to_copy"):
        if not (all(resident) and stays):
            _wait("a copy between host and device")
    elif any(resident):
        _check_placement(operation, name, args, tensors)
    masked = name in _INDEXING and any(index is not None and index.dtype == torch.bool for index in args[1])
    if name in _WAITING or masked or (name == "repeat_interleave" and kwargs.get("output_size") is None):
        _wait(name)

    host_args, host_kwargs = _mapped(lambda tensor: getattr(tensor, "host", tensor), (args, kwargs))
    host_kwargs |= {"device": torch.device("cpu")} if _is_ours(destination) else {}
    if name in _MATRIX_PRODUCTS and (
        torch.get_float32_matmul_precision() != "highest" or torch.is_autocast_enabled(KIND)
    ):
        host_args = _mapped(_as_tf32, host_args)
    function = _LAZY_SIGNS.get(name, torch.zeros if name == "_efficientzerotensor" else operation)
    with _lazy_signs_honoured():
        result = function(*host_args, **host_kwargs)
        result = _mapped(lambda tensor: tensor.resolve_conj().resolve_neg(), result)
    if Hardware.costs and not operation.is_view and name not in _NO_LAUNCH:
        Hardware.costs.launches += 1
        Hardware.costs.flops += _flops(operation, name, host_args, host_kwargs, result)
        Hardware.costs.shapes.append((name, [part.shape for part in _tensors(result)]))

    if not stays or result is None:
        return result
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, DeviceTensor(result))
    if name.endswith("_") or "out" in kwargs:
        return kwargs.get("out", args[0])
    return _mapped(DeviceTensor, result)


def _as_tf32(tensor):
    """With 10 bits of mantissa, as TF32 and float16 have."""
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + (1 << 12)) & -(1 << 13)).view(torch.float32)


def _lazy_signs_honoured():
    """Inside a Python dispatch, torch turns off the keys that apply a lazy conjugate or negation."""
    keys = torch._C.DispatchKey
    excluded = torch._C._dispatch_tls_local_exclude_set().remove(keys.Conjugate).remove(keys.Negative)
    return torch._C._ForceDispatchKeyGuard(torch._C._dispatch_tls_local_include_set(), excluded)


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _execute(operation, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """Functions that build a tensor from Python data, which happens below the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and _is_ours(kwargs.get("device")):
            if not isinstance(args[0], DeviceTensor):
                return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        elif function is torch.Tensor.new_tensor and isinstance(args[0], DeviceTensor):
            return torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype), device="cpu").to(DEVICE)
        elif (
            function is torch.Tensor.__setitem__ and isinstance(args[0], DeviceTensor) and not torch.is_tensor(args[2])
        ):
            return function(*args[:2], torch.tensor(args[2], dtype=args[0].dtype, device="cpu"))
        return function(*args, **kwargs)


@contextlib.contextmanager
def switched_on(*, like_mps=False):
    """The device, for as long as the context lasts."""
    Hardware.double = Hardware.sparse = not like_mps
    Hardware.backend = "MPS" if like_mps else "CUDA"
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        sparse = mock.patch("torch.sparse_csr_tensor", _csr)  # a function mode would miss the backward pass
        with torch.autograd.set_multithreading_enabled(False), _Factories(), _Constructors(), sparse:
            yield DEVICE
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(False)


@contextlib.contextmanager
def counting():
    """The `Costs` of what runs inside the context."""
    Hardware.costs = costs = Costs()
    try:
        yield costs
    finally:
        Hardware.costs = None
