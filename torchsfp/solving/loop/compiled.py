"""`torch.compile` for a layer, with a way back to eager mode."""

import functools
from collections.abc import Callable

import torch

from ...errors import warn
from ...layers import Layer
from ...layers.base import LayerState
from ...problem import Problem


def _advance(layer: Layer, state: LayerState, problem: Problem) -> LayerState:
    return layer.forward(state, problem)


@functools.cache
def _fused() -> Callable:
    return torch.compile(_advance, fullgraph=True)


def compiled(layer: Layer) -> Callable[[LayerState, Problem], LayerState]:
    """The layer as one fused graph. If that cannot be built, it warns once and runs eagerly."""
    fused = True

    def advance(state: LayerState, problem: Problem) -> LayerState:
        nonlocal fused
        if fused:
            try:
                # All layers and problems share one function, so the default limit of 8 variants is too low.
                with torch._dynamo.config.patch(cache_size_limit=128):
                    return _fused()(layer, state, problem)
            except Exception as error:
                fused = False
                cause = str(error).strip().partition("\n")[0]
                warn(f"compile=True failed, so {type(layer).__name__} runs eagerly: {cause}")
        return layer(state, problem)

    return advance
