"""Classical layers with a few learned numbers each. `learn`, `prox` and `checkpoint` are as for `Unrolled`."""

from collections.abc import Sequence
from typing import Any

from torch import nn

from ..layers import ADMM, IHT, VAMP
from ..layers.learned import AdaptiveFBS
from ..operators import as_operator
from ..penalties import L1
from ..unrolled import Unrolled
from .base import Recoverer


class LearnedFBS(Recoverer):
    """Forward-backward steps on L1 − αL2 with momentum, a firm threshold and a threshold that follows each sample.

    It starts as ISTA preconditioned by ALISTA's W, with the threshold ‖Wᴴ(b − Ax)‖/√n. Scaling b scales x alike.

    Args:
        weight: γ in the objective, which only unsupervised training uses.
    """

    preconditioned = True

    def __init__(
        self,
        A: Any,
        depth: int = 16,
        *,
        weight: float = 0.1,
        learn: Sequence[str] = AdaptiveFBS.learnable,
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
    ) -> None:
        if not weight > 0:
            raise ValueError(f"weight must be positive, got {weight}")
        stack = Unrolled(AdaptiveFBS(), depth, learn=learn, prox=prox, checkpoint=checkpoint)
        super().__init__(A, stack, penalty=L1(weight), learn_matrix=learn_matrix)


class LearnedADMM(Recoverer):
    """ADMM with its penalty, threshold and α learned in each layer. It starts as `ADMM()` on the lasso at `weight`."""

    factorised = True

    def __init__(
        self,
        A: Any,
        depth: int = 16,
        *,
        weight: float = 0.1,
        learn: Sequence[str] = ADMM.learnable,
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
    ) -> None:
        stack = Unrolled(ADMM(), depth, learn=learn, prox=prox, checkpoint=checkpoint)
        super().__init__(A, stack, penalty=L1(weight), learn_matrix=learn_matrix)


class LearnedIHT(Recoverer):
    """IHT with a learned step and momentum in each layer. The sparsity defaults to m/4.

    It starts as `IHT(sparsity, step=1)` preconditioned by ALISTA's W.
    """

    preconditioned = True

    def __init__(
        self,
        A: Any,
        depth: int = 16,
        *,
        sparsity: int | None = None,
        learn: Sequence[str] = IHT.learnable,
        learn_matrix: bool = False,
        checkpoint: bool = False,
    ) -> None:
        A = as_operator(A)
        layer = IHT(max(1, A.shape[0] // 4) if sparsity is None else sparsity)
        super().__init__(A, Unrolled(layer, depth, learn=learn, checkpoint=checkpoint), learn_matrix=learn_matrix)


class LearnedVAMP(Recoverer):
    """VAMP with learned corrections to its damping and its fitted variances. It starts as `VAMP(damping=1)`."""

    factorised = True

    def __init__(
        self,
        A: Any,
        depth: int = 16,
        *,
        learn: Sequence[str] = VAMP.learnable,
        learn_matrix: bool = False,
        checkpoint: bool = False,
    ) -> None:
        stack = Unrolled(VAMP(damping=1.0), depth, learn=learn, checkpoint=checkpoint)
        super().__init__(A, stack, learn_matrix=learn_matrix)
