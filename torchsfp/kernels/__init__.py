"""Compiled CPU routines on float64 arrays. They know nothing of `Problem`."""
