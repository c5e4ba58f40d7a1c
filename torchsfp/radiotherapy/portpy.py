"""PortPy's clinical criteria, as the text of goals."""

import json
import re
from typing import TypedDict

from ..io.outputs import FilePath
from .sheets import Entry

_UNITS = {"gy": "Gy", "perc": "%", "cc": "cc"}
_METRICS = {"max_dose": "Dmax", "mean_dose": "Dmean", "dose_volume_D": "D", "dose_volume_V": "V"}
_AT = {"D": ("volume_perc", "volume_cc"), "V": ("dose_gy", "dose_perc")}


def portpy_entries(path: FilePath, text: str) -> list[Entry]:
    """A limit gets priority 1, and a goal none. The weights belong to PortPy's own objective, and are not used."""
    place = "its top level"
    try:
        protocol = json.loads(text)
        criteria, entries = protocol["criteria"], []
        if "pres_per_fraction_gy" in protocol:
            dose = float(protocol["pres_per_fraction_gy"]) * float(protocol["num_of_fractions"])
            entries.append(Entry(place, f"prescription {dose:.12g} Gy"))
        settings = [criterion["parameters"] for criterion in criteria]
        definitions = {own["structure_name"]: own["structure_def"] for own in settings if "structure_def" in own}
        for number, criterion in enumerate(criteria, 1):
            place, name = f"criterion {number}", criterion["parameters"]["structure_name"]
            aliases = (_expression(definitions[name], definitions),) if name in definitions else ()
            entries += [Entry(place, f"{name} {goal}", aliases) for goal in _goals(criterion)]
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    except (KeyError, TypeError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path}, {place}: it is not laid out as PortPy's clinical criteria are: {error!r}") from None
    except ValueError as error:
        raise ValueError(f"{path}, {place}: {error}") from None
    return entries


class _Criterion(TypedDict, total=False):
    type: str
    name: str
    parameters: dict[str, str | float]
    constraints: dict[str, str | float]


def _goals(criterion: _Criterion) -> list[str]:
    kind, parameters, limits = (
        criterion.get("type", criterion.get("name")),
        criterion["parameters"],
        criterion["constraints"],
    )
    if kind not in _METRICS:
        raise ValueError(f"its type must be one of {list(_METRICS)}, got {kind!r}")
    metric, cold = _METRICS[kind], bool(parameters.get("coldest"))
    at = [key for key in _AT.get(metric, ()) if key in parameters]
    sides = {limits[key] for key in ("bound_type", "constraint_type") if key in limits} or {"upper"}
    bounds = {key: value for key, value in limits.items() if key not in ("bound_type", "constraint_type")}
    pattern = rf"(?:limit|goal)_{'volume_(?:perc|cc)' if metric == 'V' else 'dose_(?:gy|perc)'}"
    unknown = set(parameters) - {"structure_name", "structure_def", "weight", "coldest", *at[:1]}
    if unknown := unknown | {key for key in bounds if not re.fullmatch(pattern, key)}:
        raise ValueError(f"{sorted(unknown)} might change its meaning, and cannot be applied to {kind}")
    if sides not in ({"upper"}, {"lower"}) or not bounds or (metric in _AT and not at):
        raise ValueError(
            "it needs a limit or a goal, upper or lower, and for a point of the histogram its dose or volume"
        )
    upper = (sides == {"upper"}) != (cold and metric == "V")
    if at:
        metric = f"{ ({'D': 'DC', 'V': 'CV'}[metric] if cold else metric) }{_amount(at[0], parameters[at[0]])}"
    relation = "<=" if upper else ">="
    return [
        f"{metric} {relation} {_amount(key, bounds[key])}{' priority 1' * key.startswith('limit')}" for key in bounds
    ]


def _amount(key: str, value: object) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"{key} must be a number, got {value!r}")
    return f"{value:.12g}{_UNITS[key.rpartition('_')[2]]}"


def _expression(definition: str, definitions: dict[str, str]) -> str:
    """PortPy writes a union as `A | B`, and a margin in mm as `A + 3`."""
    text = re.sub(r"\s*([|&+])\s*", r" \1 ", definition)
    text = re.sub(r"(?<=[+-] )(\d+(?:\.\d+)?)(?=[\s)]|$)", r"\1mm", text).replace("|", "+")
    return re.sub(
        r"[^\s()]+",
        lambda name: f"({_expression(definitions[name[0]], definitions)})" if name[0] in definitions else name[0],
        text,
    )
