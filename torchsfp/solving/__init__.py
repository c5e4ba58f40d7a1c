"""Running a method until it converges."""

from .path import Path, path
from .solution import History, Solution, Status
from .solve import solve

__all__ = ["History", "Path", "Solution", "Status", "path", "solve"]
