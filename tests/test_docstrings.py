"""Every export's docstring follows the template in CONTRIBUTING.md, and its example runs."""

import contextlib
import dataclasses
import doctest
import enum
import importlib.util
import inspect
import re

import docstring_parser
import pytest
import torch

import torchsfp as sfp
from tests.docs import ROOT
from torchsfp import radiotherapy

NAMESPACES = [
    "",
    ".nets",
    ".training",
    ".schedules",
    ".imaging",
    ".radiotherapy",
    ".interop.sklearn",
    ".interop.deepinv",
]
SECTIONS = ["Args", "Attributes", "Returns", "Raises", "References", "Example"]
CITATION = re.compile(r"(?:[A-Z]\w+|et al\.)(?:, | \()((?:19|20)\d\d)\b")


def exports():
    """Each public class and function, under its shortest name. deepinv's are there only in its own environment."""
    found = {}
    for suffix in NAMESPACES:
        if suffix.startswith(".interop") and not importlib.util.find_spec(suffix.rpartition(".")[2]):
            continue
        module = importlib.import_module(f"torchsfp{suffix}")
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                found.setdefault(value, f"{module.__name__}.{name}")
    return {name: value for value, name in found.items()}


def sections(value):
    """The text under each heading. That before the first is under ""."""
    opening, *rest = re.split(r"^(\w+):\n(?=    )", inspect.cleandoc(value.__doc__ or ""), flags=re.MULTILINE)
    return {"": opening, **dict(zip(rest[::2], rest[1::2], strict=True))}


def parameters(value):
    if inspect.isclass(value):
        if issubclass(value, enum.Enum):
            return list(value.__members__)
        if dataclasses.is_dataclass(value) or issubclass(value, tuple):
            return [name for name in inspect.signature(value).parameters if name[0] != "_"]
        if not inspect.isfunction(value := value.__init__) or value is torch.nn.Module.__init__:
            return []
    return [name for name in inspect.signature(value).parameters if name not in ("self", "cls")]


def faults(value, *, is_method=False):
    parts, found = sections(value), []
    first = parts[""].split("\n\n")[0].strip()
    if "\n" in first or not first.endswith(".") or ". " in first.replace("et al. ", ""):
        found.append("it must open with one sentence on one line")
    if list(parts)[1:] != [name for name in SECTIONS if name in parts]:
        found.append(f"its sections must be among {SECTIONS}, in that order")

    entries = docstring_parser.parse(value.__doc__ or "", docstring_parser.Style.GOOGLE).params
    is_record = inspect.isclass(value) and (dataclasses.is_dataclass(value) or issubclass(value, tuple | enum.Enum))
    described = {e.arg_name.lstrip("*") for e in entries if e.description and (is_record or e.args[0] == "param")}
    found += [f"{name} is not described" for name in parameters(value) if name not in described]
    found += [f"{name} is no parameter" for name in sorted(described - set(parameters(value))) if not is_record]

    if inspect.isclass(value):
        returns = any("__call__" in vars(base) for base in value.__mro__)
    else:
        returns = inspect.signature(value).return_annotation not in (None, "None")
    if returns and "Returns" not in parts:
        found.append("Returns is missing")
    if ":" in parts.get("Returns", "").split("\n")[0]:
        found.append("the first line of Returns has a colon, so the site would read a type there")

    cited = {year for text in parts.values() for year in CITATION.findall(" ".join(text.split()))}
    listed = set(CITATION.findall(" ".join(parts.get("References", "").split())))
    if not is_method and (cited - listed or ("References" in parts and not listed)):
        found.append("References must give each paper's author and year")
    if not is_method and not any(
        example.want for example in doctest.DocTestParser().get_examples(parts.get("Example", ""))
    ):
        found.append("Example must have a doctest that shows a result")
    return found


def methods(value):
    """Those that the site shows, which are the ones with an Args or a Returns."""
    names = [name for name in vars(value) if name[0] != "_"] if inspect.isclass(value) else []
    members = {name: getattr(value, name) for name in names if inspect.isroutine(getattr(value, name, None))}
    return {name: member for name, member in members.items() if {"Args", "Returns"} & sections(member).keys()}


EXPORTS = exports()


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_follows_the_template(name):
    found = faults(EXPORTS[name])
    for key, method in methods(EXPORTS[name]).items():
        found += [f"{key}: {fault}" for fault in faults(method, is_method=True)]
    assert not found, "; ".join(found)


@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_s_examples_run(name, tmp_path):
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE), []
    for value in (EXPORTS[name], *methods(EXPORTS[name]).values()):
        names = {"torch": torch, "sfp": sfp, "imaging": sfp.imaging, "rt": radiotherapy, "__name__": "example"}
        with contextlib.chdir(tmp_path), torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            runner.run(doctest.DocTestParser().get_doctest(value.__doc__, names, name, None, 0), out=report.append)
    assert runner.tries and not runner.failures, "".join(report)


def test_the_reference_lists_each_export_once():
    pages = "".join(path.read_text() for path in ROOT.glob("docs/reference/*.md"))
    listed = re.findall(r"^::: (\S+)", pages, re.MULTILINE)
    assert [name for name in exports() if listed.count(name) != 1] == []


def test_each_missing_part_is_named():
    def scale(x, factor) -> float:
        """Scales x. It follows Byrne (2002).

        Args:
            x: a number.
            size: no longer there.
        """

    assert faults(scale) == [
        "it must open with one sentence on one line",
        "factor is not described",
        "size is no parameter",
        "Returns is missing",
        "References must give each paper's author and year",
        "Example must have a doctest that shows a result",
    ]
