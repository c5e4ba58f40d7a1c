"""Classical layers with a few learned numbers each."""

from collections.abc import Sequence

from torch import Tensor, nn

from ..errors import DesignWarning, warn
from ..layers import ADMM, IHT, VAMP, Layer
from ..layers.learned.annealed import AnnealedADMM, RelaxedADMM
from ..layers.learned.ista import AdaptiveFBS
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
        super().__init__(
            A,
            depth,
            penalty=self.lasso_or(penalty, weight),
            C=C,
            design=design,
            prox=prox,
            learn_matrix=learn_matrix,
            checkpoint=checkpoint,
            aim=aim,
        )

    def learnable(self, layer: Layer) -> Sequence[str]:
        """α and the firm threshold are for the L1 norm, and have a closed form only on these sets."""
        penalty, simple = self.penalty, self.C is None or isinstance(self.C, NonNegative)
        lasso = simple and type(penalty) is L1 and penalty.entry_weights is None
        difference = isinstance(penalty, L1MinusL2)
        suits = {"alpha": lasso or difference, "firmness": lasso or (simple and difference)}
        return [name for name in layer.learnable if suits.get(name, True)]


class LearnedFBS(_Automatic):
    """Unrolled forward-backward splitting that learns a few numbers in each layer, and the first network to try.

        x⁺ = prox(x + step·Wᴴ(b − Ax) + momentum·(x − x⁻))

    Here x⁻ is the estimate before x, and the prox is that of L1 − αL2 with a firm threshold. There are two designs, and
    `repr` shows which one it has.

    - "analytic" is the formula above, and recovers signals through a random-like A. It starts as ISTA preconditioned by
      `ALISTA`'s W, with the threshold ‖Wᴴ(b − Ax)‖/√n, so that scaling b scales x alike.
    - "annealed" starts as `AnnealedADMM`. It suits any other A, and training on the objective.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps a copy, unless A requires a gradient, as for `Recoverer`.
        depth: the number of layers.
        weight: γ, the weight of the L1 penalty. By default 0.1, or what suits the signals that `fit` is given. The
            layers of the analytic design do not use it, nor the weight of a `penalty`.
        penalty: any penalty in place of `L1(weight)`.
        C: a set that every layer's x lies in.
        design: "analytic" or "annealed". By default it follows A and the aim, and a later change gives a
            `DesignWarning`.
        learn: the names of the parameters to train, as for `Unrolled`. By default, all that suit the penalty and C.
        prox: a module in place of the threshold, called with x or `(x, threshold)`. Each layer gets a copy.
        learn_matrix: train a dense A too. Its columns keep their lengths.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.
        aim: "objective" or "signal" asks for a safeguard, as for `Recoverer`.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`. `Recoverer.forward` has the options.

    References:
        Lou and Yan (2018), for the prox of L1 − αL2, and Liu et al. (2019), for W.

    Example:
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
    """Unrolled ADMM that learns its penalty parameter ρ, its threshold and α in each layer.

    Each layer solves a ridge regression with A, applies the prox, and updates the dual variable, as `ADMM` does. The
    design "analytic" starts as `ADMM()`. The design "annealed", which is taken for training on the objective, is
    over-relaxed and learns momenta too.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps a copy, unless A requires a gradient, as for `Recoverer`.
        depth: the number of layers.
        weight: γ, the weight of the L1 penalty. By default 0.1, or what suits the signals that `fit` is given.
        penalty: any penalty in place of `L1(weight)`.
        C: a set that every layer's x lies in.
        design: "analytic" or "annealed". By default it follows the aim, and a later change gives a `DesignWarning`.
        learn: the names of the parameters to train, as for `Unrolled`. By default, all that suit the penalty and C.
        prox: a module in place of the threshold, called with x or `(x, threshold)`. Each layer gets a copy.
        learn_matrix: train a dense A too. Its columns keep their lengths.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.
        aim: "objective" or "signal" asks for a safeguard, as for `Recoverer`.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`. `Recoverer.forward` has the options.

    Example:
        >>> sfp.nets.LearnedADMM(torch.randn(20, 40), depth=4)(torch.randn(5, 20)).shape
        torch.Size([5, 40])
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
    """Unrolled iterative hard thresholding that learns a step and a momentum in each layer.

        x⁺ = H(y + step·Wᴴ(b − Ay)), where y is x with momentum, and H keeps the largest entries

    It starts as `IHT(sparsity)`. W is `ALISTA`'s if A is random-like, and otherwise A itself.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps a copy, unless A requires a gradient, as for `Recoverer`.
        depth: the number of layers.
        sparsity: the non-zeros that each layer keeps, m/4 by default.
        penalty: must be None, since it takes none.
        C: a soft constraint, as for `IHT`.
        learn: the names of the parameters to train, as for `Unrolled`. By default all of `IHT.learnable`.
        learn_matrix: train a dense A too. Its columns keep their lengths.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.
        aim: "objective" or "signal" asks for a safeguard, as for `Recoverer`.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`. `Recoverer.forward` has the options.

    Example:
        >>> net = sfp.nets.LearnedIHT(torch.randn(20, 40), depth=4, sparsity=3)
        >>> net(torch.randn(2, 20)).count_nonzero(-1).tolist()
        [3, 3]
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
    """Unrolled vector approximate message passing, with learned corrections to its damping and its variances.

    It fits its own prior and noise level to each sample, so it works untrained. It starts as `VAMP(damping=1)` if A is
    random-like, and otherwise as `VAMP()`.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps a copy, unless A requires a gradient, as for `Recoverer`.
        depth: the number of layers.
        penalty: must be None, since it fits its own prior.
        C: must be None, for the same reason.
        learn: the names of the parameters to train, as for `Unrolled`. By default all of `VAMP.learnable`.
        learn_matrix: train a dense A too. Its columns keep their lengths.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.
        aim: "objective" or "signal" asks for a safeguard, as for `Recoverer`.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`. `Recoverer.forward` has the options.

    Example:
        >>> A = torch.randn(50, 100) / 50**0.5
        >>> b, x = sfp.SparseSignals(A, density=0.05).sample(4, seed=0)
        >>> bool(sfp.nmse_db(sfp.nets.LearnedVAMP(A, depth=12)(b), x) < -20)
        True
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
