"""From goals to a plan that meets them and spares what it can."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from numpy import ndarray

from ..errors import ConvergenceWarning, warn
from ..penalties import L1, L1MinusL2
from ..precision import full_precision
from ..tensors import ArrayLike, Matrix, as_count, as_tensor
from .case import Case
from .goals import GoalLike
from .normalizing import normalized
from .plan import Plan, judge
from .prescriptions import EVERY_STRUCTURE
from .protocol import Missing, Protocol, apply_goals
from .stages import Request, find_fluences

Prescriptions = ArrayLike | Mapping[str, ArrayLike] | None


def optimize(
    case: Case,
    goals: Sequence[GoalLike],
    *,
    spare: bool = True,
    reference: ArrayLike | None = None,
    prescription: Prescriptions = None,
    minimize: Sequence[str] | str = (),
    base_dose: ArrayLike | None = None,
    normalize: str | None = None,
    missing: Missing = "error",
    min_weight: float = 0.0,
    max_beamlets: int | None = None,
    penalty: L1 | L1MinusL2 | None = None,
    scenarios: Sequence[Matrix] = (),
    max_iter: int = 4000,
    device: torch.device | str | None = None,
) -> Plan | list[Plan]:
    """Finds a non-negative fluence whose dose meets the goals and spares tissue, for research and not clinical use.

    Each goal is a set of doses on one structure, and the search lowers the sum of the squared distances from those
    sets. If no plan is found that meets every goal, it warns and returns a compromise: each priority in turn gets the
    least weighted sum of shortfalls in Gy that the higher ones allow without a hot spot.

    Args:
        case: the `Case`, with a dose matrix.
        goals: each a `Goal`, text such as "PTV D95 >= 50" (see `Goal.parse`), or a pair of either and its weight.
        spare: go on to make targets uniform, keep them above 85% of their prescriptions, lower the dose elsewhere and
            smooth the fluence, keeping every goal that was met. Without it, the first plan that meets the goals is the
            answer.
        reference: a dose to stay near, such as a network's prediction: `(voxels,)` or `(z, y, x)`, or a batch of
            either.
        prescription: in Gy, for doses in percent: a number, or a dict with one for each target. Lists make a batch.
        minimize: quantities such as "LeftParotid Dmean" or "Lung V20Gy", in order of importance. Each is made as low as
            the goals, the targets' minimum, the limit on hot spots and the earlier ones allow.
        base_dose: an earlier course in Gy, `(voxels,)` or `(z, y, x)`. The goals and `reference` are about the sum.
        normalize: such as "PTV D95 = 70". The fluence is scaled so that it holds, and the goals are judged afterwards.
        missing: "error", or "skip" to leave out the goals on structures that the case lacks, and list them in
            `Plan.skipped`.
        min_weight: the least weight of a spot or beamlet that is on, in the fluence's units.
        max_beamlets: the most beamlets or spots that may be on.
        penalty: `L1` for less fluence in all, or `L1MinusL2` for fewer beamlets. It acts on the fluence divided by the
            unpenalised plan's total, so that its weight has no unit, and it is weakened until the goals are met. It
            takes the place of sparing.
        scenarios: more dose matrices, besides the case's own, in each of which the goals must be met too.
        max_iter: bounds the quasi-Newton iterations of each search. Priorities, a penalty or a limit add a few.
        device: where the iterations run. By default, where `reference` is. Plans are judged and returned on the CPU.

    Returns:
        A `Plan`, or a list of them for a batch of references or prescriptions.

    References:
        Penfold et al. (2017), for dose-volume goals as sets.

    Example:
        >>> case = rt.Case(torch.tensor([[1.0, 0], [0, 1], [0.1, 0.3]]), {"PTV": [0, 1], "Cord": [2]})
        >>> plan = rt.optimize(case, ["PTV Dmin >= 50", "Cord Dmax <= 25", "Larynx Dmean <= 45"], missing="skip")
        >>> plan.met, len(plan.skipped)
        (True, 1)
    """
    if not isinstance(case, Case):
        raise TypeError(f"case must be a Case, got {type(case).__name__}")
    if penalty is not None and (type(penalty) not in (L1, L1MinusL2) or penalty.batch_shape):
        raise ValueError(f"penalty must be L1 or L1MinusL2 with one weight, got {penalty}")
    if penalty is not None:
        penalty.check_size(case.matrix().shape[1], "penalty")
    if reference is not None and (not spare or penalty is not None):
        raise ValueError("a reference is followed while sparing, so it goes with neither spare=False nor a penalty")
    if not 0 <= min_weight < math.inf:
        raise ValueError(f"min_weight must be finite and non-negative, got {min_weight}")
    if minimize and (not spare or penalty is not None):
        raise ValueError("minimize is part of sparing, so it goes with neither spare=False nor a penalty")
    reference = None if reference is None else case.as_rows(reference, "reference")
    place = torch.device(device or ("cpu" if reference is None else reference.device))
    limit = None if max_beamlets is None else as_count(max_beamlets, "max_beamlets")
    options = spare and penalty is None, penalty, limit, float(min_weight), as_count(max_iter, "max_iter", 1), place
    request = Request(case, case.matrices(scenarios), *options)
    prescriptions, references, batched = _batch(prescription, reference)
    protocols = [
        apply_goals(case, goals, own, minimize=minimize, normalize=normalize, base_dose=base_dose, missing=missing)
        for own in prescriptions
    ]
    if all(criterion.goal.upper for criterion in protocols[0].criteria) and reference is None:
        warn("no goal asks for any dose, so the plan is empty: add one such as 'PTV D95 >= 50'")

    with torch.no_grad(), full_precision(torch.empty(0, dtype=torch.float32, device=place)):
        fluences = find_fluences(request, protocols, references)
    plans = [_judged(request, protocol, fluence) for protocol, fluence in zip(protocols, fluences, strict=True)]
    if missed := list(dict.fromkeys(goal for plan in plans for goal in plan.missed)):
        count = f" for {sum(not plan.met for plan in plans)} of {len(plans)}" * batched
        count += " once normalized" * (normalize is not None)
        cause = _broken_by_base_dose(request, protocols[0], fluences[0])
        warn(f"no plan was found that meets every goal{count}; missed: {'; '.join(missed)}{cause}", ConvergenceWarning)
    return plans if batched else plans[0]


def _broken_by_base_dose(request: Request, protocol: Protocol, fluence: ndarray) -> str:
    results = judge(request.case, protocol, request.matrices[:1], 0 * fluence).results
    broken = [str(result.goal) for result in results if result.goal.upper and not result.met]
    return f". The base dose alone breaks {'; '.join(broken)}" if broken and protocol.base_dose is not None else ""


def _judged(request: Request, protocol: Protocol, fluence: ndarray) -> Plan:
    scale = None
    if protocol.normalization is not None:
        fluence, scale = normalized(protocol.normalization, request.matrices[0], fluence, request.min_weight)
    return judge(request.case, protocol, request.matrices, fluence, scale)


def _batch(
    prescription: Prescriptions, reference: torch.Tensor | None
) -> tuple[list[dict[str, float]], ndarray | None, bool]:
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
