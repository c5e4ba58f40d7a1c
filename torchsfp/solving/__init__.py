"""Running a method until it converges."""

from .path import Path, path
from .solution import History, Solution, Status
from .solve import explain, solve

__all__ = ["History", "Path", "Solution", "Status", "explain", "path", "solve"]
