"""From goals to a plan that meets them and spares what it can."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ..errors import ConvergenceWarning, warn
from ..penalties import L1, L1MinusL2
from ..precision import full_precision
from ..tensors import as_count, as_tensor
from . import sparing
from .case import Case
from .criteria import Criterion
from .goals import EVERY_STRUCTURE, Goal, GoalLike, as_goals
from .plan import Plan, judge
from .search import Search
from .terms import Term


class _Request(NamedTuple):
    """What all the plans of one call share."""

    case: Case
    matrices: list[Any]
    spare: bool
    penalty: L1 | L1MinusL2 | None
    limit: int | None
    max_iter: int
    device: torch.device


def optimize(
    case: Case,
    goals: Sequence[GoalLike],
    *,
    spare: bool = True,
    reference: Any = None,
    prescription: Any = None,
    max_beamlets: int | None = None,
    penalty: L1 | L1MinusL2 | None = None,
    scenarios: Sequence[Any] = (),
    max_iter: int = 4000,
    device: torch.device | str | None = None,
) -> Any:
    """A `Plan` whose non-negative fluence meets the goals, or a list of them for a batch. Not for clinical use.

    If none is found, it warns and returns a compromise: each priority in turn gets the least weighted sum of shortfalls
    in Gy that the higher ones allow.

    Args:
        goals: text such as "PTV D95 >= 50" (see `Goal.parse`), or pairs of a goal and its weight.
        spare: go on to make targets uniform, lower the dose elsewhere and smooth the fluence, keeping every goal that
            was met. Without it, the first plan that meets the goals is the answer.
        reference: a dose to stay near, such as a network's prediction: rows or a volume, or a batch of either.
        prescription: in Gy, for doses in percent: a number, or a dict with one for each target. Lists make a batch.
        max_beamlets: the most beamlets or spots that may be on.
        penalty: `L1` for less fluence in all, or `L1MinusL2` for fewer beamlets. It acts on the fluence divided by
            the unpenalised plan's total, so that its weight has no unit, and it is weakened until the goals are met.
            It takes the place of sparing.
        scenarios: more dose matrices, besides the case's own, in each of which the goals must be met too.
        max_iter: bounds the quasi-Newton iterations of each search. Priorities, a penalty or a limit add a few.
        device: where the iterations run. By default, where `reference` is. Plans are judged and returned on the CPU.
    """
    if not isinstance(case, Case):
        raise TypeError(f"case must be a Case, got {type(case).__name__}")
    if penalty is not None and (type(penalty) not in (L1, L1MinusL2) or penalty.batch_shape):
        raise ValueError(f"penalty must be L1 or L1MinusL2 with one weight, got {penalty}")
    if penalty is not None:
        penalty.check_size(case.matrix().shape[1], "penalty")
    if reference is not None and (not spare or penalty is not None):
        raise ValueError("a reference is followed while sparing, so it goes with neither spare=False nor a penalty")
    reference = None if reference is None else case.as_rows(reference, "reference")
    place = torch.device(device or ("cpu" if reference is None else reference.device))
    limit = None if max_beamlets is None else as_count(max_beamlets, "max_beamlets")
    options = spare and penalty is None, penalty, limit, as_count(max_iter, "max_iter", 1), place
    request, (prescriptions, references, batched) = (
        _Request(case, case.matrices(scenarios), *options),
        _batch(prescription, reference),
    )

    criteria = [[Criterion(goal, case) for goal in as_goals(goals, own)] for own in prescriptions]
    with torch.no_grad(), full_precision(torch.empty(0, dtype=torch.float32, device=place)):
        fluences = _fluences(request, criteria, references)
    plans: list[Plan] = [
        judge(own, request.matrices, torch.from_numpy(x)) for own, x in zip(criteria, fluences, strict=True)
    ]
    if missed := list(dict.fromkeys(goal for plan in plans for goal in plan.missed)):
        count = f" for {sum(not plan.met for plan in plans)} of {len(plans)}" * batched
        warn(f"no plan was found that meets every goal{count}; missed: {'; '.join(missed)}", ConvergenceWarning)
    return plans if batched else plans[0]


def _batch(prescription: Any, reference: torch.Tensor | None) -> tuple[list[dict[str, float]], ndarray | None, bool]:
    """Each plan's prescriptions and reference, and whether a batch was given."""
    named = (
        prescription
        if isinstance(prescription, Mapping)
        else {}
        if prescription is None
        else {EVERY_STRUCTURE: prescription}
    )
    doses = {name: as_tensor(dose, "prescription").numpy(force=True) for name, dose in named.items()}
    shapes = {dose.shape for dose in doses.values()} | {() if reference is None else tuple(reference.shape[:-1])}
    if len(shapes - {()}) > 1 or len(batch := max(shapes)) > 1 or 0 in batch:
        raise ValueError(
            f"a batch has one dimension, the same in prescription and reference, got {sorted(shapes - {()})}"
        )
    if reference is not None and not reference.isfinite().all():
        raise ValueError("reference holds NaN or inf")
    size = batch[0] if batch else 1
    each = [{name: float(np.broadcast_to(dose, size)[plan]) for name, dose in doses.items()} for plan in range(size)]
    rows = None if reference is None else np.broadcast_to(reference.numpy(force=True), (size, reference.shape[-1]))
    return each, rows, bool(batch)


def _fluences(request: _Request, criteria: list[list[Criterion]], references: ndarray | None) -> list[ndarray]:
    """The plans are spared together. One that then misses a goal, or needs more than sparing, goes on alone."""

    def begin(plans: list[list[Criterion]]) -> Search:
        doses = np.array([[criterion.goal.dose for criterion in own] for own in plans]).T
        return Search(plans[0], doses, request.matrices, request.max_iter, request.device)

    together, met = begin(criteria), np.zeros(len(criteria), bool)
    if not together.allowed.any():
        if references is not None:
            raise ValueError("a reference needs a goal that gives some target a dose, such as 'PTV D95 >= 50'")
        return list(together.fluence)
    if request.spare and request.limit is None:
        met = _spare(request, together, references)
    fluences = list(together.fluence)
    for plan in np.flatnonzero(~met):
        alone = together if len(criteria) == 1 else begin([criteria[plan]])
        alone.x = fluences[plan][None] / np.where(alone.allowed, alone.rows.scales, 1)
        _finish(request, alone, None if references is None else references[plan : plan + 1])
        fluences[plan] = alone.fluence[0]
    return fluences


def _finish(request: _Request, search: Search, reference: ndarray | None) -> None:
    """Meet what can be met. If sparing is still to be done, it keeps all that."""
    spared = request.spare and request.limit is None
    met = search.meet_in_order()
    if request.penalty is not None:
        search.penalise(request.penalty)
    if request.limit is not None:
        if np.count_nonzero(search.x) > request.limit:
            search.prune(request.limit)
        search.allowed = search.x[0] > 0
    if not request.spare or (met and spared) or not search.x.any():
        return
    before, doses = search.x, search.doses()
    aims = sparing.target_aims(search.terms, request.case.voxels)
    search.concede()
    if not _spare(request, search, reference, aims)[0] and not search.meet_goals():
        search.x = before
    search.restore(doses)


def _spare(request: _Request, search: Search, references: ndarray | None, aims: ndarray | None = None) -> ndarray:
    case = request.case
    aims = sparing.target_aims(search.terms, case.voxels) if aims is None else aims
    cap = sparing.dose_cap(search.terms, aims)
    cap = cap if references is None else np.maximum(cap, references.max(1))
    everywhere = Case(None, {"all": np.ones(case.voxels, bool)})
    limit = Term.of(Criterion(Goal("all", "max", "<=", float(cap[0])), everywhere), 0, cap)
    smoothness = sparing.roughness(case, np.flatnonzero(aims.any(0)), search.allowed)
    return search.spare(sparing.spare_tissue(search.rows, aims, references), smoothness, limit)
