"""What every layer is built from."""

from .layer import Layer, counter
from .parameters import Setting

__all__ = ["Layer", "Setting", "counter"]
