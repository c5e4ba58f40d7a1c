"""The published descendants of ISTA.

Each takes `weight`, the γ of the lasso that it starts out solving; `prox`, a module in place of the soft threshold;
and `checkpoint`, as `Unrolled` does. `selection` is `(growth, cap)`: at layer k, the largest min(k·growth, cap)
percent of the entries are not shrunk. None turns that off.
"""

from collections.abc import Sequence
from typing import Any

from torch import nn

from ..layers.learned import CoupledISTA, FreeISTA, SelectiveISTA
from ..operators import as_operator
from ..penalties import L1
from ..schedules import Geometric
from ..unrolled import Unrolled
from .base import Recoverer

_LEARN = ("step", "threshold")


def _select_supports(net: Recoverer, selection: Sequence[float] | None) -> None:
    if selection is None:
        return
    if len(selection) != 2 or not all(0 <= percent <= 100 for percent in selection):
        raise ValueError(f"selection must be two percentages, (growth, cap), or None, got {selection}")
    for k, layer in enumerate(net.stack.layers, 1):
        layer.trusted = int(min(k * selection[0], selection[1]) / 100 * net.A.shape[1])


class LISTA(Recoverer):
    """x⁺ = S_θ(W₁b + W₂x), with both matrices and θ learned in each layer (Gregor and LeCun, 2010). Starts as ISTA."""

    def __init__(
        self, A: Any, depth: int = 16, *, weight: float = 0.1, prox: nn.Module | None = None, checkpoint: bool = False
    ) -> None:
        A = as_operator(A)
        stack = Unrolled(FreeISTA(A.shape, A.template().dtype), depth, learn=_LEARN, prox=prox, checkpoint=checkpoint)
        super().__init__(A, stack, penalty=L1(weight))


class LISTACP(Recoverer):
    """x⁺ = S_θ(x + Wᴴ(b − Ax)), with W and θ learned in each layer (Chen et al., 2018).

    It starts as ISTA with support selection.
    """

    def __init__(
        self,
        A: Any,
        depth: int = 16,
        *,
        weight: float = 0.1,
        selection: Sequence[float] | None = (1.2, 13.0),
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
    ) -> None:
        A = as_operator(A)
        layer = CoupledISTA(A.shape, A.template().dtype)
        stack = Unrolled(layer, depth, learn=_LEARN, prox=prox, checkpoint=checkpoint)
        super().__init__(A, stack, penalty=L1(weight), learn_matrix=learn_matrix)
        self.selection = selection
        _select_supports(self, selection)


class ALISTA(Recoverer):
    """LISTA-CP with W computed from A, so that each layer learns only a step and a threshold (Liu et al., 2019).

    It starts as ISTA preconditioned by W, with support selection and a threshold that falls from 5γ to γ/20.
    """

    preconditioned = True

    def __init__(
        self,
        A: Any,
        depth: int = 16,
        *,
        weight: float = 0.1,
        selection: Sequence[float] | None = (1.2, 13.0),
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
    ) -> None:
        layer = SelectiveISTA(threshold=Geometric(5.0, 0.05, max(depth - 1, 1)))
        stack = Unrolled(layer, depth, learn=_LEARN, prox=prox, checkpoint=checkpoint)
        super().__init__(A, stack, penalty=L1(weight), learn_matrix=learn_matrix)
        self.selection = selection
        _select_supports(self, selection)
