"""Finding a device, and building things for the default one."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import torch
from torch import Tensor, nn

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


def accelerator() -> torch.device | None:
    """The machine's GPU or other accelerator, if it has one."""
    return torch.accelerator.current_accelerator() if torch.accelerator.is_available() else None


def built_on_host(build: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Run a constructor or a factory on the CPU, then move what it made to torch's default device.

    A seed then gives the same numbers on every device, and the work may use float64 and NumPy.
    """

    @functools.wraps(build)
    def wrapper(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        target = torch.get_default_device()
        if target.type == "cpu":
            return build(*arguments, **options)
        with torch.device("cpu"):
            result = build(*arguments, **options)
        if isinstance(result, Tensor):
            return cast(Result, result.to(target))
        if result is None and isinstance(arguments[0], nn.Module):
            arguments[0].to(target)
        return result

    return wrapper
