"""An unrolled stack together with the problem that it solves."""

import copy
import inspect
from typing import Any

from torch import Tensor, nn

from ..batched import Module
from ..operators import Dense, Operator, as_operator
from ..operators.base import flatten
from ..operators.preconditioned import Preconditioned, least_coherent
from ..penalties import Penalty
from ..problem import Problem
from ..sets import Set
from ..tensors import has_values, real_dtype
from ..unrolled import Unrolled


class Recoverer(Module):
    """Makes any `Unrolled` stack a network from b to x, which `fit` can train and `save` can store.

    Args:
        A: shared by all samples. The network keeps its own copy.
        learn_matrix: train a dense A too.
    """

    preconditioned = False
    factorised = False

    def __init__(
        self,
        A: Any,
        stack: Unrolled,
        *,
        penalty: Penalty | None = None,
        C: Set | None = None,
        learn_matrix: bool = False,
    ) -> None:
        super().__init__()
        operator = as_operator(A).map_data(lambda data, _: data.detach().clone())
        if operator.batch_shape:
            raise ValueError(f"a network needs one A for all samples, got a batch of {operator.batch_shape}")
        if any(has_values(data) and not data.isfinite().all() for data in operator.buffers()):
            raise ValueError("A holds NaN or inf, but must be finite")
        self.learn_matrix, self.penalty, self.C = learn_matrix, copy.deepcopy(penalty), C
        self.W: Operator | None = None
        if learn_matrix:
            if not isinstance(operator, Dense):
                raise ValueError(f"learn_matrix needs a dense A, got {type(operator).__name__}")
            operator = Dense(nn.Parameter(operator.matrix))
        else:
            for piece in operator.pieces():
                piece.prepare()
            operator = (
                operator.with_svd() if self.factorised and isinstance(operator, Dense) else operator
            ).with_norm()
            self.W = self.preconditioner(operator)
        self.A, like = operator, operator.template()
        self.stack = stack.to(like.device, real_dtype(like.dtype))
        stack.check(self.problem(like.new_zeros(operator.output_shape)))

    def preconditioner(self, A: Operator) -> Operator | None:
        """The W that takes the place of A in the gradient, if any."""
        return least_coherent(A) if self.preconditioned and isinstance(A, Dense) else None

    @property
    def depth(self) -> int:
        return self.stack.depth

    @property
    def prox(self) -> nn.Module | None:
        return getattr(self.stack.layers[0], "prox", None)

    def problem(self, b: Any) -> Problem:
        """The problem as the layers see it."""
        W = self.preconditioner(self.A) if self.learn_matrix else self.W
        return Problem(self.A if W is None else Preconditioned(self.A, W), b, self.C, penalty=self.penalty)

    def forward(self, b: Any, *, all_layers: bool = False, depth: int | None = None) -> Tensor:
        """x or, with `all_layers`, every layer's estimate along a new first dimension. `depth` stops early."""
        return self.stack(self.problem(b), all_layers=all_layers, depth=depth)

    def objective(self, b: Any, x: Tensor) -> Tensor:
        """½‖Ax − b‖² + penalty(x) for each sample, which unsupervised training lowers."""
        return self.problem(b).objective(flatten(x, self.A.input_shape, "x"))

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, for saving. Those that the network does not keep are on its parts."""
        owners = (self, self.stack, self.stack.layers[0], self.penalty)
        return {
            name: next(getattr(owner, name) for owner in owners if hasattr(owner, name))
            for name in inspect.signature(type(self)).parameters
        }
