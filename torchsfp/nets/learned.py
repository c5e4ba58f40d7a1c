"""Classical layers with a few learned numbers each."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn

from ..errors import DesignWarning, warn
from ..layers import ADMM, IHT, VAMP, Layer
from ..layers.annealed import AnnealedADMM, RelaxedADMM
from ..layers.learned import AdaptiveFBS
from ..operators import as_operator
from ..operators.convert import OperatorLike
from ..penalties import L1, L1MinusL2, Penalty
from ..sets import NonNegative, Set
from .base import Aim, Recoverer
from .fitted import Design, FittedRecoverer


class _Automatic(FittedRecoverer):
    def __init__(
        self,
        A: OperatorLike,
        depth: int = 16,
        *,
        weight: float | None = None,
        penalty: Penalty | None = None,
        C: Set | None = None,
        design: Design | None = None,
        learn: Sequence[str] | None = None,
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
        aim: Aim | None = None,
    ) -> None:
        self.learn = learn
        options: dict[str, Any] = {"prox": prox, "learn_matrix": learn_matrix, "checkpoint": checkpoint, "aim": aim}
        super().__init__(A, depth, penalty=self.lasso_or(penalty, weight), C=C, design=design, **options)

    def learnable(self, layer: Layer) -> Sequence[str]:
        """α and the firm threshold are for the L1 norm, and have a closed form only on these sets."""
        penalty, simple = self.penalty, self.C is None or isinstance(self.C, NonNegative)
        lasso = simple and type(penalty) is L1 and penalty.entry_weights is None
        difference = isinstance(penalty, L1MinusL2)
        suits = {"alpha": lasso or difference, "firmness": lasso or (simple and difference)}
        return [name for name in layer.learnable if suits.get(name, True)]


class LearnedFBS(_Automatic):
    """Forward-backward steps on L1 − αL2, with momentum and a firm threshold. `repr` shows which design it has.

    The design "analytic" recovers signals through a random-like A. It starts as ISTA preconditioned by ALISTA's W, with
    the threshold ‖Wᴴ(b − Ax)‖/√n, so that scaling b scales x alike. The design "annealed" starts as `AnnealedADMM`, and
    suits any other A, and training on the objective.

    Args:
        A: `(m, n)` or an operator, as for `Recoverer`.
        depth: the number of layers.
        weight: the lasso's γ. By default 0.1, or what suits the signals that `fit` is given. The layers of the
            analytic design do not use it, nor the weight of a `penalty`.
        penalty: any penalty in place of `L1(weight)`.
        C: a set that every layer's x lies in.
        design: "analytic" or "annealed". By default it follows A and the aim, and a later change is announced.
        learn: the parameters to train, as for `Unrolled`. By default, all that suit the penalty and C.
        prox: a module in place of the threshold, as for `Unrolled`.
        learn_matrix: train A too, as for `Recoverer`.
        checkpoint: as for `Unrolled`.
        aim: asks for a safeguard, as for `Recoverer`.

    Example:
        >>> import torch, torchsfp as sfp
        >>> net = sfp.nets.LearnedFBS(torch.randn(20, 40), depth=4, C=sfp.NonNegative(), design="annealed")
        >>> net(torch.randn(5, 20), torch.randn(5, 20, 40)).shape  # an A for each sample
        torch.Size([5, 40])
    """

    preconditioned, weight_passed = True, False

    def lasso_or(self, penalty: Penalty | None, weight: float | None) -> Penalty:
        if weight is not None and not weight > 0:
            raise ValueError(f"weight must be positive, got {weight}")
        self.weight_passed = weight is not None
        return super().lasso_or(penalty, weight)

    def _watch(self, x: Tensor) -> None:
        super()._watch(x)
        if self.weight_passed and self.follows_scale:
            warn(
                "design='analytic' sets its own thresholds, so weight= counts only in objective and solve: for layers "
                "that follow it, pass design='annealed'",
                DesignWarning,
            )

    @property
    def adaptive_suits(self) -> bool:
        """The analytic design sets its own threshold, which takes a penalty that only thresholds."""
        assert self.penalty is not None
        slopes = self.penalty.slopes(self.A.shape[1])
        return slopes is not None and slopes.ridge is None and bool((self.penalty.weight > 0).all())

    def suitable_design(self) -> Design:
        return super().suitable_design() if self.adaptive_suits else "annealed"

    @property
    def follows_scale(self) -> bool:
        return self.design != "annealed"

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        assert self.penalty is not None
        if design != "annealed" and not (self.penalty.weight > 0).all():
            raise ValueError("the penalty's weight must be positive for design='analytic': use 'annealed'")
        layer = AnnealedADMM(self.depth) if design == "annealed" else AdaptiveFBS()
        return layer, self.learnable(layer)


class LearnedADMM(_Automatic):
    """ADMM with its penalty, threshold and α learned in each layer. The arguments are those of `LearnedFBS`.

    The design "analytic" starts as `ADMM()`. The design "annealed", which is taken for the objective, is over-relaxed
    and learns momenta too.
    """

    factorised = True

    def suitable_design(self) -> Design:
        return "annealed" if self.aim == "objective" else "analytic"

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        layer = RelaxedADMM(self.depth) if design == "annealed" else ADMM()
        return layer, self.learnable(layer)


class _OneRecurrence(FittedRecoverer):
    """Its designs differ only in the start, "analytic" for a random-like A and "annealed" for any other."""

    def describe_change(self, old: Design | None) -> str:
        return f"{type(self).__name__} changed to {self.extra_repr()}"


class LearnedIHT(_OneRecurrence):
    """IHT with a learned step and momentum in each layer.

    It starts as `IHT(sparsity)`, preconditioned by ALISTA's W if A is random-like. The other arguments are those of
    `LearnedFBS`.

    Args:
        sparsity: the non-zeros that each layer keeps, m/4 by default.
        penalty: it takes none.
        C: a soft constraint, as for `IHT`.
    """

    preconditioned = True

    def __init__(
        self,
        A: OperatorLike,
        depth: int = 16,
        *,
        sparsity: int | None = None,
        penalty: Penalty | None = None,
        C: Set | None = None,
        learn: Sequence[str] | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
        aim: Aim | None = None,
    ) -> None:
        A = as_operator(A)
        self.learn, self.sparsity = learn, max(1, A.shape[0] // 4) if sparsity is None else sparsity
        super().__init__(A, depth, penalty=penalty, C=C, learn_matrix=learn_matrix, checkpoint=checkpoint, aim=aim)

    def classical(self) -> Layer:
        return IHT(self.sparsity)

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        return IHT(self.sparsity), IHT.learnable

    def extra_repr(self) -> str:
        return f"{Recoverer.extra_repr(self)}, preconditioned={self.design != 'annealed'}"


class LearnedVAMP(_OneRecurrence):
    """VAMP with learned corrections to its damping and its fitted variances.

    It starts as `VAMP(damping=1)` if A is random-like, and else as `VAMP()`. It fits its own prior, so it refuses a
    `penalty` and a `C`. The other arguments are those of `LearnedFBS`.
    """

    factorised = needs_matrix = True
    by_column = False

    def __init__(
        self,
        A: OperatorLike,
        depth: int = 16,
        *,
        penalty: Penalty | None = None,
        C: Set | None = None,
        learn: Sequence[str] | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
        aim: Aim | None = None,
    ) -> None:
        self.learn = learn
        super().__init__(A, depth, penalty=penalty, C=C, learn_matrix=learn_matrix, checkpoint=checkpoint, aim=aim)

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        return VAMP(damping=None if design == "annealed" else 1.0), VAMP.learnable

    def extra_repr(self) -> str:
        return f"{Recoverer.extra_repr(self)}, damped={self.design == 'annealed'}"
