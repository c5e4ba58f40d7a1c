"""Networks whose layers are chosen to suit A and what they are trained on."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from ..layers import Layer
from ..operators import Dense, Operator
from ..operators.convert import OperatorLike
from ..operators.preconditioned import is_random_like, least_coherent
from ..penalties import Penalty
from ..problem import Problem
from ..tensors import ArrayLike, real_dtype
from ..unrolled import Unrolled
from .base import Aim, Recoverer

# "analytic" recovers sparse signals through a random-like A, and "annealed" is stable on any A. "plain" is kept for
# the networks that were saved in format 1.
Design = Literal["plain", "analytic", "annealed"]
DESIGNS = get_args(Design)

_DENSE_UP_TO = 1 << 24  # entries of a sparse or matrix-free A that are worth holding in full, to factorise it


class FittedRecoverer(Recoverer):
    """A subclass writes `layer`, which gives the layer of each design."""

    design_code: Tensor
    design: Design | None = None
    learn: Sequence[str] | None = None

    def __init__(
        self,
        A: OperatorLike,
        depth: int,
        *,
        penalty: Penalty | None = None,
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
        aim: Aim | None = None,
    ) -> None:
        placeholder = Unrolled(self.classical(), depth, prox=prox, checkpoint=checkpoint)
        super().__init__(A, placeholder, penalty=penalty, learn_matrix=learn_matrix, aim=aim or "signal")
        self.register_buffer("design_code", torch.zeros_like(self.aim_code))
        self._adopt(self._suitable_design())

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        """The layer, and what it learns unless the user says otherwise."""
        raise NotImplementedError

    def configure(self) -> None:
        """Set what differs from layer to layer."""

    def _in_full(self) -> Dense | None:
        A = self.A
        if isinstance(A, Dense):
            return A
        return Dense(A.entries().detach()) if A.shape[0] * A.shape[1] <= _DENSE_UP_TO else None

    def _suitable_design(self) -> Design:
        dense = self._in_full()
        lasso = self.aim == "objective" and self.penalty is not None
        return "analytic" if not lasso and dense is not None and is_random_like(dense) else "annealed"

    def prepare_for(self, aim: Aim, signals: Tensor | None = None) -> None:
        super().prepare_for(aim)
        untrained = not any(value.any() for name, value in self.stack.named_parameters() if ".prox." not in name)
        if untrained and self.design != "plain":
            self._adopt(self._suitable_design())

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *rest: Any, **options: Any) -> None:
        if any(name.startswith(f"{prefix}A.") for name in state_dict):
            state_dict.setdefault(f"{prefix}design_code", torch.zeros_like(self.design_code))
        self._adopt(DESIGNS[int(state_dict.get(f"{prefix}design_code", self.design_code))])
        super()._load_from_state_dict(state_dict, prefix, *rest, **options)

    def _adopt(self, design: Design) -> None:
        """Change to this design. Parameters that both have stay the same objects, which an optimiser may hold."""
        if design == self.design:
            return
        old, like, (layer, learn) = self.stack, self.A.template(), self.layer(design)
        stack = Unrolled(layer, old.depth, learn=learn if self.learn is None else self.learn, checkpoint=old.checkpoint)
        stack.to(like.device, real_dtype(like.dtype)).train(old.training)
        for new, before in zip(stack.layers, old.layers, strict=True):
            if getattr(before, "prox", None) is not None:
                new.set_prox(before.prox)
            for owner, earlier in ((new, before), (new.corrections, before.corrections)):
                for name, parameter in earlier.named_parameters(recurse=False):
                    if hasattr(owner, name):
                        setattr(owner, name, parameter)
        self.stack, self.design = stack, design
        self.design_code.fill_(DESIGNS.index(design))
        self._factorise(design)
        self.configure()
        stack.check(self.problem(like.new_zeros(self.A.output_shape)))

    def _factorise(self, design: Design) -> None:
        self.W = self.dense = None
        if self.learn_matrix:
            return
        factorised = self.factorised or (design == "annealed" and self.penalty is not None)
        if isinstance(self.A, Dense):
            self.A = self.A.replace(U=None, values=None, Vh=None) if not factorised else self.A.with_svd()
        elif factorised and design != "plain" and self.A.frame_bound is None and (dense := self._in_full()) is not None:
            dense.input_shape, dense.output_shape = self.A.input_shape, self.A.output_shape
            self.dense = dense.with_svd().with_norm()
        self.W = self.preconditioner(self.A)

    def preconditioner(self, A: Operator) -> Operator | None:
        if self.design == "plain":
            return super().preconditioner(A)
        dense = self._in_full() if self.design == "analytic" and not self.factorised else None
        if dense is None:
            return None
        # The eigenvalues of WᴴA are near n/m, and a full step diverges if that exceeds 2.
        return Dense(least_coherent(dense).matrix * min(1.0, 2 * A.shape[0] / A.shape[1]))

    def problem(self, b: ArrayLike) -> Problem:
        dense = getattr(self, "dense", None)
        return super().problem(b) if dense is None else Problem(dense, b, penalty=self.penalty)
