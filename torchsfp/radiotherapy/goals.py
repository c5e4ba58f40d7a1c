"""Goals as planners write them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from ..errors import warn
from .prescriptions import EVERY_STRUCTURE, Prescription, as_prescriptions, overridden, own_prescription, reference_dose

_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?"
UNIT = r"(?:c?gy(?:\s?\(rbe\)|\s?rbe|e)?|%|cc|cm3|cm³|ml)"
_GAP = r"[\s,;]"
_METRIC = (
    r"(?:D_?)?(?P<statistic>min|max|mean|median)(?:imum)?(?:[ _]dose)?"
    rf"|g?EUD\s?[(_]?(?:a\s?=\s?)?(?P<exponent>[-−]?{_NUMBER})\)?"
    rf"|(?P<kind>DC|CV|D|V)_?(?P<at>{_NUMBER})[\s_]?(?P<at_unit>{UNIT})?"
    rf"|(?P<index>CN|CI|GI|HI)_?(?:{_NUMBER}\s?{UNIT}?)?"
)
_GOAL = re.compile(
    rf"(?P<structure>.*?[^\s,;:])(?::|{_GAP})+(?:{_METRIC})(?:\s?\[(?P<result_unit>{UNIT})\])?{_GAP}*"
    rf"(?P<relation><=|>=|=<|=>|≤|≥|<|>){_GAP}*(?P<limit>{_NUMBER})(?:{_GAP}*(?P<unit>{UNIT}))?"
    rf"(?:{_GAP}*[(\[]?variation\s?[=:]?\s?(?P<variation>{_NUMBER})\s?(?P<variation_unit>{UNIT})?[)\]]?)?"
    rf"(?:(?:{_GAP}*[(\[]?(?:weight|w|@)\s?[=:]?\s?|\s?[;\t]\s?|,\s)(?P<weight>{_NUMBER})[)\]]?)?"
    rf"(?:{_GAP}*[(\[]?priority\s?[=:]?\s?(?P<priority>\d{{1,6}})(?:[.,]0+)?[)\]]?)?{_GAP}*",
    re.IGNORECASE,
)
_PRESCRIPTION = re.compile(
    rf"(?:(?P<structure>.*?[^\s,;:])(?::|{_GAP})+)?(?:prescription|rx)(?:[:=]|{_GAP})+(?P<dose>{_NUMBER})\s?(?P<unit>{UNIT})?{_GAP}*",
    re.IGNORECASE,
)
_RELATIONS = {"≤": "<=", "=<": "<=", "≥": ">=", "=>": ">="}
_IMPLAUSIBLE_GY = 250
_USUALLY_PERCENT = 90  # V95 and V107 are shares of a prescription, where V20 is in Gy
_LONGEST = 300  # characters


@dataclass(frozen=True)
class Goal:
    """A limit on one structure's dose, which `Goal.parse` makes from text such as `PTV D95 >= 50`.

    Dp is the least dose among the hottest p percent of a structure, and Vd is the volume that gets at least the dose d.
    Functions that take goals take their text as well.

    Attributes:
        structure: its name, or an expression such as `Lungs - GTV`.
        metric: "D" (the dose at a volume), "V" (the volume at a dose), "min", "max", "mean" or "gEUD". Or "index", for
            a conformity, gradient or homogeneity index, which is read but cannot be judged.
        relation: "<", "<=", ">" or ">=".
        dose: in Gy.
        volume: in percent, or in cc if `absolute`.
        absolute: whether `volume` is in cc.
        weight: how much it counts against other goals.
        text: the goal as it was written.
        priority: 1 is the highest. A goal without one comes after all that have one.
        cold: the volume counts from the coldest voxel, as in CV and DC.
        exponent: the a of the generalised equivalent uniform dose, gEUD = mean(doseᵃ)^(1/a).
        prescription: the dose that is prescribed for this very structure, if any.
        variation: the same goal with the looser limit that the protocol still accepts, if it has one.
        aliases: other names by which a case may know the structure.
        percent_of: the dose in Gy that `dose` was written as a share of, if it was.
        prescriptions: all those that were known when it was read, as pairs of a name and a dose.

    Example:
        >>> goal = rt.Goal.parse("Lung V20Gy < 30%")
        >>> goal.structure, goal.quantity, goal.limit, goal.unit
        ('Lung', 'V20Gy', 30.0, '%')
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
    variation: "Goal | None" = None
    aliases: tuple[str, ...] = field(default=(), compare=False)
    percent_of: float | None = field(default=None, compare=False)
    prescriptions: tuple[tuple[str, float], ...] = field(default=(), compare=False, repr=False)

    @classmethod
    def parse(cls, text: str, *, prescription: Prescription = None) -> "Goal":
        """Reads a goal as planners write it.

        Args:
            text: such as `PTV D95 >= 50`, `Lung V20Gy < 30%`, `Cord D0.1cc <= 4500 cGy` or `Core Dmean ≤ 20 weight 5`.
            prescription: in Gy, for doses in percent: one number, or a dict with one for each target. Organs take the
                highest.

        Returns:
            The goal.
        """
        plain = _plain(text)
        parts = _GOAL.fullmatch(plain) if len(plain) <= _LONGEST else None
        try:
            if parts is None and re.search(r"(?i)\b(?:prescription|rx)\b", plain[:_LONGEST]):
                raise ValueError("write a prescription for the whole course alone, like 'PTV prescription 60 Gy'")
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

    @property
    def quantity(self) -> str:
        """What is limited, in one spelling, such as `D95%`, `V20Gy` or `Dmean`."""
        if self.metric == "V":
            return f"{'C' * self.cold}V{self.dose:.6g}Gy"
        if self.metric == "D":
            return f"D{'C' * self.cold}{float(self.volume):.6g}{'cc' if self.absolute else '%'}"
        return f"gEUD({self.exponent:g})" if self.metric == "gEUD" else f"D{self.metric}"

    @property
    def limit(self) -> float:
        """In `unit`."""
        return float(self.volume) if self.metric == "V" else self.dose

    def __str__(self) -> str:
        return self.text


GoalLike = Goal | str | tuple[Goal | str, float]


def as_goals(goals: Sequence[GoalLike] | Goal | str, prescription: Prescription = None) -> list[Goal]:
    """Each item is a goal, its text, a pair of either and a weight, or a line such as `PTV prescription 60 Gy`."""
    items, given = [goals] if isinstance(goals, Goal | str) else list(goals), as_prescriptions(prescription)
    stated = [parse_prescription(item) if isinstance(item, str) else {} for item in items]
    lines, parsed = joined_prescriptions(stated), []
    read = {item.prescriptions for item in items if isinstance(item, Goal)}  # a file's hold for text added to it
    known = overridden(dict(*read) | lines if len(read) == 1 else lines, given)
    for item in (item for item, line in zip(items, stated, strict=True) if not line):
        goal, weight = item if isinstance(item, tuple | list) else (item, None)
        if not isinstance(goal, Goal | str):
            raise TypeError(f"a goal must be text, such as 'PTV D95 >= 50', got {goal!r}")
        if isinstance(goal, str):
            goal = Goal.parse(goal, prescription=known)
        elif (lines or given) and goal.text:  # its dose may be a share of the prescription
            again = Goal.parse(goal.text, prescription=overridden(dict(goal.prescriptions) | lines, given))
            fields = ("dose", "prescription", "variation", "percent_of", "prescriptions")
            goal = replace(goal, **{name: getattr(again, name) for name in fields})
        parsed.append(goal if weight is None else replace(goal, weight=_weight(weight)))
    if not parsed:
        raise ValueError("goals is empty: give at least one, such as 'PTV D95 >= 50'")
    targets = {goal.structure for goal in parsed if not goal.upper}
    for goal in parsed:  # only the whole list shows that an upper limit's structure is a target
        if goal.percent_of and goal.upper and goal.structure in targets:
            reference_dose(goal.structure, dict(goal.prescriptions), upper=True, is_target=True)
    return parsed


def joined_prescriptions(lines: Sequence[Mapping[str, float]]) -> dict[str, float]:
    known: dict[str, float] = {}
    for name, dose in (pair for line in lines for pair in line.items()):
        if known.setdefault(name, dose) != dose:
            raise ValueError(f"{name or 'the plan'} has two prescriptions, {known[name]:g} and {dose:g} Gy")
    return known


def with_units(text: str, *, dose: str = "", volume: str = "", limit: str = "", must_agree: bool = False) -> str:
    """A goal's text, with these units on the numbers that have none of their own."""
    parts = _GOAL.fullmatch(plain) if len(plain := _plain(text)) <= _LONGEST else None
    if parts is None or parts["index"]:
        return text
    limits_volume = "V" in (parts["kind"] or "").upper()
    at, last = (dose, limit or volume) if limits_volume else (volume, limit or dose)
    if limit and plain_unit(volume if limits_volume else dose) not in ("", plain_unit(limit)):
        raise ValueError(f"its units {volume if limits_volume else dose} and {limit} disagree")
    for number, own, unit in (("limit", "unit", last), ("at", "at_unit", at)):  # from the right, so that places hold
        if must_agree and unit and parts[own] and plain_unit(parts[own]) != plain_unit(unit):
            raise ValueError(f"its units {parts[own]} and {unit} disagree")
        if unit and parts[number] and not parts[own]:
            plain = f"{plain[: parts.end(number)]}{' ' * (number == 'limit')}{unit}{plain[parts.end(number) :]}"
    return plain


def states_dose_unit(text: str) -> bool:
    """Whether a goal's text leaves no doubt about the unit of its dose."""
    parts = _GOAL.fullmatch(plain) if len(plain := _plain(text)) <= _LONGEST else None
    if parts is None or parts["index"]:
        return True
    return bool(parts["at_unit"] if "V" in (parts["kind"] or "").upper() else parts["unit"] or parts["result_unit"])


def parse_prescription(text: str) -> dict[str, float]:
    """What `PTV prescription 60 Gy` or `Rx: 60` says, or nothing for any other text."""
    parts = _PRESCRIPTION.fullmatch(plain) if len(plain := _plain(text)) <= _LONGEST else None
    if parts is None:
        return {}
    return as_prescriptions(
        {parts["structure"] or EVERY_STRUCTURE: _gray(parts["dose"], plain_unit(parts["unit"]), text, None)}
    )


def _plain(text: str) -> str:
    return re.sub(r"[^\S\t]+", " ", text.strip().replace('"', ""))


def plain_unit(written: str | None) -> str:
    """In lower case. A dose matrix holds weighted dose if it has an RBE, so Gy(RBE) is Gy."""
    return re.sub(r"(?<=gy).+", "", re.sub("cm[3³]|ml", "cc", (written or "").lower()))


def _from_parts(parts: re.Match, text: str, prescriptions: dict[str, float]) -> Goal:
    if parts["index"]:
        return Goal(parts["structure"].strip(), "index", "<=", 0.0, text=text)
    goal = _with_limit(parts, parts["limit"], text, prescriptions)
    if parts["variation"] is None:
        return goal
    unit = plain_unit(parts["unit"] or parts["result_unit"]) or "gy"
    if plain_unit(parts["variation_unit"]) not in ("", unit):
        raise ValueError(f"its variation is in {parts['variation_unit']}, but its limit is not")
    looser = _with_limit(parts, parts["variation"], text, prescriptions)
    if looser.limit < goal.limit if goal.relation[0] == "<" else looser.limit > goal.limit:
        raise ValueError(
            f"its variation {parts['variation']} is stricter than its limit: write the looser limit itself"
        )
    return replace(goal, variation=looser)


def _with_limit(parts: re.Match, written_limit: str, text: str, prescriptions: dict[str, float]) -> Goal:
    structure, kind, statistic = (
        parts["structure"].strip(),
        (parts["kind"] or "").upper(),
        (parts["statistic"] or "").lower(),
    )
    metric = "gEUD" if parts["exponent"] else "D" if statistic == "median" else statistic or kind.strip("C")
    if len({plain_unit(parts[name]) for name in ("unit", "result_unit") if parts[name]}) > 1:
        raise ValueError(f"its units {parts['result_unit']} and {parts['unit']} disagree")
    at = ("50", "%") if statistic == "median" else (parts["at"], plain_unit(parts["at_unit"]))
    limit = written_limit, plain_unit(parts["unit"] or parts["result_unit"])
    (number, dose_unit), (volume, unit) = (at, limit) if metric == "V" else (limit, at)
    if metric == "V" and not dose_unit and _exact(number) >= _USUALLY_PERCENT:
        raise ValueError(f"the unit of V{number} is ambiguous: write V{number}%, with a prescription, or V{number}Gy")
    relation, reference = _RELATIONS.get(parts["relation"], parts["relation"]), None
    if dose_unit == "%":
        upper = (relation[0] == "<") != (kind == "CV")
        reference = reference_dose(structure, prescriptions, upper=upper, is_target=False)
    exponent = (parts["exponent"] or "1").replace("−", "-")
    goal = Goal(
        structure,
        metric,
        relation,
        _gray(number, dose_unit, text, reference),
        weight=_weight(float(_exact(parts["weight"] or "1"))),
        text=text,
        priority=None if parts["priority"] is None else int(parts["priority"]),
        cold="C" in kind,
        exponent=float(_exact(exponent)),
        prescription=own_prescription(structure, prescriptions) or (reference if len(prescriptions) == 1 else None),
        percent_of=reference,
        prescriptions=tuple(prescriptions.items()),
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
    if unit == "cgy" and re.fullmatch(r"[1-9]\d?\.\d{3}", number):
        raise ValueError(f"the point in {number} cGy is ambiguous, as it may mark thousands: leave it out, or write Gy")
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
