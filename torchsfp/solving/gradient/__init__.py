"""Making a solution differentiable. `solve` records no graph, so every method differentiates alike."""

from .attach import differentiable, needs_gradient

__all__ = ["differentiable", "needs_gradient"]
