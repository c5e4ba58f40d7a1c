"""The published descendants of ISTA. Each runs its paper's recurrence on any A, unless another design is asked for."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..errors import DesignWarning, warn
from ..layers import Layer
from ..layers.learned.annealed import AnnealedADMM, AnnealedLISTA
from ..layers.learned.ista import CoupledISTA, FreeISTA, SelectiveISTA
from ..operators import Dense
from ..operators.coherence import is_random_like
from ..operators.convert import OperatorLike
from ..operators.preconditioned import stable_least_coherent
from ..penalties import Penalty
from ..sets import Set
from ..storable import Arguments
from ..tensors import nonzero
from .base import Aim
from .fitted import Design, FittedRecoverer

_CONDITION = 10.0  # of an A that is not random-like, as W sees it
_FIRST, _LAST = 5.0, 0.05  # the factor on γ at the start of training, which falls geometrically with the layers
_ISTA_STEP = 1.8  # times 1/L
_SELECTION = (1.2, 13.0)  # of Chen et al. (2018)


class _Descendant(FittedRecoverer):
    designs = ("published", "annealed", "analytic")
    chooses = False
    selection: Sequence[float] | None = None
    damped: Tensor | None  # whether W was computed for an A that is not random-like

    def suitable_design(self) -> Design:
        return "published"

    def learned_by(self, design: Design) -> Sequence[str]:
        return ("step", "threshold", "rho", "carry") if design == "annealed" else ("step", "threshold")

    def matrices(self) -> tuple[tuple[int, int], torch.dtype]:
        """The shape and the dtype of the layers' matrices."""
        return self.core(self.A).shape, self.A.template().dtype

    def adopt(self, design: Design) -> None:
        dense = self.own_matrix() if design == "published" else None
        self._damps = dense is not None and not is_random_like(dense)
        flag = torch.full_like(self.aim_code, self._damps) if design == "published" else None
        self.register_buffer("damped", flag)
        super().adopt(design)

    def prepare_for(self, aim: Aim, signals: Tensor | None = None) -> None:
        untrained = not any(value.any() for name, value in self.stack.named_parameters() if ".prox." not in name)
        super().prepare_for(aim, signals)
        if aim == "objective" and untrained and self.design == "published" and self.W is not None:
            self._start_as_ista()

    @torch.no_grad()
    def _start_as_ista(self) -> None:
        """W and the falling threshold recover signals, but only ISTA's own lead to the least objective."""
        assert self.W is not None
        norm, A, W = self.A.norm_bound(), self.core(self.A).entries(), self.core(self.W).entries()
        step = _ISTA_STEP / nonzero(norm).square()
        for layer in self.stack.layers:
            if isinstance(layer, CoupledISTA):
                layer.offset.copy_((step * A - W) * norm)
                layer.corrections["threshold"].copy_((step / layer.value("threshold", 1.0, step)).log())

    def follow(self, design: Design, stored: dict[str, Tensor]) -> None:
        super().follow(design, stored)
        self._damps = bool(stored.get("damped", self._damps))

    def describe_change(self, old: Design | None) -> str:
        aside = ", which is not its paper's recurrence but AnnealedADMM," if self.design == "annealed" else ""
        return super().describe_change(old) + aside

    def analytic_matrix(self, A: Dense) -> Dense:
        if self.design != "published":
            return super().analytic_matrix(A)
        return stable_least_coherent(A, _CONDITION if self._damps else None)

    def configure(self) -> None:
        selection = (0, 0) if self.selection is None else self.selection
        if len(selection) != 2 or not all(0 <= percent <= 100 for percent in selection):
            raise ValueError(f"selection must be two percentages, (growth, cap), or None, got {selection}")
        if self.design == "annealed" and self.pinned and tuple(selection) not in ((0, 0), _SELECTION):
            raise ValueError("selection belongs to the published recurrence: design='annealed' selects no support")
        for k, layer in enumerate(self.stack.layers, 1):
            layer.trusted = min(k * selection[0], selection[1])
            if self.design in ("published", "analytic") or (self.design == "plain" and self.preconditioned):
                layer.settings["threshold"] = _FIRST * (_LAST / _FIRST) ** ((k - 1) / max(self.depth - 1, 1))

    def arguments(self) -> Arguments:
        if self.design != "annealed":
            return super().arguments()
        return super().arguments() | {"design": "annealed"} | ({"selection": None} if self.selection else {})


class LISTA(_Descendant):
    """Learned ISTA, which trains two matrices and a threshold in each layer.

        x⁺ = soft(W₁b + W₂x, θ)

    Here soft is the soft threshold. It starts from W₁ = Wᴴ and W₂ = I − WᴴA, for `ALISTA`'s W, with a threshold θ that
    falls from 5γ to γ/20 over the layers. To train on the objective it starts as ISTA instead, which `fit` arranges
    through `prepare_for("objective")`. It has no safeguard unless you ask for one.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps a copy, unless A requires a gradient, as for `Recoverer`.
        depth: the number of layers.
        weight: γ, the weight of the L1 penalty. By default 0.1, or what suits the signals that `fit` is given.
        penalty: any penalty in place of `L1(weight)`. Its prox takes the place of the soft threshold.
        C: a set that every layer's x lies in.
        design: "published" by default. "annealed" runs `AnnealedADMM` instead, which is not the paper's network.
        prox: a module in place of the threshold, called with x or `(x, threshold)`. Each layer gets a copy.
        learn_matrix: train a dense A too. Its columns keep their lengths.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.
        aim: "objective" or "signal" asks for a safeguard, as for `Recoverer`.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`. `Recoverer.forward` has the options.

    References:
        Gregor and LeCun (2010).

    Example:
        >>> sfp.nets.LISTA(torch.randn(20, 40), depth=4, C=sfp.NonNegative())(torch.randn(5, 20)).shape
        torch.Size([5, 40])
    """

    training_steps = 1200

    def __init__(
        self,
        A: OperatorLike,
        depth: int = 16,
        *,
        weight: float | None = None,
        penalty: Penalty | None = None,
        C: Set | None = None,
        design: Design | None = None,
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
        aim: Aim | None = None,
    ) -> None:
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

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        if design == "annealed":
            return AnnealedLISTA(self.depth, *self.matrices(), free=True), self.learned_by(design)
        return FreeISTA(*self.matrices()), self.learned_by(design)


class _Selective(_Descendant):
    def __init__(
        self,
        A: OperatorLike,
        depth: int = 16,
        *,
        weight: float | None = None,
        penalty: Penalty | None = None,
        C: Set | None = None,
        design: Design | None = None,
        selection: Sequence[float] | None = _SELECTION,
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
        aim: Aim | None = None,
    ) -> None:
        self.selection = selection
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


class LISTACP(_Selective):
    """LISTA with coupled weights, which trains one matrix and a threshold in each layer.

        x⁺ = soft(x + Wᴴ(b − Ax), θ)

    Here soft is the soft threshold. It starts as `ALISTA`, and has no safeguard unless you ask for one.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps a copy, unless A requires a gradient, as for `Recoverer`.
        depth: the number of layers.
        weight: γ, the weight of the L1 penalty. By default 0.1, or what suits the signals that `fit` is given.
        penalty: any penalty in place of `L1(weight)`. Its prox takes the place of the soft threshold.
        C: a set that every layer's x lies in.
        design: "published" by default. "annealed" runs `AnnealedADMM` instead, which is not the paper's network.
        selection: `(growth, cap)`, by default (1.2, 13). At layer k, the largest min(k·growth, cap) percent of the
            entries are not shrunk, which is called support selection. None turns that off.
        prox: a module in place of the threshold, called with x or `(x, threshold)`. Each layer gets a copy.
        learn_matrix: train a dense A too. Its columns keep their lengths.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.
        aim: "objective" or "signal" asks for a safeguard, as for `Recoverer`.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`. `Recoverer.forward` has the options.

    References:
        Chen et al. (2018).

    Example:
        >>> sfp.nets.LISTACP(torch.randn(20, 40), depth=4, selection=None)(torch.randn(5, 20)).shape
        torch.Size([5, 40])
    """

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        if design == "annealed":
            return AnnealedLISTA(self.depth, *self.matrices(), free=False), self.learned_by(design)
        return CoupledISTA(*self.matrices()), self.learned_by(design)


class ALISTA(_Selective):
    """Analytic LISTA, which computes its matrix W from A and trains only a step and a threshold in each layer.

        x⁺ = soft(x + step·Wᴴ(b − Ax), θ), where W has the columns wᵢ = (AAᴴ)⁻¹aᵢ/(aᵢᴴ(AAᴴ)⁻¹aᵢ)

    Here soft is the soft threshold. The steps start as large as is stable. If A is not random-like, AAᴴ is first
    shifted so that its condition number is at most 100. It has no safeguard unless you ask for one.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps a copy, unless A requires a gradient, as for `Recoverer`.
        depth: the number of layers.
        weight: γ, the weight of the L1 penalty. By default 0.1, or what suits the signals that `fit` is given.
        penalty: any penalty in place of `L1(weight)`. Its prox takes the place of the soft threshold.
        C: a set that every layer's x lies in.
        design: "published" by default. "annealed" runs `AnnealedADMM` instead, which is not the paper's network.
        selection: `(growth, cap)`, by default (1.2, 13). At layer k, the largest min(k·growth, cap) percent of the
            entries are not shrunk, which is called support selection. None turns that off.
        prox: a module in place of the threshold, called with x or `(x, threshold)`. Each layer gets a copy.
        learn_matrix: train a dense A too. Its columns keep their lengths.
        checkpoint: recompute each layer in the backward pass, which trades time for memory.
        aim: "objective" or "signal" asks for a safeguard, as for `Recoverer`.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`. `Recoverer.forward` has the options.

    References:
        Liu et al. (2019).

    Example:
        >>> net = sfp.nets.ALISTA(torch.randn(20, 40), depth=4)
        >>> sum(parameter.numel() for parameter in net.parameters())
        8
    """

    preconditioned = True

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        layer = AnnealedADMM(self.depth) if design == "annealed" else SelectiveISTA()
        return layer, self.learned_by(design)

    def configure(self) -> None:
        super().configure()
        if self.design == "published" and self.A.frame_bound is None and self.own_matrix() is None:
            warn("A is too large for ALISTA's W, so A itself stands in: design='annealed' suits it", DesignWarning)
