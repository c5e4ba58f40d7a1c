"""What every layer is built from."""

from .layer import Layer, counter
from .parameters import Setting
from .state import LayerState

__all__ = ["Layer", "LayerState", "Setting", "counter"]
