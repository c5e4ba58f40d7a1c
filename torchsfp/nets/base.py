"""An unrolled stack together with the problem that it solves."""

import copy
import inspect
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..batched import Module
from ..layers import FBS, Layer
from ..operators import Dense, Operator, as_operator
from ..operators.base import flatten
from ..operators.convert import OperatorLike
from ..operators.preconditioned import Preconditioned, least_coherent
from ..penalties import Penalty
from ..problem import Problem
from ..sets import Set
from ..solving import Solution, solve
from ..tensors import ArrayLike, has_values, real_dtype
from ..unrolled import Unrolled
from .safeguard import best_multiple, bounded, descending

Aim = Literal["signal", "objective"]
AIMS = (None, *get_args(Aim))


class Recoverer(Module):
    """Makes any `Unrolled` stack a network from b to x, which `fit` can train and `save` can store.

    Args:
        A: shared by all samples. The network keeps its own copy.
        learn_matrix: train a dense A too.
        aim: sets the safeguard. For "objective", each layer's estimate is at least as low as a classical step from the
            one before. For "signal", one that fits b worse than zero does is replaced by the classical method's.
            None means no safeguard, until `fit` trains on b alone.
    """

    aim_code: Tensor
    preconditioned = False
    factorised = False

    def __init__(
        self,
        A: OperatorLike,
        stack: Unrolled,
        *,
        penalty: Penalty | None = None,
        C: Set | None = None,
        learn_matrix: bool = False,
        aim: Aim | None = None,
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
        self.register_buffer("aim_code", torch.zeros((), dtype=torch.int64, device=like.device))
        self.set_aim(aim)
        stack.check(self.problem(like.new_zeros(operator.output_shape)))

    def set_aim(self, aim: Aim | None) -> None:
        if aim not in AIMS:
            raise ValueError(f"aim must be 'signal', 'objective' or None, got {aim!r}")
        self.aim = aim
        self.aim_code.fill_(AIMS.index(aim))

    def end_training(self) -> None:
        pass

    def prepare_for(self, aim: Aim, signals: Tensor | None = None) -> None:
        """`fit` calls this with what its data can teach."""
        self.set_aim(aim if aim == "objective" or self.aim is not None else None)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **options: Any) -> None:
        if any(name.startswith(f"{prefix}A.") for name in state_dict):  # format 1 has no aim
            state_dict.setdefault(f"{prefix}aim_code", torch.zeros_like(self.aim_code))
        self.set_aim(AIMS[int(state_dict.get(f"{prefix}aim_code", self.aim_code))])
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def preconditioner(self, A: Operator) -> Operator | None:
        """The W that takes the place of A in the gradient, if any."""
        return least_coherent(A) if self.preconditioned and isinstance(A, Dense) else None

    @property
    def depth(self) -> int:
        return self.stack.depth

    @property
    def prox(self) -> nn.Module | None:
        return getattr(self.stack.layers[0], "prox", None)

    def problem(self, b: ArrayLike) -> Problem:
        """The problem as the layers see it."""
        W = self.preconditioner(self.A) if self.learn_matrix else self.W
        return Problem(self.A if W is None else Preconditioned(self.A, W), b, self.C, penalty=self.penalty)

    def stated(self, b: ArrayLike) -> Problem:
        """The problem with A's true adjoint, as `solve` takes it."""
        return Problem(self.A, b, self.C, penalty=self.penalty)

    def classical(self) -> Layer:
        """The layer that the safeguard falls back on."""
        return FBS()

    def forward(self, b: ArrayLike, *, all_layers: bool = False, depth: int | None = None) -> Tensor:
        """x or, with `all_layers`, every layer's estimate along a new first dimension. `depth` stops early."""
        every = all_layers or self.aim == "objective"
        estimates = self.stack(self.problem(b), all_layers=every, depth=depth)
        if self.aim is None:
            return estimates
        problem, start, batch = self.stated(b).flattened()
        problem = problem.replace(A=problem.A.with_norm(start))
        proposals = estimates.reshape(len(estimates) if every else 1, *start.shape)
        if self.aim == "objective":
            chosen = descending(problem, start, proposals, self.classical())
        else:
            chosen = bounded(problem, start, proposals, self.classical(), depth or self.depth)
        return chosen.reshape(estimates.shape) if all_layers else problem.unflatten(chosen[-1], batch)

    def unguarded(self, b: ArrayLike, *, depth: int | None = None) -> Tensor:
        """The last layer's own estimate. Training takes this, since a step that is never chosen would never learn."""
        if self.aim is None or type(self).forward is not Recoverer.forward:
            return self(b, depth=depth)
        x = self.stack(self.problem(b), depth=depth)
        if self.aim == "signal":
            return x
        problem, start, _ = self.stated(b).flattened()
        return best_multiple(problem, x.reshape(start.shape)).reshape(x.shape)

    def solve(self, b: ArrayLike, method: Layer | None = None, **options: Any) -> Solution:
        """Finish from the network's estimate with `sfp.solve`, which certifies the result."""
        with torch.no_grad():
            estimate = self(b)
        return solve(self.stated(b), method, x0=estimate, **options)

    def objective(self, b: ArrayLike, x: Tensor) -> Tensor:
        """½‖Ax − b‖² + penalty(x) for each sample, which unsupervised training lowers."""
        return self.problem(b).objective(flatten(x, self.A.input_shape, "x"))

    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, for saving. Those that the network does not keep are on its parts."""
        owners = (self, self.stack, self.stack.layers[0], self.penalty)
        return {
            name: next(getattr(owner, name) for owner in owners if hasattr(owner, name))
            for name in inspect.signature(type(self)).parameters
        }
