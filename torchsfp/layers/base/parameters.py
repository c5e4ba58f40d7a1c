"""A layer's numeric parameters: set, scheduled or learned."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ...batched import Module
from ...errors import ParameterWarning, warn
from ...problem import Problem
from ...renamed import PARAMETERS
from ...schedules import Schedule, Table
from ...storable import Arguments, arguments_of
from ...tensors import Number, as_tensor, has_values

Setting = float | Tensor | Sequence[float] | Schedule | None

# These may be zero, so they are corrected by a shift, not a factor.
ADDITIVE = ("alpha", "momentum", "firmness", "carry", "inertia")


class Tunable(Module):
    """Each parameter is a number, a schedule, or None for a value that is safe for the problem."""

    learnable: ClassVar[tuple[str, ...]] = ()

    def __init__(self, **settings: Setting) -> None:
        super().__init__()
        self.settings = {name: _as_setting(name, setting) for name, setting in settings.items()}
        self.corrections = nn.ParameterDict()
        self.learned: tuple[str, ...] = ()

    def arguments(self) -> Arguments:
        """The constructor's arguments, for saving."""
        return arguments_of(self, **self.settings)

    def learn(self, names: Iterable[str]) -> None:
        """Give each named parameter a trainable correction, which starts neutral."""
        for name in map(self._current_name, names):
            if name not in self.learnable:
                raise ValueError(f"learn: {type(self).__name__} can learn any of {self.learnable}, got {name!r}")
            if name not in self.learned:
                self.corrections[name] = nn.Parameter(torch.zeros(()))
                self.learned = (*self.learned, name)

    def value(self, name: str, default: Number, k: Tensor) -> Any:
        """A parameter at iteration k: its setting or else `default`, with the learned correction."""
        setting = self.settings.get(name)
        value = default if setting is None else setting(k) if callable(setting) else setting
        if name not in self.learned:
            return value
        correction = self.corrections[name]
        correction = correction if correction.dtype == k.dtype else correction.to(k.dtype)
        correction = correction if name in ADDITIVE else correction.exp()
        if isinstance(value, float) and value == (0 if name in ADDITIVE else 1):  # one operation fewer, forth and back
            return correction
        return value + correction if name in ADDITIVE else value * correction

    def varies(self, name: str) -> bool:
        """Whether a parameter may differ from its default."""
        return self.settings.get(name) is not None or name in self.learned

    @property
    def scheduled(self) -> bool:
        return any(callable(setting) for setting in self.settings.values())

    def proven_ranges(self, problem: Problem, lipschitz: Tensor) -> dict[str, tuple[Number, Number]]:
        """The lower and upper limit within which each parameter is proven to converge."""
        return {}

    def warn_if_unproven(self, problem: Problem, x: Tensor) -> None:
        given = {name: v for name, v in self.settings.items() if isinstance(v, float) and name not in self.learned}
        if not given or not has_values(x) or not x.numel():
            return
        for name, limits in self.proven_ranges(problem, problem.lipschitz(x).detach()).items():
            low, high = float(as_tensor(limits[0], name).max()), float(as_tensor(limits[1], name).min())
            slack = 1.05  # the bound on ‖A‖² can be this much too large
            if name in given and not low / slack <= given[name] <= high * (slack if torch.is_tensor(limits[1]) else 1):
                message = f"{type(self).__name__} is proven to converge for {low:.4g} < {name} < {high:.4g}"
                warn(f"{message}, got {given[name]:.4g}", ParameterWarning)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: dict | bool | list[str]) -> None:
        for old, name in PARAMETERS.items():
            if name in self.learned and f"{prefix}corrections.{old}" in state_dict:
                state_dict[f"{prefix}corrections.{name}"] = state_dict.pop(f"{prefix}corrections.{old}")
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        if (learned := tuple(map(self._current_name, self.learned))) != self.learned:
            self.corrections = nn.ParameterDict(list(zip(learned, self.corrections.values(), strict=True)))
            self.learned = learned

    def _current_name(self, name: str) -> str:
        """A user's own layer may still learn a parameter of the old name."""
        return name if name in self.learnable else PARAMETERS.get(name, name)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={setting}" for name, setting in self.settings.items() if setting is not None)


def _as_setting(name: str, setting: Setting) -> float | Schedule | None:
    if setting is None or callable(setting):
        return setting
    if isinstance(setting, Sequence) and setting and not isinstance(setting, str):
        return Table(tuple(_as_number(name, value) for value in setting))
    return _as_number(name, setting)


def _as_number(name: str, value: float | Tensor | Sequence[float]) -> float:
    if getattr(value, "requires_grad", False):
        raise ValueError(f"{name} requires a gradient: to train it, use Unrolled(..., learn=({name!r},))")
    if getattr(value, "ndim", 0) or isinstance(value, Sequence):
        raise ValueError(f"{name} must be one number, a list of them or a schedule, got {value!r}")
    number = float(value)
    if not (0 < number < math.inf or (number == 0 and name in ADDITIVE)):
        raise ValueError(f"{name} must be {'non-negative' if name in ADDITIVE else 'positive'} and finite, got {value}")
    return number
