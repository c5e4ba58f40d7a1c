"""Iterations with a learned or a fitted prior, of which the networks are built."""

from .ista import AdaptiveFBS, CoupledISTA, FreeISTA, SelectiveISTA

__all__ = ["AdaptiveFBS", "CoupledISTA", "FreeISTA", "SelectiveISTA"]
