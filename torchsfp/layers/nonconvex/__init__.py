"""Iterations for non-convex penalties, such as L1 − αL2."""
