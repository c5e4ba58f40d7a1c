"""Goals as planners write them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from ..errors import warn

Prescription = float | Mapping[str, float] | None
EVERY_STRUCTURE = ""  # the key of a prescription that names no structure

_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?"
_UNIT = r"(?:c?gy(?:\s?\(rbe\)|\s?rbe|e)?|%|cc|cm3|cm³|ml)"
_GAP = r"[\s,;]"
_METRIC = (
    r"(?:D_?)?(?P<statistic>min|max|mean|median)(?:imum)?(?:[ _]dose)?"
    rf"|g?EUD\s?[(_]?(?:a\s?=\s?)?(?P<exponent>[-−]?{_NUMBER})\)?"
    rf"|(?P<kind>DC|CV|D|V)_?(?P<at>{_NUMBER})[\s_]?(?P<at_unit>{_UNIT})?"
)
_GOAL = re.compile(
    rf"(?P<structure>.*?[^\s,;:])(?::|{_GAP})+(?:{_METRIC})(?:\s?\[(?P<result_unit>{_UNIT})\])?{_GAP}*"
    rf"(?P<relation><=|>=|=<|=>|≤|≥|<|>){_GAP}*(?P<limit>{_NUMBER})(?:{_GAP}*(?P<unit>{_UNIT}))?"
    rf"(?:(?:{_GAP}*[(\[]?(?:weight|w|@)\s?[=:]?\s?|\s?[;\t]\s?|,\s)(?P<weight>{_NUMBER})[)\]]?)?"
    rf"(?:{_GAP}*[(\[]?priority\s?[=:]?\s?(?P<priority>\d{{1,6}})[)\]]?)?{_GAP}*",
    re.IGNORECASE,
)
_PRESCRIPTION = re.compile(
    rf"(?:(?P<structure>.*?[^\s,;:])(?::|{_GAP})+)?(?:prescription|rx)(?:[:=]|{_GAP})+(?P<dose>{_NUMBER})\s?(?P<unit>{_UNIT})?{_GAP}*",
    re.IGNORECASE,
)
_RELATIONS = {"≤": "<=", "=<": "<=", "≥": ">=", "=>": ">="}
_IMPLAUSIBLE_GY = 250
_USUALLY_PERCENT = 90  # V95 and V107 are shares of a prescription, where V20 is in Gy
_LONGEST = 300  # characters


@dataclass(frozen=True)
class Goal:
    """A limit on one structure's dose. Make it with `Goal.parse`.

    Attributes:
        metric: "D" (the dose at a volume), "V" (the volume at a dose), "min", "max", "mean" or "gEUD".
        dose: in Gy.
        volume: in percent, or in cc if `absolute`.
        priority: 1 is the highest. A goal without one comes after all that have one.
        cold: the volume counts from the coldest voxel, as in CV and DC.
        exponent: the a of gEUD.
        prescription: the dose that is prescribed for this very structure, if any.
    """

    structure: str
    metric: str
    relation: str
    dose: float
    volume: Fraction = Fraction(0)
    absolute: bool = False
    weight: float = 1.0
    text: str = field(default="", compare=False)
    priority: int | None = None
    cold: bool = False
    exponent: float = 1.0
    prescription: float | None = field(default=None, compare=False)

    @classmethod
    def parse(cls, text: str, *, prescription: Prescription = None) -> "Goal":
        """Read `PTV D95 >= 50`, `Lung V20Gy < 30%`, `Cord D0.1cc <= 4500 cGy` or `Core Dmean ≤ 20 weight 5`.

        Args:
            prescription: in Gy, for doses in percent: one number, or one for each target. Others take the highest.
        """
        plain = _plain(text)
        parts = _GOAL.fullmatch(plain) if len(plain) <= _LONGEST else None
        try:
            if parts is None:
                raise ValueError("write it like 'PTV D95 >= 50', 'Lung V20Gy < 30%' or 'Core Dmax <= 25 Gy weight 2'")
            return _from_parts(parts, " ".join(text.split()), as_prescriptions(prescription))
        except ValueError as error:
            raise ValueError(f"goal {text.strip()!r}: {error}") from None

    @property
    def upper(self) -> bool:
        """Whether it limits the dose from above."""
        return (self.relation[0] == "<") != (self.cold and self.metric == "V")

    @property
    def strict(self) -> bool:
        return len(self.relation) == 1

    @property
    def unit(self) -> str:
        """That of the achieved value."""
        return "Gy" if self.metric != "V" else "cc" if self.absolute else "%"

    def __str__(self) -> str:
        return self.text


GoalLike = Goal | str | tuple[Goal | str, float]


def as_goals(goals: Sequence[GoalLike] | Goal | str, prescription: Prescription = None) -> list[Goal]:
    """Each item is a goal, its text, a pair of either and a weight, or a line such as `PTV prescription 60 Gy`."""
    items, given = [goals] if isinstance(goals, Goal | str) else list(goals), as_prescriptions(prescription)
    stated = [parse_prescription(item) if isinstance(item, str) else {} for item in items]
    known, parsed = {name: dose for line in stated for name, dose in line.items()} | given, []
    for item in (item for item, line in zip(items, stated, strict=True) if not line):
        goal, weight = item if isinstance(item, tuple | list) else (item, None)
        if not isinstance(goal, Goal | str):
            raise TypeError(f"a goal must be text, such as 'PTV D95 >= 50', got {goal!r}")
        if isinstance(goal, str):
            goal = Goal.parse(goal, prescription=known)
        elif known and goal.text:  # its dose may be a share of the prescription
            again = Goal.parse(goal.text, prescription=known)
            goal = replace(goal, dose=again.dose, prescription=again.prescription)
        parsed.append(goal if weight is None else replace(goal, weight=_weight(weight)))
    if not parsed:
        raise ValueError("goals is empty: give at least one, such as 'PTV D95 >= 50'")
    return parsed


def as_prescriptions(prescription: Prescription) -> dict[str, float]:
    named = (
        prescription
        if isinstance(prescription, Mapping)
        else {}
        if prescription is None
        else {EVERY_STRUCTURE: prescription}
    )
    if not all(0 < float(dose) < math.inf for dose in named.values()):
        raise ValueError(f"a prescription must be a positive dose in Gy, got {prescription}")
    return {name: float(dose) for name, dose in named.items()}


def parse_prescription(text: str) -> dict[str, float]:
    """What `PTV prescription 60 Gy` or `Rx: 60` says, or nothing for any other text."""
    parts = _PRESCRIPTION.fullmatch(plain) if len(plain := _plain(text)) <= _LONGEST else None
    if parts is None:
        return {}
    return as_prescriptions(
        {parts["structure"] or EVERY_STRUCTURE: _gray(parts["dose"], _unit(parts["unit"]), text, None)}
    )


def _plain(text: str) -> str:
    return re.sub(r"[^\S\t]+", " ", text.strip().replace('"', ""))


def _unit(written: str | None) -> str:
    """In lower case. A dose matrix holds weighted dose if it has an RBE, so Gy(RBE) is Gy."""
    return re.sub(r"(?<=gy).+", "", (written or "").lower())


def _from_parts(parts: re.Match, text: str, prescriptions: dict[str, float]) -> Goal:
    structure, kind, statistic = (
        parts["structure"].strip(),
        (parts["kind"] or "").upper(),
        (parts["statistic"] or "").lower(),
    )
    metric = "gEUD" if parts["exponent"] else "D" if statistic == "median" else statistic or kind.strip("C")
    if len({_unit(parts[name]) for name in ("unit", "result_unit") if parts[name]}) > 1:
        raise ValueError(f"its units {parts['result_unit']} and {parts['unit']} disagree")
    at = ("50", "%") if statistic == "median" else (parts["at"], _unit(parts["at_unit"]))
    limit = parts["limit"], _unit(parts["unit"] or parts["result_unit"])
    (number, dose_unit), (volume, unit) = (at, limit) if metric == "V" else (limit, at)
    if metric == "V" and not dose_unit and _exact(number) >= _USUALLY_PERCENT:
        raise ValueError(f"the unit of V{number} is ambiguous: write V{number}%, with a prescription, or V{number}Gy")
    reference = (
        prescriptions.get(structure) or prescriptions.get(EVERY_STRUCTURE) or max(prescriptions.values(), default=None)
    )
    exponent = (parts["exponent"] or "1").replace("−", "-")
    goal = Goal(
        structure,
        metric,
        _RELATIONS.get(parts["relation"], parts["relation"]),
        _gray(number, dose_unit, text, reference),
        weight=_weight(float(_exact(parts["weight"] or "1"))),
        text=text,
        priority=None if parts["priority"] is None else int(parts["priority"]),
        cold="C" in kind,
        exponent=float(_exact(exponent)),
        prescription=prescriptions.get(structure)
        or (reference if dose_unit == "%" and len(prescriptions) == 1 else None),
    )
    if not goal.exponent:
        raise ValueError("gEUD's exponent must not be zero")
    if metric not in ("D", "V"):
        return goal
    amount = _exact(volume)
    if unit in ("gy", "cgy"):
        raise ValueError(f"{volume} is a volume, so its unit must be % or cc")
    if not unit and (
        metric == "V" or amount < 1 or goal.cold
    ):  # D95 means percent by convention, but D0.1 often means cc
        raise ValueError(f"the unit of {volume} is ambiguous: write {volume}% or {volume}cc")
    if unit in ("", "%") and amount > 100:
        raise ValueError(f"a percentage is at most 100, got {volume}")
    return replace(goal, volume=amount, absolute=unit not in ("", "%"))


def _gray(number: str, unit: str, text: str, prescription: float | None) -> float:
    if unit == "%":
        if prescription is None:
            raise ValueError(f"{number}% is ambiguous as a dose, since there is no prescription: give one, or write Gy")
        return float(_exact(number) * Fraction(str(prescription)) / 100)
    if unit not in ("", "gy", "cgy"):
        raise ValueError(f"{number} is a dose, so its unit must be Gy or cGy")
    dose = float(_exact(number) / (100 if unit == "cgy" else 1))
    if not unit and dose > _IMPLAUSIBLE_GY:
        warn(f"goal {text!r}: the unit of {number} is ambiguous, and is taken as Gy; write Gy or cGy")
    return dose


def _exact(number: str) -> Fraction:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", number):
        raise ValueError(f"the comma in {number} is ambiguous: leave it out, or use a decimal point")
    if not math.isfinite(float(number.replace(",", "."))) or len(number.lower().partition("e")[2]) > 4:
        raise ValueError(f"{number} is out of range")
    return Fraction(number.replace(",", "."))


def _weight(weight: float) -> float:
    if not 0 < weight < math.inf:
        raise ValueError(f"a goal's weight must be positive and finite, got {weight}")
    return float(weight)
