"""Networks that have a design: a choice of layer, and of what is computed from A beforehand."""

from collections.abc import Sequence
from typing import ClassVar, Literal, get_args

import torch
from torch import Tensor, nn

from ..errors import DesignWarning, warn
from ..io.legacy import covers_all_vectors, upgrade_recoverer
from ..layers import Layer
from ..limits import DENSE_AT_ONCE_ENTRIES, DENSE_ENTRIES
from ..operators import Dense, Operator, Repeated
from ..operators.coherence import is_random_like
from ..operators.convert import OperatorLike
from ..operators.preconditioned import least_coherent
from ..operators.ridge import IterativeRidge
from ..penalties import L1, Penalty
from ..problem import Problem
from ..sets import Set
from ..storable import Arguments
from ..tensors import ArrayLike, is_readable, power, real_dtype
from ..unrolled import Unrolled
from .base import Aim, Recoverer
from .frozen import fold

# "analytic" steps through the W of Liu et al., which needs a random-like A. "annealed" is `AnnealedADMM`. "published"
# is a paper's recurrence, from a W that is stable on any A. "plain" is that of format 1. States store the position.
Design = Literal["plain", "analytic", "annealed", "published"]
DESIGNS = get_args(Design)

DEFAULT_WEIGHT = 0.1  # for entries of x near 1, and unit columns
_NEAR = 4.0  # training soon makes up for a weight that is off by this factor


class FittedRecoverer(Recoverer):
    """A subclass writes `layer`, which gives the layer of each design."""

    designs: ClassVar[tuple[Design, ...]] = ("analytic", "annealed")  # those that a user may ask for
    design_code: Tensor
    design: Design | None = None
    learn: Sequence[str] | None = None
    dense: Operator | None  # a sparse or matrix-free A, written out and factorised
    weight_given = True
    by_column = True  # whether the measurement vectors of a `Repeated` A share the layers' matrices

    def __init__(
        self,
        A: OperatorLike,
        depth: int,
        *,
        penalty: Penalty | None = None,
        C: Set | None = None,
        design: Design | None = None,
        prox: nn.Module | None = None,
        learn_matrix: bool = False,
        checkpoint: bool = False,
        aim: Aim | None = None,
    ) -> None:
        if design is not None and design not in self.designs:
            raise ValueError(f"design: {type(self).__name__} has {self.designs}, or None, got {design!r}")
        placeholder = Unrolled(self.classical(), depth, prox=prox, checkpoint=checkpoint)
        super().__init__(A, placeholder, penalty=penalty, C=C, learn_matrix=learn_matrix, aim=aim)
        self.register_buffer("design_code", torch.zeros_like(self.aim_code))
        self.pinned = design is not None
        self.adopt(design or self.suitable_design())

    def lasso_or(self, penalty: Penalty | None, weight: float | None) -> Penalty:
        """The penalty that a constructor's `penalty` and `weight` ask for."""
        if penalty is not None and weight is not None:
            raise ValueError("weight is that of the default L1, so with a penalty, give the weight to the penalty")
        self.weight_given = penalty is not None or weight is not None
        return L1(DEFAULT_WEIGHT if weight is None else weight) if penalty is None else penalty

    def layer(self, design: Design) -> tuple[Layer, Sequence[str]]:
        """The layer, and what it learns unless the user says otherwise."""
        raise NotImplementedError

    def configure(self) -> None:
        """Set what differs from layer to layer."""

    def core(self, A: Operator) -> Operator:
        """What measures one vector."""
        return A.operator if isinstance(A, Repeated) and self.by_column else A

    def _around(self, A: Operator, core: Operator) -> Operator:
        """`core` in the place of A's own."""
        whole = Repeated(core, A.count) if isinstance(A, Repeated) and self.by_column else core
        return whole.replace(input_shape=A.input_shape, output_shape=A.output_shape)

    def in_full(self, A: Operator, *, once: bool) -> Dense | None:
        """A's core as a matrix, if that is worth it `once` or at each call."""
        core = self.core(A)
        if isinstance(core, Dense):
            return core
        if core.declines_entries() or core.shape[0] * core.shape[1] > (
            DENSE_ENTRIES if once else DENSE_AT_ONCE_ENTRIES
        ):
            return None
        like = core.template()
        if core.dtype is None:  # it takes any precision, so it follows the layers'
            like = like.to(torch.promote_types(like.dtype, next(self.stack.parameters(), like).dtype))
        return Dense(core.entries(like))

    @torch.no_grad()
    def own_matrix(self) -> Dense | None:
        return self.in_full(self.operator(), once=not self.trains_A)

    def suitable_design(self) -> Design:
        if self.aim == "objective" and self.penalty is not None:
            return "annealed"
        dense = self.own_matrix()
        return "analytic" if dense is not None and is_random_like(dense) else "annealed"

    def prepare_for(self, aim: Aim, signals: Tensor | None = None) -> None:
        super().prepare_for(aim, signals)
        if any(value.any() for name, value in self.stack.named_parameters() if ".prox." not in name):
            return
        if self.chooses and not self.pinned and self.design != "plain":
            self._change(self.suitable_design(), f"to train on the {aim}")
        if signals is not None and not self.weight_given and not self.follows_scale:
            self._suit_weight(signals)

    @property
    def follows_scale(self) -> bool:
        """Whether scaling b scales x alike, whatever the weight."""
        return False

    @torch.no_grad()
    def _suit_weight(self, x: Tensor) -> None:
        """A threshold far above the signals passes no gradient, and one far below them hardly any."""
        assert self.penalty is not None
        squares = power(x.detach().cpu().to(torch.complex128)).nan_to_num(0, 0)
        amplitude = float((squares.square().sum() / squares.sum() / 3).sqrt())  # the deviation of Gaussian non-zeros
        if self.W is None and not self.preconditions:  # the weight is in the units of Aᴴb, and else in those of x
            amplitude *= float(self.operator().mean_square_column(self.A.template()))
        if not amplitude > 0 or 1 / _NEAR < DEFAULT_WEIGHT * amplitude / float(self.penalty.weight) < _NEAR:
            return
        weight = float(f"{DEFAULT_WEIGHT * amplitude:.1g}")
        self.penalty.weight.fill_(weight)
        warn(
            f"{type(self).__name__} takes weight={weight:g} to suit the signals; pass weight= to choose", DesignWarning
        )

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: dict | bool | list[str]) -> None:
        upgrade_recoverer(state_dict, prefix, self.state_dict().keys(), self.trains_A)
        stored = {name.removeprefix(prefix): value for name, value in state_dict.items() if name.startswith(prefix)}
        design = DESIGNS[int(stored.get("design_code", self.design_code))]
        if self.pinned and design != self.design:
            raise ValueError(f"the state is of design={design!r}, but this network was built with {self.design!r}")
        self.follow(design, stored)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def follow(self, design: Design, stored: dict[str, Tensor]) -> None:
        """Take on the design and the layout of a stored state."""
        relaid = isinstance(self.A, Repeated) and self.by_column and covers_all_vectors(stored, self.A.shape)
        if relaid:
            self.by_column = False
        self._change(design, "to match the stored state", again=relaid)
        if "design_code" in stored and not self.trains_A:
            written_out = any(name.startswith("dense.") for name in stored)
            if written_out != (self.dense is not None):
                self.dense = self._written_out(self.A, once=True) if written_out else None

    def _change(self, design: Design, reason: str, *, again: bool = False) -> None:
        if design == self.design and not again:
            return
        old, before = self.design, set(self.parameters())
        self.adopt(design)
        changed = before != set(self.parameters())
        if changed or "annealed" in (old, design):
            advice = " Its parameters have changed, so an optimiser that holds them must be made again." * changed
            warn(f"{self.describe_change(old)} {reason}.{advice}", DesignWarning)

    def describe_change(self, old: Design | None) -> str:
        return f"{type(self).__name__} changed from design={old!r} to design={self.design!r}"

    def adopt(self, design: Design) -> None:
        """Change to this design. The stack and the parameters that both designs have stay the same objects."""
        stack, like, (layer, learn) = self.stack, self.A.template(), self.layer(design)
        fresh = Unrolled(layer, stack.depth, learn=learn if self.learn is None else self.learn)
        fresh.to(like.device, real_dtype(like.dtype)).train(stack.training)
        for position, new in enumerate(fresh.layers):
            _inherit(new, stack.layers[position])
            stack.layers[position] = new
        stack.learn, self.design = fresh.learn, design
        self.design_code.fill_(DESIGNS.index(design))
        self.derive()
        self.configure()
        self.check()

    @property
    def factorises(self) -> bool:
        return self.factorised or (self.design == "annealed" and self.penalty is not None)

    @property
    def preconditions(self) -> bool:
        return self.design in ("analytic", "published") and not self.factorised

    def derive(self) -> None:
        self.W = self.dense = None
        if self.trains_A:
            return
        if isinstance(self.A, Dense):
            self.A = self.A.with_svd() if self.factorises else self.A.replace(U=None, values=None, Vh=None)
        elif self._writes_out(self.A):
            self.dense = self._written_out(self.A, once=True)
        self.W = self.preconditioner(self.A, once=True)

    def _writes_out(self, A: Operator) -> bool:
        """Whether the layers' linear solve is better done on a matrix."""
        if not self.factorises or self.design == "plain" or isinstance(A, Dense) or A.frame_bound is not None:
            return False
        core = self.core(A)
        return self.needs_matrix or isinstance(core, Dense) or isinstance(core.ridge(A.template()), IterativeRidge)

    needs_matrix = False

    def _written_out(self, A: Operator, *, once: bool) -> Operator | None:
        dense = self.in_full(A, once=once)
        return None if dense is None else self._around(A, dense.with_svd().with_norm() if once else dense)

    def preconditioner(self, A: Operator, *, once: bool = False) -> Operator | None:
        if self.design == "plain":
            return super().preconditioner(A)
        dense = self.in_full(A, once=once or self.W is not None) if self.preconditions else None
        if dense is None:
            if self.preconditions and self.W is not None:
                raise ValueError(f"A is too large for design={self.design!r}, which writes it out: use 'annealed'")
            return None
        W = self.analytic_matrix(dense)
        return W if self.core(A) is A else self._around(A, W)

    def analytic_matrix(self, A: Dense) -> Dense:
        # The eigenvalues of WᴴA are near n/m, and a full step diverges if that exceeds 2.
        return Dense(least_coherent(A).matrix * min(1.0, 2 * A.shape[0] / A.shape[1]))

    def problem(self, b: ArrayLike, A: OperatorLike = None) -> Problem:
        dense = getattr(self, "dense", None)
        if A is not None or self.trains_A:
            operator = self.operator(A)
            dense = self._written_out(operator, once=False) if self.design and self._writes_out(operator) else None
            if A is not None and self.preconditions:
                self._check_like_own(operator)
        elif dense is not None:
            self.operator()
        return super().problem(b, A) if dense is None else Problem(dense, b, self.C, penalty=self.penalty)

    def _check_like_own(self, A: Operator) -> None:
        """It looks at one sample, and only where that costs no wait."""
        core = self.core(A)
        if self.design != "analytic" or not isinstance(core, Dense) or not core.matrix.is_cpu:
            return
        readable = is_readable(core.matrix) and core.matrix.numel()
        if readable and not is_random_like(Dense(core.matrix.detach().reshape(-1, *core.shape)[0])):
            cure = "pass design='annealed'" if "design" in self.arguments() else "build it on an A like this one"
            warn(f"the network was designed for a random-like A, and can diverge on this one: {cure}", DesignWarning)

    def _frozen(self) -> nn.Module:
        net = self.snapshot()
        return fold(net) or super()._frozen()

    def arguments(self) -> Arguments:
        arguments = super().arguments()
        if "design" in arguments:
            arguments["design"] = self.design if self.pinned else None
        if "weight" in arguments:  # a weight that the user left open stays open
            arguments |= {"weight": None, "penalty": self.penalty if self.weight_given else None}
        return arguments

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, design={self.design!r}"


def _inherit(new: Layer, old: Layer) -> None:
    if getattr(old, "prox", None) is not None:
        new.set_prox(old.prox)  # type: ignore[operator]
    for owner, earlier in ((new, old), (new.corrections, old.corrections)):
        for name, parameter in earlier.named_parameters(recurse=False):
            if getattr(getattr(owner, name, None), "shape", None) == parameter.shape:
                setattr(owner, name, parameter)
