"""Which prescription a dose in percent is a share of."""

import math
import re
from collections.abc import Mapping

from ..errors import warn
from .structures import MARGIN, split_expression

Prescription = float | Mapping[str, float] | None
EVERY_STRUCTURE = ""  # the key of a prescription that names no structure

_TARGET = re.compile(r"[zd_]?(?:i?[pcgi]tv|target)(?:[ _]?(?P<dose>\d\d(?:\.\d+|\d\d)?)(?!\d|\s?mm))?", re.IGNORECASE)


def as_prescriptions(prescription: Prescription) -> dict[str, float]:
    if prescription is None:
        return {}
    named = prescription if isinstance(prescription, Mapping) else {EVERY_STRUCTURE: prescription}
    if not all(0 < float(dose) < math.inf for dose in named.values()):
        raise ValueError(f"a prescription must be a positive dose in Gy, got {prescription}")
    return {name: float(dose) for name, dose in named.items()}


def overridden(stated: Mapping[str, float], given: Mapping[str, float]) -> dict[str, float]:
    """What the goals state, with what the caller gives in its place. One number cannot stand for several doses."""
    if set(given) != {EVERY_STRUCTURE}:
        return {**stated, **given}
    dose, doses = given[EVERY_STRUCTURE], set(stated.values())
    if len(doses) > 1 and dose != max(doses):
        raise ValueError(f"the goals state several prescriptions, {dict(stated)}, so give one for each, not {dose:g}")
    return {**(stated if len(doses) > 1 else dict.fromkeys(stated, dose)), **given}


def own_prescription(structure: str, known: Mapping[str, float]) -> float | None:
    """That of the structure, or of the targets that it is cut or grown from, if they agree."""
    if structure in known:
        return known[structure]
    first, *rest = split_expression(structure)
    if not rest:
        return known.get(first)
    joined = [name for sign, name in zip(rest[::2], rest[1::2], strict=True) if sign in "+&"]
    doses = {own_prescription(name, known) for name in [first, *joined] if not MARGIN.fullmatch(name)} - {None}
    return doses.pop() if len(doses) == 1 else None


def reference_dose(structure: str, known: Mapping[str, float], *, upper: bool, is_target: bool) -> float | None:
    """100% for a goal on the structure. Organs take the highest prescription, and a target never takes it unsaid."""
    if (own := own_prescription(structure, known)) is not None or not known:
        return own
    dose, name = known.get(EVERY_STRUCTURE) or max(known.values()), _TARGET.match(structure.lstrip("("))
    if EVERY_STRUCTURE in known:
        in_name = float(name["dose"]) if name and name["dose"] else None
        if in_name and all(abs(in_name / scale - dose) > 1 for scale in (1, 100)):
            warn(f"percentages for {structure!r} are of {dose:g} Gy, though its name suggests another prescription")
    elif is_target or name or not upper:
        lack = f"{structure!r} has no prescription of its own among {dict(known)}"
        if upper and len(set(known.values())) > 1:  # the highest would loosen the limit
            raise ValueError(f"{lack}: give it one, or write Gy")
        warn(f"{lack}, so its percentages are of {dose:g} Gy")
    return dose
