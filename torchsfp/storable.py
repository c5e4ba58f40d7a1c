"""The classes that a saved file may name. Loading builds these and nothing else."""

import inspect
from typing import Any, TypeVar

STORABLE: dict[str, type] = {}

Class = TypeVar("Class", bound=type)


def storable(cls: Class) -> Class:
    """Allow `cls` in saved files. It keeps each constructor argument under its own name, or has `arguments()`."""
    STORABLE[cls.__name__] = cls
    return cls


def arguments_of(instance: Any, **known: Any) -> dict[str, Any]:
    """The constructor's arguments: those that are `known`, and for the rest the attributes of the same names."""
    names = inspect.signature(type(instance)).parameters
    return {name: known[name] if name in known else getattr(instance, name) for name in names}


def saved_arguments(instance: Any) -> dict[str, Any]:
    return instance.arguments() if hasattr(instance, "arguments") else arguments_of(instance)


def build_from(cls: type, arguments: dict[str, Any]) -> Any:
    """The inverse of `saved_arguments`."""
    starred = [p.name for p in inspect.signature(cls).parameters.values() if p.kind is p.VAR_POSITIONAL]
    members = [member for name in starred for member in arguments.get(name, ())]
    return cls(*members, **{name: value for name, value in arguments.items() if name not in starred})
