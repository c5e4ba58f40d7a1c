"""An unrolled stack together with the problem that it solves."""

import copy
import inspect
import weakref
from collections.abc import Iterable
from typing import Any, Literal, TypeVar, get_args

import torch
from torch import Tensor, nn

from ..batched import Batched, Module
from ..errors import refuse_complex_onnx, warn
from ..io.legacy import upgrade_recoverer
from ..layers import FBS, Layer
from ..operators import Dense, Operator, as_operator
from ..operators.atoms import Atoms
from ..operators.base import flatten
from ..operators.convert import OperatorLike
from ..operators.preconditioned import Preconditioned, least_coherent
from ..penalties import Penalty
from ..problem import Problem
from ..sets import Set
from ..solving import Solution, solve
from ..storable import Arguments
from ..tensors import ArrayLike, has_values, is_readable, real_dtype
from ..unrolled import Unrolled
from .safeguard import best_multiple, bounded, descending

Aim = Literal["signal", "objective"]
AIMS = (None, *get_args(Aim))
_TO_SHARE = "to train it, build the network on an nn.Parameter itself, or call net(b, A) with the present A"
Piece = TypeVar("Piece", bound=Batched | None)


class Recoverer(Module):
    """Makes any `Unrolled` stack a network from b to x, which `fit` can train and `save` can store.

        x = stack(Problem(A, b, C, penalty=penalty))

    It is the base of the other networks here that hold an A, so they all have its methods.

    Args:
        A: a matrix `(m, n)` or an operator. The network keeps its own copy, unless A requires a gradient: then it is
            shared, trains with the network, and all that follows from it is computed afresh at each call.
        stack: the layers, as an `Unrolled`.
        penalty: the penalty on x, as for `Problem`.
        C: the set that x must lie in, as for `Problem`.
        learn_matrix: train a dense A too. Its columns keep their lengths, and `net.A.entries()` gives it.
        aim: asks for a safeguard. For "objective", each layer's objective is at least as low as after a classical step
            from the estimate before. For "signal", an estimate that fits b worse than the start does is replaced by the
            classical method's. None means no safeguard, until `fit` trains on b alone.

    Returns:
        Called on b `(..., m)`, it gives x `(..., n)`.

    References:
        Heaton et al. (2023), for the safeguard.

    Example:
        >>> stack = sfp.Unrolled(sfp.ISTA(), depth=4, learn=("step", "threshold"))
        >>> net = sfp.nets.Recoverer(torch.randn(20, 40), stack, penalty=sfp.L1(0.1))
        >>> net(torch.randn(5, 20), all_layers=True).shape
        torch.Size([4, 5, 40])
    """

    aim_code: Tensor
    aim: Aim | None
    preconditioned = False
    factorised = False
    chooses = True  # whether training on b alone may turn the safeguard on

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
        operator = as_operator(A)
        if operator.batch_shape:
            raise ValueError(
                f"a network holds one A, got a batch of {operator.batch_shape}: build it on one, and call net(b, A)"
            )
        if any(has_values(data) and not data.isfinite().all() for data in operator.buffers()):
            raise ValueError("A holds NaN or inf, but must be finite")
        self.learn_matrix, self.penalty, self.C = learn_matrix, _own(penalty), _own(C)
        if not learn_matrix and any(_is_computed(data) for data in operator.buffers()):
            warn(f"A was computed from tensors that train, but the network keeps it as it is now: {_TO_SHARE}")
            operator = operator.map_data(lambda data, _: data.detach() if _is_computed(data) else data)
        self.trains_A = learn_matrix or _requires_gradient(operator)
        self._originals = _Originals(() if self.trains_A else operator.parameters())
        self.W: Operator | None = None
        if learn_matrix:
            if not isinstance(operator, Dense | Atoms):
                raise ValueError(f"learn_matrix needs a dense A, got {type(operator).__name__}")
            operator = operator if isinstance(operator, Atoms) else Atoms(operator.matrix)
        elif not self.trains_A:
            operator = self._fixed(operator)
            self.W = self.preconditioner(operator)
        self.A, like = operator, operator.template()
        self.stack = stack.to(like.device, real_dtype(like.dtype))
        self.register_buffer("aim_code", torch.zeros((), dtype=torch.int64, device=like.device))
        self.set_aim(aim)
        self.aim_given, self._watched = aim is not None, False
        self.check()

    def _fixed(self, A: Operator) -> Operator:
        """A copy with all that iterations reuse."""
        A = A.map_data(lambda data, _: data.detach().clone()).prepared_copy()
        return (A.with_svd() if self.factorised and isinstance(A, Dense) else A).with_norm()

    @torch.no_grad()
    def check(self) -> None:
        """Raise if the layers cannot handle the network's problem."""
        self.stack.check(self.problem(self.A.template().new_zeros(self.A.output_shape)))

    def set_aim(self, aim: Aim | None) -> None:
        if aim not in AIMS:
            raise ValueError(f"aim must be 'signal', 'objective' or None, got {aim!r}")
        self.aim, self.aim_given = aim, aim is not None
        self.aim_code.fill_(AIMS.index(aim))

    def prepare_for(self, aim: Aim, signals: Tensor | None = None) -> None:
        """Suits an untrained network to what it is going to learn.

        `fit` calls this first. In your own loop, call it before you make the optimiser, since it may change the
        parameters.

        Args:
            aim: "signal" if the data hold the true x, or "objective" to train on b alone.
            signals: a batch of true x, `(batch, n)`, from which a network whose weight was left open picks one.
        """
        if self.chooses and not self.aim_given:
            self.set_aim("objective" if aim == "objective" else None)
            self.aim_given = False
        for piece in self.A.pieces():
            for name, data in piece.named_buffers(recurse=False):
                if data.requires_grad:
                    warn(f"A's {name} requires a gradient but is no nn.Parameter, so training leaves it as it is")
                    self.A = self.A.map_data(lambda data, _: data if isinstance(data, nn.Parameter) else data.detach())
                    return

    def end_training(self) -> None:
        if isinstance(self.A, Atoms):
            self.A.settle()

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *rest: dict | bool | list[str]) -> None:
        upgrade_recoverer(state_dict, prefix, self.state_dict().keys(), self.trains_A)
        aim = AIMS[int(state_dict.get(f"{prefix}aim_code", self.aim_code))]
        if aim != self.aim:
            self.set_aim(aim)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def preconditioner(self, A: Operator) -> Operator | None:
        """The W that takes the place of A in the gradient, if any."""
        return least_coherent(A) if self.preconditioned and isinstance(A, Dense) else None

    @property
    def depth(self) -> int:
        return self.stack.depth

    @property
    def prox(self) -> nn.Module | None:
        return getattr(self.stack.layers[0], "prox", None)

    def operator(self, A: OperatorLike = None) -> Operator:
        """The A of one call: the one given, or else the network's own as it is now."""
        if A is not None:
            return as_operator(A)
        watched = torch.is_grad_enabled() and not torch.compiler.is_compiling()
        if watched and self.trains_A and any(_is_computed(data) for data in self.A.buffers()):
            raise RuntimeError(
                f"A was a view of a parameter, and moving or converting the model has parted them: {_TO_SHARE}"
            )
        if watched and not self.trains_A and (self.A.trains or self._originals.train()):
            raise RuntimeError(
                "A was fixed when the network was built, and its norm and factors are stored, so it cannot train: "
                "build the network with learn_matrix=True, or on an A that requires a gradient"
            )
        return self.A.dense() if isinstance(self.A, Atoms) else self.A

    def problem(self, b: ArrayLike, A: OperatorLike = None) -> Problem:
        """The problem as the layers see it."""
        operator = self.operator(A)
        W = self.W if A is None and not self.trains_A else self.preconditioner(operator)
        return Problem(operator if W is None else Preconditioned(operator, W), b, self.C, penalty=self.penalty)

    def stated(self, b: ArrayLike, A: OperatorLike = None) -> Problem:
        """The problem with A's true adjoint, as `solve` takes it."""
        return Problem(self.operator(A), b, self.C, penalty=self.penalty)

    def classical(self) -> Layer:
        """The layer that the safeguard falls back on."""
        return FBS()

    def forward(
        self,
        b: ArrayLike,
        A: OperatorLike = None,
        *,
        x0: ArrayLike | None = None,
        all_layers: bool = False,
        depth: int | None = None,
    ) -> Tensor:
        """Estimates x from its measurements.

        Args:
            b: the measurements, `(..., m)`.
            A: what measured b, if not the network's own A: `(m, n)`, one for each sample, or an operator.
            x0: the start, `(..., n)`, and zero by default.
            all_layers: give every layer's estimate, along a new first dimension.
            depth: stop after so many layers.

        Returns:
            x, `(..., n)`, or `(depth, ..., n)` with `all_layers`.
        """
        every = all_layers or self.aim == "objective"
        estimates = self._run(b, A, x0, all_layers=every, depth=depth)
        if self.aim is None:
            return estimates
        problem, start, batch = self.stated(b, A).flattened(x0)
        problem = problem.replace(A=problem.A.with_norm(start))
        proposals = estimates.reshape(estimates.shape[0] if every else 1, *start.shape)
        if self.aim == "objective":
            chosen = descending(problem, start, proposals, self.classical())
        else:
            chosen = bounded(problem, start, proposals, self.classical(), depth or self.depth)
        return chosen.reshape(estimates.shape) if all_layers else problem.unflatten(chosen[-1], batch)

    def _run(
        self, b: ArrayLike, A: OperatorLike, x0: ArrayLike | None, *, all_layers: bool, depth: int | None
    ) -> Tensor:
        problem = self.problem(b) if A is None else self.problem(b, A)  # a subclass's may take b alone
        if problem.dtype.is_complex:
            refuse_complex_onnx()
        x = self.stack(problem, x0, all_layers=all_layers, depth=depth)
        if x.requires_grad and not self._watched and is_readable(x):
            estimate = x.detach()
            x.register_hook(lambda _: self._watch(estimate))
        return x

    def _watch(self, x: Tensor) -> None:
        """Only the first backward pass is looked at, since that waits on the device."""
        self._watched = True
        if self.penalty is not None and x.numel() and not x.any():
            warn(
                "every entry fell below the threshold, so the network gets no gradient: lower its weight, or scale "
                "the data up"
            )

    def unguarded(
        self, b: ArrayLike, A: OperatorLike = None, *, x0: ArrayLike | None = None, depth: int | None = None
    ) -> Tensor:
        """Estimates x without the safeguard, for training.

        Train a safeguarded network on this, since a step that the safeguard rejects gets no gradient.

        Args:
            b: the measurements, `(..., m)`.
            A: what measured b, if not the network's own A.
            x0: the start, `(..., n)`, and zero by default.
            depth: stop after so many layers.

        Returns:
            The last layer's own estimate, `(..., n)`. For the aim "objective" on a lasso, it is the multiple of that
            with the least objective.
        """
        if self.aim is None or type(self).forward is not Recoverer.forward:
            return self(b, *([] if A is None else [A]), depth=depth, **({} if x0 is None else {"x0": x0}))
        x = self._run(b, A, x0, all_layers=False, depth=depth)
        if self.aim == "signal":
            return x
        problem, start, _ = self.stated(b, A).flattened(x0)
        return best_multiple(problem, x.reshape(start.shape)).reshape(x.shape)

    def solve(self, b: ArrayLike, method: Layer | None = None, *, A: OperatorLike = None, **options: Any) -> Solution:
        """Finishes from the network's estimate with `sfp.solve`, which checks the result.

        Args:
            b: the measurements, `(..., m)`.
            method: a layer to repeat. By default `solve` chooses.
            A: what measured b, if not the network's own A.
            **options: for `sfp.solve`, such as `tol`.

        Returns:
            The `Solution` of the network's problem.
        """
        with torch.no_grad():
            estimate = self(b) if A is None else self(b, A)
        return solve(self.stated(b, A), method, x0=estimate, **options)

    def objective(self, b: ArrayLike, x: Tensor, A: OperatorLike = None) -> Tensor:
        """Computes ½‖Ax − b‖² + penalty(x), which is the loss for training on b alone.

        Args:
            b: the measurements, `(..., m)`.
            x: the estimates, `(..., n)`.
            A: what measured b, if not the network's own A.

        Returns:
            One value for each sample, `(...)`.
        """
        problem = self.problem(b) if A is None and not self.trains_A else self.stated(b, A)
        return problem.objective(flatten(x, problem.A.input_shape, "x"))

    def freeze(self) -> nn.Module:
        """Makes a plain module for inference and export, which has nothing left to train.

        It is a snapshot: further training does not change it. `docs/deploying.md` says which constants are folded in.

        Returns:
            An `nn.Module` that maps b `(..., m)` to the same x `(..., n)`.

        Example:
            >>> frozen = sfp.nets.LISTA(torch.randn(20, 40), depth=4).freeze()
            >>> frozen(torch.randn(20)).shape
            torch.Size([40])
        """
        with torch.no_grad():
            return self._frozen().eval()

    def _frozen(self) -> nn.Module:
        return Frozen(self.snapshot())

    def snapshot(self) -> "Recoverer":
        """A copy that shares nothing with this network, and holds A fixed as it is now."""
        A = self.operator().map_data(lambda data, _: data.detach()) if self.trains_A else self.A
        twin = copy.deepcopy(self, {id(self.A): copy.deepcopy(A)}).requires_grad_(False)
        if self.trains_A:
            if _requires_gradient(twin.A):
                raise ValueError("A is a function that holds trainable tensors of its own: make it an nn.Module")
            twin.A, twin.trains_A, twin.learn_matrix = twin._fixed(twin.A), False, False
            twin.derive()
        return twin

    def derive(self) -> None:
        """Store what follows from a fixed A."""
        self.W = self.preconditioner(self.A)

    def arguments(self) -> Arguments:
        """The constructor's arguments, for saving. Those that the network does not keep are on its parts."""
        owners = (self, self.stack, self.stack.layers[0], self.penalty)
        return {
            name: next(getattr(owner, name) for owner in owners if hasattr(owner, name))
            for name in inspect.signature(type(self)).parameters
        }

    def extra_repr(self) -> str:
        return f"depth={self.depth}, aim={self.aim!r}"


class Frozen(nn.Module):
    """A network that no shorter form fits, with nothing left to train."""

    def __init__(self, net: Recoverer) -> None:
        super().__init__()
        self.net = net

    def forward(self, b: Tensor) -> Tensor:
        return self.net(b)


class _Originals:
    """The parameters of which a fixed A is a copy. A copy of the network has nothing to do with them."""

    def __init__(self, parameters: Iterable[Tensor] = ()) -> None:
        self.references = [weakref.ref(parameter) for parameter in parameters]

    def __reduce__(self) -> tuple[type, tuple]:
        return _Originals, ()

    def train(self) -> bool:
        return any(getattr(reference(), "requires_grad", False) for reference in self.references)


def _is_computed(data: Tensor) -> bool:
    """Whether it would go stale as the tensors behind it train. A view of a parameter follows that."""
    if data.grad_fn is None or not is_readable(data):
        return False
    base = data._base
    shared = (
        base is not None and base.is_leaf and base.untyped_storage().data_ptr() == data.untyped_storage().data_ptr()
    )
    return not shared


def _own(piece: Piece) -> Piece:
    """A copy, unless the user trains some of it."""
    trains = isinstance(piece, Batched) and any(data.requires_grad for data in (*piece.parameters(), *piece.buffers()))
    return piece if trains else copy.deepcopy(piece)


def _requires_gradient(A: Operator) -> bool:
    """A function may hold a trainable tensor where no module lists it, so a product is tried too."""
    with torch.enable_grad():
        return A.trains or A.matvec(A.template().new_zeros(1, A.shape[1])).requires_grad
