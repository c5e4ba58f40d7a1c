"""Penalties, solvers and networks as parts of a deepinv project."""

from typing import Any

import torch
from torch import Tensor, nn

from ..errors import require
from ..layers import Layer
from ..nets import Recoverer
from ..operators import as_operator
from ..operators.convert import Physics
from ..penalties import Penalty
from ..problem import Problem
from ..sets import Set
from ..solving import solve
from ..unrolled import Unrolled

_deepinv: Any = require("deepinv", "torchsfp.interop.deepinv")

__all__ = ["Prior", "Reconstructor"]


class Prior(_deepinv.optim.Prior):
    """Makes a penalty into a deepinv prior, for deepinv's own optimisers.

    Args:
        penalty: any penalty. deepinv's `lambda_reg` multiplies its own weight.

    Returns:
        Called on x `(batch, ...)`, it gives the penalty's values `(batch,)`. Its `prox(x, gamma=step)` keeps x's shape.

    Example:
        >>> from torchsfp.interop.deepinv import Prior
        >>> Prior(sfp.L1(1.0)).prox(torch.full((1, 1, 1, 2), 3.0), gamma=0.5).tolist()
        [[[[2.5, 2.5]]]]
    """

    def __init__(self, penalty: Penalty) -> None:
        super().__init__()
        self.penalty, self.explicit_prior = penalty, penalty.has_value

    def fn(self, x: Tensor, *args: object, **kwargs: object) -> Tensor:
        return self.penalty(x.flatten(1))

    def prox(self, x: Tensor, *args: object, gamma: float | Tensor = 1.0, **kwargs: object) -> Tensor:
        step = gamma.flatten() if isinstance(gamma, Tensor) and gamma.ndim else gamma
        return self.penalty.prox(x.flatten(1), step).reshape(x.shape)


class Reconstructor(_deepinv.models.Reconstructor):
    """Makes a solver or a network into a deepinv model, for deepinv's `Trainer`, losses and metrics.

    Args:
        method: an `Unrolled` stack, a layer to run to convergence, or None to let `solve` choose. These use the physics
            of each call. One of `sfp.nets` uses its own A instead.
        penalty: the penalty on x, as for `Problem`. One of `sfp.nets` holds its own.
        C: the set that x must lie in, likewise.
        **options: for `solve`, such as `tol`.

    Returns:
        Called as `model(y, physics)`, with y `(batch, ...)`, it gives x in the shape of `physics.A_adjoint(y)`.

    Example:
        >>> import deepinv
        >>> from torchsfp.interop.deepinv import Reconstructor
        >>> physics = deepinv.physics.Inpainting((1, 4, 4), mask=0.5)
        >>> model = Reconstructor(sfp.Unrolled(sfp.FISTA(), depth=3), penalty=sfp.L1(0.01))
        >>> model(physics(torch.rand(2, 1, 4, 4)), physics).shape
        torch.Size([2, 1, 4, 4])
    """

    def __init__(
        self,
        method: Unrolled | Layer | Recoverer | None = None,
        *,
        penalty: Penalty | None = None,
        C: Set | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        if isinstance(method, Recoverer) and (penalty is not None or C is not None):
            raise ValueError("a network holds its own penalty and C")
        if options and not isinstance(method, Layer | None):
            raise ValueError(f"{', '.join(options)}: options are for solve, but the method has a fixed depth")
        self.method: nn.Module | None = method
        self.penalty, self.C, self.options = penalty, C, options

    def forward(self, y: Tensor, physics: Physics, **kwargs: object) -> Tensor:
        if isinstance(self.method, Recoverer):
            with torch.no_grad():
                shape = physics.A_adjoint(y[:1]).shape[1:]
            return self.method(y.reshape(-1, *self.method.A.output_shape)).reshape(len(y), *shape)
        problem = Problem(as_operator(physics, example=y), y, self.C, penalty=self.penalty)
        if isinstance(self.method, Layer | None):
            return solve(problem, self.method, **self.options).x
        return self.method(problem)
