"""Numba kernels for the lasso and its relatives on a CPU. They are imported only when `solve` picks them."""
