"""The classes that a saved file may name. Loading builds these and nothing else."""

import inspect
from typing import Any, TypeVar

STORABLE: dict[str, type] = {}

Class = TypeVar("Class", bound=type)


def storable(cls: Class) -> Class:
    """Allow `cls` in saved files. It must keep each constructor argument in an attribute of the same name."""
    STORABLE[cls.__name__] = cls
    return cls


def arguments_of(instance: Any) -> dict[str, Any]:
    """The constructor arguments that rebuild a storable instance."""
    if hasattr(instance, "arguments"):
        return instance.arguments()
    return {name: getattr(instance, name) for name in inspect.signature(type(instance)).parameters}
