"""The one mechanism for per-sample data, shared by operators, sets, penalties and problems."""

from collections.abc import Callable, Iterable, Iterator
from typing import ClassVar, Generic, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from .storable import storable
from .tensors import ArrayLike, as_tensor, broadcast_shape, has_values, to_device, widest

Rows = slice | Tensor
Transform = Callable[[Tensor, int], Tensor]
Member = TypeVar("Member", bound="Batched")
Nested = TypeVar("Nested")


class Module(nn.Module):
    """An `nn.Module` whose complex tensors follow `.double()`, `.float()` and `.to(dtype)` too."""

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("torchsfp.") and not cls.__module__.endswith(".frozen"):
            storable(cls)

    narrows: ClassVar[bool] = True  # whether its own float64 tensors become float32 on a device without float64

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            parts = fn(torch.view_as_real(tensor.resolve_conj()))
            if parts.is_complex():
                return fn(tensor)
            return torch.view_as_complex(parts if parts.element_size() > 2 else parts.float())

        def convert_or_narrow(tensor: Tensor) -> Tensor:
            try:
                return convert(tensor)
            except TypeError:  # numbers, lists and generated matrices are held in float64, which Apple's MPS lacks
                if tensor.dtype != torch.float64 or not self.narrows:
                    raise
                return fn(tensor.float())

        for child in self.children() if recurse else ():
            child._apply(convert)
        return super()._apply(convert_or_narrow, False)


class Batched(Module):
    """A module whose tensors are either shared by the batch or given for each sample.

    `register_data` says how many trailing dimensions belong to one sample; any before them are batch
    dimensions. That is all a solver needs to flatten the batch, cut it into chunks and drop finished samples.
    """

    non_negative_data: ClassVar[tuple[str, ...]] = ()  # the tensors that training must not take below zero
    real_only: ClassVar[bool] = False
    allows_infinity: ClassVar[bool] = False
    # What a piece does, and what it tells solvers about that.
    actions: ClassVar[tuple[str, ...]] = ()
    descriptions: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        """A subclass that acts differently from its parent must not inherit the parent's description."""
        super().__init_subclass__()
        for name in cls.descriptions:
            nearest = next(base for base in cls.__mro__ if vars(base).keys() & {name, *cls.actions})
            if name not in vars(nearest):
                setattr(cls, name, next(vars(base)[name] for base in reversed(cls.__mro__) if name in vars(base)))

    def __init__(self) -> None:
        super().__init__()
        self._sample_dims: dict[str, int] = {}

    def __setattr__(self, name: str, value: object) -> None:
        if name in self.__dict__.get("_buffers", ()) and not isinstance(value, nn.Parameter):
            self.register_buffer(
                name, cast("Tensor | None", value), name not in self._non_persistent_buffers_set
            )  # torch's way cannot be traced
        else:
            super().__setattr__(name, cast(Tensor, value))  # torch takes other values too, but does not declare them

    def register_data(self, name: str, value: ArrayLike | None, *, dims: int) -> None:
        """Keep `value` as `self.<name>`: a number (`dims=0`), a vector (1) or a matrix (2) for each sample."""
        self._sample_dims[name] = dims
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, None if value is None else as_tensor(value, name))
            self._gather(torch.get_default_device() if isinstance(value, list | tuple) else None)

    def _gather(self, default: torch.device | None) -> None:
        """Numbers and lists that were given beside a device's tensors join them there."""
        device = next((data.device for _, data, _ in self.own_data() if not data.is_cpu and has_values(data)), default)
        if device is None or device.type == "cpu":
            return
        has_double = widest(torch.empty(0, device=device)) == torch.float64
        for name, data in list(self._buffers.items()):
            if data is not None and data.is_cpu:
                self._buffers[name] = to_device(
                    data.float() if data.dtype == torch.float64 and not has_double else data, device
                )

    def own_data(self) -> Iterator[tuple[str, Tensor, int]]:
        """This module's tensors, each with its name and the number of dimensions that make one sample."""
        for name, tensor in (*self._buffers.items(), *self._parameters.items(), *self._parametrized().items()):
            if tensor is not None:
                yield name, tensor, min(tensor.ndim, self._sample_dims.get(name, tensor.ndim))

    def _parametrized(self) -> dict[str, Tensor]:
        """The present values of the tensors that `register_parametrization` has taken over."""
        return {name: getattr(self, name) for name in self._modules.get("parametrizations") or ()}  # type: ignore

    def pieces(self) -> Iterator["Batched"]:
        """This module and every batched module inside it."""
        yield self
        for child in self._modules.values():
            if isinstance(child, Batched):
                yield from child.pieces()

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = [
            (f"{type(piece).__name__}'s {name}", tuple(tensor.shape[: tensor.ndim - dims]))
            for piece in self.pieces()
            for name, tensor, dims in piece.own_data()
            if tensor.ndim > dims
        ]
        try:
            return broadcast_shape(*(shape for _, shape in shapes))
        except ValueError:
            found = ", ".join(f"{name} has {shape}" for name, shape in shapes)
            raise ValueError(f"batch shapes must agree or be 1, but {found}") from None

    def check_size(self, size: int, role: str) -> None:
        """Raise unless this can act on vectors of `size` entries."""
        for name, tensor, dims in self.own_data():
            if dims == 1 and name in self._sample_dims and tensor.shape[-1] not in (1, size):
                raise ValueError(
                    f"{role}: {type(self).__name__}'s {name} has shape {tuple(tensor.shape)}, "
                    f"but its last dimension must be {size}"
                )

    def prepare(self) -> None:
        """Precompute what iterations reuse. It is called on a solver's private copy, so nothing goes stale."""

    def prepared_copy(self) -> Self:
        """A shallow copy in which every piece is prepared."""
        twin = self.map_data(lambda data, _: data)
        for piece in twin.pieces():
            piece.prepare()
        return twin

    def replace(self, **members: object) -> Self:
        """A shallow copy with some tensors or submodules exchanged, unchecked."""
        parametrized = self._parametrized()
        twin = cast(Self, object.__new__(type(self).__bases__[0] if parametrized else type(self)))
        twin.__dict__.update(self.__dict__)
        for store in ("_buffers", "_parameters", "_modules", "_sample_dims"):
            twin.__dict__[store] = dict(self.__dict__[store])
        if parametrized:  # the copy holds their values: to assign to one would overwrite the original's parameter
            del twin._modules["parametrizations"]
            twin._buffers.update(parametrized)
        for name, member in members.items():
            if name in twin._buffers or name in twin._parameters:
                twin._parameters.pop(name, None)
                twin._buffers[name] = cast("Tensor | None", member)
            else:
                setattr(twin, name, member)
        return twin

    def map_data(self, transform: Transform) -> Self:
        """A copy in which every tensor, at any depth, has become `transform(tensor, dims)`."""
        twin = self.replace(**{name: transform(tensor, dims) for name, tensor, dims in self.own_data()})
        for name, child in self._modules.items():
            if isinstance(child, Batched):
                twin._modules[name] = child.map_data(transform)
        return twin

    def rows(self, index: Rows) -> Self:
        """The given samples of a flat batch."""
        return self.map_data(lambda tensor, dims: tensor[index] if tensor.ndim > dims else tensor)


class Group(Batched, Generic[Member]):
    """A list of batched modules."""

    def __init__(self, members: Iterable[Member]) -> None:
        super().__init__()
        for position, member in enumerate(members):
            self.add_module(str(position), member)

    def __iter__(self) -> Iterator[Member]:
        return cast("Iterator[Member]", iter(self._modules.values()))


def map_state(transform: Callable[[Tensor], Tensor], state: Nested) -> Nested:
    """Apply `transform` to each tensor in nested tuples, named or not."""
    if isinstance(state, Tensor):
        return cast(Nested, transform(state))
    if not isinstance(state, tuple):
        return state
    fields = [map_state(transform, field) for field in state]
    return cast(Nested, type(state)(*fields) if hasattr(state, "_fields") else tuple(fields))


def zip_states(combine: Callable[..., Tensor], *states: Nested) -> Nested:
    """Combine the tensors in the same place of several named tuples. A field that any of them lacks is None."""
    if isinstance(first := states[0], tuple):
        fields = zip(*cast("tuple[tuple, ...]", states), strict=True)
        return cast(Nested, type(first)(*(zip_states(combine, *same) for same in fields)))
    return cast(Nested, None if any(state is None for state in states) else combine(*states))


def state_rows(state: Nested, index: Rows) -> Nested:
    """The given samples of a layer's state. Scalars, and tensors whose first dimension is 1, are shared."""
    return map_state(lambda tensor: tensor[index] if tensor.ndim and len(tensor) != 1 else tensor, state)
