"""Training on Lightning, which is imported only when one of these names is first used."""

import importlib
from collections.abc import Callable
from typing import TYPE_CHECKING

from .signals import SparseSignals, nmse_db

if TYPE_CHECKING:
    from .data import RecoveryData
    from .fitting import fit
    from .module import RecoveryModule
    from .sharded import solve_sharded

__all__ = ["RecoveryData", "RecoveryModule", "SparseSignals", "fit", "nmse_db", "solve_sharded"]

_HOMES = {"RecoveryData": "data", "RecoveryModule": "module", "fit": "fitting", "solve_sharded": "sharded"}


def __getattr__(name: str) -> Callable:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
