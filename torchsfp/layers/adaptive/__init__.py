"""Iterations that tune their own steps or weights as they run."""
