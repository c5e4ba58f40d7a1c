"""Adapters for other libraries: `torchsfp.interop.deepinv` and `torchsfp.interop.sklearn`."""
