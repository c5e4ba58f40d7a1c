"""Goals as planners write them."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction

from ..errors import warn
from ..io.outputs import FilePath
from ..io.text import read_text

_NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+)(?:e[+-]?\d+)?"
_UNIT = r"(?:cgy|gy|%|cc|cm3|cm³|ml)"
_GAP = r"[\s,;]"
_GOAL = re.compile(
    rf"(?P<structure>.+?)(?::|{_GAP})+"
    rf"(?:(?:D_?)?(?P<statistic>min|max|mean)|(?P<kind>[DV])_?(?P<at>{_NUMBER})\s*(?P<at_unit>{_UNIT})?){_GAP}*"
    rf"(?P<relation><=|>=|=<|=>|≤|≥|<|>){_GAP}*(?P<limit>{_NUMBER})(?:{_GAP}*(?P<unit>{_UNIT}))?"
    rf"(?:(?:{_GAP}*[(\[]?(?:weight|w|@)\s*[=:]?\s*|\s*[;\t]\s*|,\s+)(?P<weight>{_NUMBER})[)\]]?)?{_GAP}*",
    re.IGNORECASE,
)
_RELATIONS = {"≤": "<=", "=<": "<=", "≥": ">=", "=>": ">="}
_IMPLAUSIBLE_GY = 250


@dataclass(frozen=True)
class Goal:
    """A limit on one structure's dose. Make it with `Goal.parse`.

    Attributes:
        metric: "D" (the dose at a volume), "V" (the volume at a dose), "min", "max" or "mean".
        dose: in Gy.
        volume: in percent, or in cc if `absolute`.
    """

    structure: str
    metric: str
    relation: str
    dose: float
    volume: Fraction = Fraction(0)
    absolute: bool = False
    weight: float = 1.0
    text: str = field(default="", compare=False)

    @classmethod
    def parse(cls, text: str) -> "Goal":
        """Read `PTV D95 >= 50`, `Lung V20Gy < 30%`, `Cord D0.1cc <= 4500 cGy` or `Core Dmean ≤ 20 weight 5`."""
        parts = _GOAL.fullmatch(text.strip().replace('"', ""))
        try:
            if parts is None:
                raise ValueError("write it like 'PTV D95 >= 50', 'Lung V20Gy < 30%' or 'Core Dmax <= 25 Gy weight 2'")
            return _from_parts(parts, " ".join(text.split()))
        except ValueError as error:
            raise ValueError(f"goal {text.strip()!r}: {error}") from None

    @property
    def upper(self) -> bool:
        return self.relation[0] == "<"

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


def as_goals(goals: Sequence[GoalLike] | Goal | str) -> list[Goal]:
    """Each item is a goal, its text, or a pair of either and a weight."""
    parsed = []
    for item in [goals] if isinstance(goals, Goal | str) else goals:
        goal, weight = item if isinstance(item, tuple | list) else (item, None)
        if not isinstance(goal, Goal | str):
            raise TypeError(f"a goal must be text, such as 'PTV D95 >= 50', got {goal!r}")
        goal = Goal.parse(goal) if isinstance(goal, str) else goal
        parsed.append(goal if weight is None else replace(goal, weight=_weight(weight)))
    if not parsed:
        raise ValueError("goals is empty: give at least one, such as 'PTV D95 >= 50'")
    return parsed


def read_goals(path: FilePath) -> list[Goal]:
    """One goal a line. Empty lines, # comments, a title, a header and a spreadsheet's delimiters are passed over."""
    goals: list[Goal] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        line = re.sub(r"^\s*#.*|\s#\s.*|^sep=.$", "", line)
        line = re.sub(r"^\s*(?:[-*•]\s+|\d+[;,\t]\s*(?=.*\w[\s,;]+[DVdv]))", "", line)  # a bullet, or a row's number
        heading = not goals and not re.search(r"[<>≤≥=]|[\s,;][DV](\d|m)", line) and not re.search(r"\d\s*c?Gy", line)
        if line.strip(' \t,;"') and not heading:
            try:
                goals.append(Goal.parse(line))
            except ValueError as error:
                raise ValueError(f"{path}, line {number}: {error}") from None
    if not goals:
        raise ValueError(f"{path} holds no goals: write one a line, such as 'PTV D95 >= 50'")
    return goals


def _from_parts(parts: re.Match, text: str) -> Goal:
    metric = parts["statistic"].lower() if parts["statistic"] else parts["kind"].upper()
    at, limit = (parts["at"], (parts["at_unit"] or "").lower()), (parts["limit"], (parts["unit"] or "").lower())
    dose, (volume, unit) = (at, limit) if metric == "V" else (limit, at)
    relation = _RELATIONS.get(parts["relation"], parts["relation"])
    weight = _weight(float(_exact(parts["weight"] or "1")))
    goal = Goal(parts["structure"].strip(), metric, relation, _gray(*dose, text), weight=weight, text=text)
    if metric not in ("D", "V"):
        return goal
    amount = _exact(volume)
    if unit in ("gy", "cgy"):
        raise ValueError(f"{volume} is a volume, so its unit must be % or cc")
    if not unit and (metric == "V" or amount < 1):  # D95 means percent by convention, but D0.1 often means cc
        raise ValueError(f"the unit of {volume} is ambiguous: write {volume}% or {volume}cc")
    if unit in ("", "%") and amount > 100:
        raise ValueError(f"a percentage is at most 100, got {volume}")
    return replace(goal, volume=amount, absolute=unit not in ("", "%"))


def _gray(number: str, unit: str, text: str) -> float:
    if unit == "%":
        raise ValueError(f"{number}% is ambiguous as a dose, since there is no prescription: write it in Gy or cGy")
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
