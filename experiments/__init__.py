"""Reproductions of the papers, worked examples and benchmarks. Run `python -m experiments` for the list."""
