"""Planning inside a deep-learning pipeline."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from torch import Tensor, nn

from ..devices import built_on_host
from ..layers import ADMM, FISTA
from ..operators import Dense, Diagonal, Operator, SparseMatrix, Stack
from ..portable import eigh
from ..problem import Problem
from ..sets import NonNegative
from ..tensors import ArrayLike, as_count, as_tensor, like, nonzero
from ..unrolled import Unrolled
from .case import Case
from .goals import GoalLike
from .matrices import gram_matrix, mean_row
from .protocol import apply_goals
from .terms import Term, WorkingRows

_FACTORISE_UP_TO = 6000  # beamlets
_RHO = 0.01  # for unit columns
_SMOOTHNESS = 0.01
_STEPS_A_LAYER = 5  # of FISTA, where nothing is factorised


class _BuiltFromCase(nn.Module):
    """Its buffers follow from the case, so only its parameters are read from a saved state, whatever its release."""

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: dict | bool | list[str]) -> None:
        learned = dict(self.named_parameters(prefix.rstrip(".")))
        for name in [name for name in state if name.startswith(prefix) and ".corrections." not in name]:
            del state[name]
        state.update({name: own for name, own in self.state_dict(prefix=prefix).items() if name not in learned})
        for name, own in learned.items():
            if name.startswith(f"{prefix}start."):  # earlier releases had none, which is the neutral one
                state.setdefault(name, torch.zeros_like(own))
        super()._load_from_state_dict(state, prefix, *rest)


class Deliverable(_BuiltFromCase):
    """A differentiable layer that turns a predicted dose into the nearest one that the beams can deliver.

        minimise Σᵢ wᵢ(Ax − dose)ᵢ² + smoothness·roughness(x), over fluences x ≥ 0

    A is the case's dose matrix, and w holds the voxels' weights. It takes `depth` steps of ADMM on AᵀA, which is
    factorised once, and gradients pass back through all of them. It has nothing to train itself.

    Args:
        case: the `Case`, with a dose matrix.
        depth: the number of steps.
        weights: for each structure that matters most, its weight, which its voxels share. By default every voxel counts
            alike.
        rest: the weight that all voxels share besides, against the sum of `weights`. With 0, the voxels outside those
            structures are free, and may get any dose.
        smoothness: the weight of the squared differences of neighbouring beamlets, against the median diagonal entry of
            the weighted AᵀA. By default 0.01 if the case has `beams`. With 0 the fluence may have spikes, which take
            many times longer to deliver.
        factorise: whether to factorise AᵀA, which by default is done up to 6,000 beamlets. Otherwise each step is five
            of FISTA on the sparse matrix.

    Returns:
        Called on doses in Gy, as rows `(..., voxels)` or volumes `(..., z, y, x)`, it gives the fluence
        `(..., beamlets)` and the dose that it delivers, in the shape of the input.

    Example:
        >>> case = rt.Case(torch.tensor([[1.0, 0], [0, 1], [0.1, 0.3]]), {"PTV": [0, 1], "Cord": [2]})
        >>> fluence, dose = rt.Deliverable(case)(torch.tensor([50.0, 50.0, 0.0]))  # the cord cannot get 0
        >>> dose.round().tolist()
        [48.0, 45.0, 18.0]
    """

    scales: Tensor
    shares: Tensor

    @built_on_host
    def __init__(
        self,
        case: Case,
        depth: int = 50,
        *,
        weights: Mapping[str, float] | None = None,
        rest: float = 1.0,
        smoothness: float | None = None,
        factorise: bool | None = None,
    ) -> None:
        super().__init__()
        matrix, shares = case.matrix(), np.zeros(case.voxels)
        for name, weight in [*(weights or {}).items(), (None, rest)]:
            if not 0 <= weight < np.inf:
                raise ValueError(f"the weight of {name or 'the rest'!r} must be finite and non-negative, got {weight}")
            if name is not None:
                shares[case.rows(name)] += weight / len(case.rows(name))
        if weights is not None and not shares.any():
            raise ValueError("weights must give at least one structure a positive weight")
        shares = shares + (1 if weights is None else rest * shares.sum() / case.voxels)
        rows, shares = np.flatnonzero(shares), shares / shares.sum()
        norms = np.sqrt(mean_row(matrix, rows, shares[rows], 2))
        rough = _roughness(case, norms, smoothness)
        norms = np.sqrt(norms**2 + rough.power(2).sum(0))
        least = 0.01 * norms.max() or 1  # a grazing beamlet stays weak
        scales = torch.from_numpy((norms > 0) / np.maximum(norms, least))
        self.layout = Case(None, {}, grid=case.grid, voxels=case.voxels)
        self.dose_matrix = SparseMatrix(matrix.astype(np.float32, copy=False), copy=False)
        self.dose_matrix.prepare()
        self.register_buffer("scales", scales.float())
        self.register_buffer("shares", torch.from_numpy(shares).float())
        self.factorised = matrix.shape[1] <= _FACTORISE_UP_TO if factorise is None else factorise
        if self.factorised:
            gram = gram_matrix(matrix, shares) + torch.from_numpy((rough.T @ rough).toarray())
            self.A: Operator = _square_root(gram * scales * scales[:, None])
            self.stack = Unrolled(ADMM(rho=_RHO), depth)
        else:
            fit = Diagonal(self.shares.sqrt()) @ self.dose_matrix
            both = Stack([fit, SparseMatrix(rough.astype(np.float32))]) if rough.nnz else fit
            self.A = (both @ Diagonal(self.scales)).with_norm()
            self.stack = Unrolled(FISTA(restart=False), _STEPS_A_LAYER * as_count(depth, "depth", 1), tied=True)

    def forward(self, dose: ArrayLike) -> tuple[Tensor, Tensor]:
        dose = as_tensor(dose, "dose")
        wanted = self.layout.as_rows(dose)
        if self.factorised:  # the b for which the small system has the same normal equations
            backprojection = self.scales * self.dose_matrix.rmatvec(self.shares * wanted)
            b = self.A.matvec(backprojection) / cast(Tensor, self.A.values).square()
        else:
            b = nn.functional.pad(self.shares.sqrt() * wanted, (0, self.A.shape[0] - len(self.shares)))
        fluence = self.scales * self.stack(Problem(self.A, b, NonNegative()))
        delivered = like(self.dose_matrix(fluence), dose)
        return like(fluence, dose), self.layout.as_volume(delivered) if self.layout.is_volume(dose) else delivered


def _roughness(case: Case, norms: ndarray, smoothness: float | None) -> scipy.sparse.csr_array:
    """The rows that the smoothness term adds to the weighted matrix, whose columns have these norms."""
    if smoothness is not None and not 0 <= smoothness < np.inf:
        raise ValueError(f"smoothness must be finite and non-negative, got {smoothness}")
    differences = None if case.beams is None or smoothness == 0 else case.beams.differences(norms > 0)
    if differences is not None:
        return differences * np.sqrt(smoothness or _SMOOTHNESS) * np.median(norms[norms > 0])
    if smoothness:
        raise ValueError("smoothness needs beamlets that lie side by side, and the case has none: pass beams= to Case")
    return scipy.sparse.csr_array((0, len(norms)))


def _square_root(gram: Tensor) -> Dense:
    """R with RᵀR = gram, which knows its SVD. Directions that float32 cannot resolve are left out."""
    squares, vectors = eigh(gram)
    kept = squares > 1e-8 * squares[-1].clamp(min=1e-30)
    kept[-1] = True
    values, rows = squares[kept].clamp(min=1e-30).sqrt().float(), vectors.T[kept].float().contiguous()
    return Dense(values[:, None] * rows).replace(
        U=torch.eye(len(values)), values=values, Vh=rows, known_norm=values[-1]
    )


class _AffineStart(nn.Module):
    """The first iterate, in scaled variables: 1, plus learned terms that are affine in the goals' doses."""

    nominal: Tensor

    def __init__(self, terms: Sequence[Term], beamlets: int) -> None:
        super().__init__()
        self.register_buffer("nominal", torch.tensor([term.dose[0] for term in terms], dtype=torch.float32))
        self.lead = max(
            range(len(terms)), key=lambda place: (not terms[place].criterion.goal.upper, terms[place].dose[0])
        )
        self.corrections = nn.ParameterDict({"gain": torch.zeros(()), "slopes": torch.zeros(1 + len(terms), beamlets)})

    def forward(self, doses: Tensor) -> Tensor:
        # Scaling all doses scales the plan, so that direction is kept apart from the changes in their ratios.
        ratios = doses / nonzero(like(self.nominal, doses))
        level = ratios[..., self.lead, None]
        gain, slopes = (like(self.corrections[name], doses) for name in ("gain", "slopes"))
        return (1 + gain * (level - 1) + torch.cat([level, ratios - level], -1) @ slopes).relu()


class Planner(_BuiltFromCase):
    """An unrolled network for one case, which maps the dose that each goal prescribes to a fluence.

    It takes `depth` steps of FISTA on the sum of squared distances from the goals' sets, from a first fluence that is
    an affine function of the prescriptions. `sfp.fit` trains that function, the steps and the momenta on prescriptions
    alone. Untrained, it starts from an even fluence. It only seeks the goals, as `optimize(spare=False)` does, and
    spares nothing.

    Args:
        case: the `Case`, with a dose matrix.
        goals: each a `Goal` or its text. Their doses are the centre of the prescriptions that it will be given.
        depth: the number of steps. Three are enough once it is trained.

    Returns:
        Called on prescriptions `(..., goals)`, each goal's dose in Gy, it gives non-negative fluences
        `(..., beamlets)`.

    Example:
        >>> case = rt.Case(torch.tensor([[1.0, 0], [0, 1], [0.1, 0.3]]), {"PTV": [0, 1], "Cord": [2]})
        >>> planner = rt.Planner(case, ["PTV Dmin >= 50", "Cord Dmax <= 25"], depth=3)
        >>> planner(torch.tensor([[50.0, 25.0], [55.0, 25.0], [60.0, 30.0]])).shape
        torch.Size([3, 2])
    """

    scales: Tensor
    training_steps = 800

    @built_on_host
    def __init__(self, case: Case, goals: Sequence[GoalLike], depth: int = 20) -> None:
        super().__init__()
        terms = [Term.of(criterion, 0) for criterion in apply_goals(case, goals).criteria]
        for term in terms:
            term.watched[:] = True
        self.rows = WorkingRows(terms, [case.matrix()])
        shared = self.rows.problem().A.map_data(lambda data, dims: data[0] if data.ndim > dims else data)
        self.A = shared.replace(known_columns=None).with_norm().prepared_copy()
        self.register_buffer("scales", torch.from_numpy(self.rows.scales).float())
        self.stack = Unrolled(FISTA(restart=False), depth, learn=("step", "momentum"))
        self.start = _AffineStart(self.rows.terms, len(self.scales))

    def problem(self, prescriptions: ArrayLike) -> Problem:
        doses = as_tensor(prescriptions, "prescriptions")
        if doses.shape[-1:] != (len(self.rows.terms),):
            raise ValueError(f"prescriptions must be (..., {len(self.rows.terms)}), got shape {tuple(doses.shape)}")
        return Problem(self.A, self.rows.sets(doses), NonNegative())

    def forward(self, prescriptions: ArrayLike) -> Tensor:
        doses = as_tensor(prescriptions, "prescriptions")
        return self.scales * self.stack(self.problem(doses), self.start(doses))

    def objective(self, prescriptions: ArrayLike, fluence: Tensor) -> Tensor:
        """Computes the loss that `fit` lowers.

        Args:
            prescriptions: each goal's dose in Gy, `(..., goals)`.
            fluence: `(..., beamlets)`.

        Returns:
            Half the weighted sum, over goals and voxels, of the squared distances in Gy² from the goals' sets, `(...)`.
        """
        return self.rows.level**2 * self.problem(prescriptions).objective(fluence / nonzero(self.scales))
