"""The classes that a saved file may name. Loading builds these and nothing else."""

import inspect
from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar, cast

from .tensors import ArrayLike, Matrix

# What a constructor's argument may be: a plain value, an array, a module, a schedule, or a sequence of those.
Argument: TypeAlias = ArrayLike | Matrix | str | Callable | Sequence["Argument"] | None
Arguments: TypeAlias = dict[str, Argument]

STORABLE: dict[str, type] = {}

Class = TypeVar("Class", bound=type)


def storable(cls: Class) -> Class:
    """Allow `cls` in saved files. It keeps each constructor argument under its own name, or has `arguments()`."""
    STORABLE[cls.__name__] = cls
    return cls


def arguments_of(instance: object, **known: Argument) -> Arguments:
    """The constructor's arguments: those that are `known`, and for the rest the attributes of the same names."""
    names = inspect.signature(type(instance)).parameters
    return {name: known[name] if name in known else getattr(instance, name) for name in names}


def saved_arguments(instance: object) -> Arguments:
    return instance.arguments() if hasattr(instance, "arguments") else arguments_of(instance)


def build_from(cls: type, arguments: Arguments) -> object:
    """The inverse of `saved_arguments`."""
    starred = [p.name for p in inspect.signature(cls).parameters.values() if p.kind is p.VAR_POSITIONAL]
    members = [member for name in starred for member in cast("Sequence[Argument]", arguments.get(name, ()))]
    return cls(*members, **{name: value for name, value in arguments.items() if name not in starred})
