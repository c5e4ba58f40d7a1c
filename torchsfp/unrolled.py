"""A fixed number of iterations as a trainable network."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint as recompute

from .batched import Module
from .layers import Layer
from .layers.base.proximal import ProximalLayer, with_alpha
from .problem import Problem
from .tensors import ArrayLike, as_count


class Unrolled(Module):
    """Turns a fixed number of iterations of a layer into a trainable network.

    Gradients flow through all the iterations. Untrained, it is the classical solver, stopped after `depth` of them.

    Args:
        layer: the iteration, such as `FISTA()`. The stack holds copies of it.
        depth: the number of iterations.
        learn: the names of the parameters to train, from the layer's `learnable`. Each is a correction to the classical
            value, so a trained stack carries over to another A.
        tied: share one set of parameters among the iterations.
        prox: a module, called with x or `(x, threshold)`, in place of the penalty's prox. Untied layers get copies.
        checkpoint: recompute each layer in the backward pass, and keep only the states between layers.

    Returns:
        Called on a `Problem`, it gives x `(*batch, *A.input_shape)`. `forward` has the options.

    References:
        Gregor and LeCun (2010).

    Example:
        >>> net = sfp.Unrolled(sfp.FISTA(), depth=4, learn=("step", "threshold"))
        >>> x = net(sfp.Problem(torch.randn(20, 40), torch.randn(5, 20), penalty=sfp.L1(0.1)))
        >>> x.shape, x.requires_grad, len(list(net.parameters()))
        (torch.Size([5, 40]), True, 8)
    """

    def __init__(
        self,
        layer: Layer,
        depth: int,
        *,
        learn: Sequence[str] = (),
        tied: bool = False,
        prox: nn.Module | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(layer, Layer):
            raise TypeError(f"layer must be a layer, such as FBS(), got {layer!r}")
        self.depth, self.tied, self.checkpoint = as_count(depth, "depth", 1), tied, checkpoint
        self.learn = (learn,) if isinstance(learn, str) else tuple(learn)
        layer = copy.deepcopy(layer)
        layer.learn(self.learn)
        if prox is not None:
            if not isinstance(layer, ProximalLayer) or not layer.takes_penalty:
                raise ValueError(f"prox: {type(layer).__name__} applies no penalty's prox; use FBS, FISTA or ADMM")
            layer.set_prox(prox)
        self.layers: Any = nn.ModuleList([layer] if tied else [copy.deepcopy(layer) for _ in range(self.depth)])

    def forward(
        self, problem: Problem, x0: ArrayLike | None = None, *, all_layers: bool = False, depth: int | None = None
    ) -> Tensor:
        """Runs the layers on a problem.

        Args:
            problem: a `Problem`. For a network from b to x, see `sfp.nets`.
            x0: the start, `(..., *A.input_shape)`, and zero by default.
            all_layers: give every layer's estimate, along a new first dimension.
            depth: stop after so many layers.

        Returns:
            x, `(*batch, *A.input_shape)`, or `(depth, *batch, *A.input_shape)` with `all_layers`.
        """
        if not isinstance(problem, Problem):
            raise TypeError(f"Unrolled takes a Problem, got {type(problem).__name__}; sfp.nets map b to x")
        if depth is not None and not 1 <= depth <= self.depth:
            raise ValueError(f"depth must lie in 1 to {self.depth}, got {depth}")
        first, problem = self.layers[0], self.check(problem)
        flat, x, batch = problem.flattened(x0)
        flat = flat.prepared(x)
        first.warn_if_unproven(flat, x)
        state, estimates = first.init(flat, x), []
        for position in range(depth or self.depth):
            layer = first if self.tied else self.layers[position]
            if self.checkpoint and torch.is_grad_enabled():
                state = recompute(layer, state, flat, use_reentrant=False)
            else:
                state = layer(state, flat)
            if all_layers:
                estimates.append(problem.unflatten(state.x, batch))
        return torch.stack(estimates) if all_layers else problem.unflatten(state.x, batch)

    def check(self, problem: Problem) -> Problem:
        """The problem as the layers take it. Raises if they cannot."""
        if self.layers[0].varies("alpha"):
            problem = problem.replace(penalty=with_alpha(problem.penalty))
        self.layers[0].check(problem)
        problem.check_ranks()
        return problem

    def arguments(self) -> dict[str, Any]:
        first = self.layers[0]
        options = {name: getattr(self, name) for name in ("depth", "learn", "tied", "checkpoint")}
        return {"layer": first, "prox": getattr(first, "prox", None), **options}
