"""The columns of a protocol's table, and each of its rows as the text of a goal."""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from ..errors import warn
from .goals import UNIT, parse_prescription, plain_unit, with_units

OTHER_DOSE = re.compile(r"(?:\bper\W?|/\s?)(?:fraction|fx)|\beqd\s?2|\bbed\s?\d*\b(?<!prostate bed)", re.IGNORECASE)

# A header is looked up by all of its words, then by its first.
_NAMES = {
    "structure": "structure roi organ voi name contour oar structureid structurename roiname",
    "goal": "goal constraint objective criterion criteria dvhobjective clinicalgoal doseconstraint",
    "metric": "metric type parameter statistic dvh dvhmetric dosemetric",
    "relation": "relation op operator comparison comparator sign direction",
    "limit": "limit value bound threshold doselimit limitvalue",
    "evaluator": "evaluator evaluationpoint",
    "dose": "dose",
    "volume": "volume vol",
    "unit": "unit limitunit valueunit",
    "dose unit": "doseunit",
    "volume unit": "volumeunit",
    "variation": "variation variationacceptable acceptablevariation",
    "aliases": "alias aliase idalias idaliase structurealias structurealiase",
    "prescription": "prescription rx prescribeddose prescriptiondose",
    "weight": "weight",
    "priority": "priority",
    "note": "note comment remark description reference source endpoint",
    "unused": "structurecode codealias codealiase code met achieved result understood judgedon",
    "index": "index unnamed id no row",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
_GOAL_PARTS = ("structure", "goal", "metric", "relation", "evaluator", "limit")
_UNIT_WORDS = {"gy": "Gy", "gray": "Gy", "cgy": "cGy", "centigray": "cGy", "cc": "cc", "ml": "cc", "cm3": "cc"}
_UNIT_WORDS |= dict.fromkeys(("%", "percent", "pct", "perc"), "%")
_FILLERS = {"in", "or", "of", "rbe"}
_EMPTY = {"", "nan", "na", "n/a", "none", "null", "-", "–"}
_CHANGES_A_GOAL = re.compile(
    r"[<>≤≥]|\d\s?(?:c?gy|cc|mm)\b|^\d+$|\b(?:minus|excl\w*|except|outside|without|ignored?|unless)\b", re.IGNORECASE
)


class Entry(NamedTuple):
    """A goal or a prescription as text, or else a note, and its place in the file."""

    place: str
    text: str
    aliases: tuple[str, ...] = ()
    is_note: bool = False


class _Column(NamedTuple):
    """`exact` says that every word of the title was understood."""

    title: str
    role: str | None
    units: tuple[str, ...]
    exact: bool

    @classmethod
    def of(cls, title: str) -> "_Column":
        spaced = re.sub(r"(?<=[a-z]{3})(?=cGy|CGy|Gy)", " ", title.replace("cGy", " cGy").replace("³", "3"))
        words = re.findall(r"[^\W_]+|%", spaced.lower())
        units = tuple(dict.fromkeys(_UNIT_WORDS[word] for word in words if word in _UNIT_WORDS))
        words = [word for word in words if word not in _UNIT_WORDS and word not in _FILLERS and not word.isdigit()]
        if not words:
            return cls(title, None if units else "index", units, True)
        whole, first = (_ROLES.get(name) or _ROLES.get(name.removesuffix("s")) for name in ("".join(words), words[0]))
        return cls(title, whole or first, units, whole is not None)


class Sheet:
    """A table whose header names its columns.

    Args:
        where: the header's place, for warnings.
        commas: commas part the cells, so a decimal comma would shift them.
    """

    def __init__(self, where: str, header: Sequence[str], *, commas: bool) -> None:
        self.where, self.header, self.commas = where, [cell.strip() for cell in header], commas
        self.columns, self.warned = [_Column.of(title) for title in self.header], set[str]()
        exact = {column.role for column in self.columns if column.exact}
        self.columns = [c._replace(role=None) if not c.exact and c.role in exact else c for c in self.columns]
        used = [column for column in self.columns if column.role not in (None, "note", "unused", "index")]
        self.units = {column.role: column.units for column in used}
        if twins := [column.title for column in used if sum(other.role == column.role for other in used) > 1]:
            raise ValueError(f"two columns have one role among {twins}")
        for column in used:
            if OTHER_DOSE.search(column.title.replace("_", " ")):
                raise ValueError(
                    f"the column {column.title!r} is not in physical dose for the whole course, as goals are"
                )
            if not column.exact:
                warn(f"{where}: the column {column.title!r} is read as {column.role!r}, whatever else its title says")

    @staticmethod
    def is_header(cells: Sequence[str]) -> bool:
        """A title may start with the word "goals" too, and a spreadsheet pads it with empty cells."""
        if not any(cell.strip() for cell in cells[1:]) or re.search("[<>≤≥]", "".join(cells)):
            return False
        columns = [column for column in map(_Column.of, cells) if column.role not in (None, "index")]
        return any(column.role in ("goal", "metric") and (column.exact or len(columns) > 1) for column in columns)

    def entries(self, place: str, cells: Sequence[str]) -> list[Entry]:
        """What a row holds: a goal, a prescription, and notes."""
        cells, notes = _without_comment([cell.strip() for cell in cells])
        found, filled = [Entry(place, note, is_note=True) for note in notes], [cell for cell in cells if cell]
        if not filled or filled == [title for title in self.header if title]:
            return found
        if parse_prescription(" ".join(filled)):
            return [*found, Entry(place, " ".join(filled))]
        self._check_length(cells)
        row = {}
        for column, cell in zip(self.columns, cells, strict=False):
            if not cell or column.role == "unused" or (cell.lower() in _EMPTY and column.role != "structure"):
                continue
            if column.role in (None, "note", "index"):
                found += self._passed_over(place, column, cell)
            else:
                row[column.role] = " ".join(cell.split())
        if not row:
            return found
        if row.get("evaluator", "report").lower() == "report" and "evaluator" in self.units and "limit" not in row:
            warn(f"{self.where}: {place} has no limit, so it is left out: {' '.join(filled)!r}")
            return found
        if (
            "structure" in self.units
            and "structure" not in row
            and not re.match(r"\S+\s+[^\s<>≤≥=]", row.get("goal", ""))
        ):
            raise ValueError("its structure is empty: name one in every row")
        if "prescription" in row:
            unit = "".join(self.units["prescription"]) if row["prescription"][-1].isdigit() else ""
            found.append(Entry(place, f"{row.get('structure', '')} prescription {row['prescription']} {unit}".strip()))
            if set(row) <= {"structure", "prescription"}:
                return found
        name, *others = row.get("structure", "").split("|")
        aliases = tuple(alias.strip() for alias in [*others, *row.get("aliases", "").split("|")] if alias.strip())
        return [*found, Entry(place, self._goal(row | {"structure": name.strip()}), aliases)]

    def _check_length(self, cells: Sequence[str]) -> None:
        split = self.commas and any(a[-1:].isdigit() and b.isdigit() for a, b in itertools.pairwise(cells))
        if any(cells[len(self.header) :]) or (split and len(cells) > len(self.header)):
            advice = ": put a number with a decimal comma in quotes" * split
            raise ValueError(f"it has {len(cells)} cells, but the header has {len(self.header)}{advice}")

    def _passed_over(self, place: str, column: _Column, cell: str) -> list[Entry]:
        if column.role == "index" and (cell.isdigit() or column.title):
            return []
        if column.role == "note":
            if _CHANGES_A_GOAL.search(cell):
                warn(f"{self.where}: the note in {place} is not applied: {cell!r}")
        elif column.title not in self.warned:
            self.warned.add(column.title)
            advice = "name it Comment if it says nothing about the goals"
            warn(f"{self.where}: the column {column.title!r} is not understood, so {cell!r} is not applied: {advice}")
        return [Entry(place, cell, is_note=True)]

    def _goal(self, row: dict[str, str]) -> str:
        for role in ("weight", "priority"):
            if not re.fullmatch(r"[\d.,e+-]+", row.get(role, "1"), re.IGNORECASE):
                raise ValueError(f"its {role} must be a number, got {row[role]!r}")
        for role in ("unit", "dose unit", "volume unit"):
            if role in row and not re.fullmatch(UNIT, row[role], re.IGNORECASE):
                raise ValueError(f"its {role} must be Gy, cGy, % or cc, got {row[role]!r}")
        numbers = {role: row[role] for role in ("limit", "evaluator", "dose", "variation") if role in row}
        row = row | {role: re.sub(r"(?<=\d) (?=\d{3}\b)", "", cell) for role, cell in numbers.items()}  # 4 500
        parts = _with_dose_and_volume(row)
        text = " ".join(parts[role] for role in _GOAL_PARTS if parts.get(role))
        units = {"dose": row.get("dose unit", ""), "volume": row.get("volume unit", ""), "limit": row.get("unit", "")}
        text = with_units(text, **units, must_agree=True)
        for role in ("limit", "evaluator", "dose", "volume", "goal", "metric"):
            text = with_units(text, **_header_units(role, self.units.get(role, ())), must_agree=False)
        if "variation" in row:
            unit = "".join(self.units["variation"]) if len(self.units["variation"]) == 1 else ""
            text += f" variation {row['variation'].lstrip('<>=≤≥ ')}{unit * row['variation'][-1].isdigit()}"
        return " ".join([text, *(f"{role} {row[role]}" for role in ("weight", "priority") if role in row)])


def _without_comment(cells: list[str]) -> tuple[list[str], list[str]]:
    """The cells before a # comment, and the comment."""
    for place, cell in enumerate(cells):
        comment = re.search(r"\s#\s.*" if place else r"^#.*|\s#\s.*", cell)
        if comment and not (comment.start() and any(cells[place + 1 :])):
            return [*cells[:place], cell[: comment.start()].strip()], [" ".join([comment[0], *cells[place + 1 :]])]
    return cells, []


def _with_dose_and_volume(row: dict[str, str]) -> dict[str, str]:
    """Columns for the dose and the volume complete a bare D or V, and the one that is left is the limit."""
    row, kind = dict(row), row.get("metric", "").upper()
    at = "dose" if kind in ("V", "CV") else "volume" if kind in ("D", "DC") else None
    if at in row:
        row["metric"] += row.pop(at)
    limited = "volume" if re.match(r"C?V", row.get("metric", row.get("goal", "")), re.IGNORECASE) else "dose"
    left = [role for role in ("dose", "volume") if role in row]
    if left and ("limit" in row or left not in ([limited], ["dose"])):
        raise ValueError(
            f"its {left[-1]} {row[left[-1]]!r} has no place in the goal: write the metric as D95% or V20Gy"
        )
    return row | {"limit": row[left[0]]} if left else row


def _header_units(role: str, units: Sequence[str]) -> dict[str, str]:
    """The arguments of `with_units` for a column's title, such as `Limit (cGy)` or `Limit (Gy or %)`."""
    doses, volumes = ([unit for unit in units if (plain_unit(unit) in ("gy", "cgy")) == side] for side in (True, False))
    if len(doses) > 1:
        raise ValueError(f"the header of its {role} names both Gy and cGy: keep one, or give the unit a column")
    if len(units) == 1 and (role not in ("goal", "metric") or not doses):
        return {role if role in ("dose", "volume") else "limit": units[0]}
    return {"dose": "".join(doses), "volume": volumes[0] if len(volumes) == 1 else ""}
