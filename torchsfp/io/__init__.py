"""Reading users' files, and writing ours."""

from .networks import load, save

__all__ = ["load", "save"]
