"""Writes api.md from the docstrings."""

import ast
import importlib
import inspect
import re
from pathlib import Path
from typing import Any

MODULES = ("", ".nets", ".training", ".schedules", ".imaging", ".radiotherapy", ".interop.sklearn")
ROOT = Path(__file__).parents[1]


def _call(name: str, function: Any) -> str:
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return name + str(inspect.Signature([p for p in parameters if p.name != "self"]))


def _markdown(doc: str) -> str:
    doc = re.sub(r"\n {8}", " ", inspect.cleandoc(doc))
    return re.sub(r"\n    (\w+):", r"\n- `\1`:", re.sub(r"(Args|Attributes):\n", r"\1:\n\n", doc))


def _entry(name: str, value: Any) -> str:
    plain = inspect.isclass(value) and issubclass(value, int | Warning)
    lines = [f"### `{name if plain else _call(name, value)}`", _markdown(value.__doc__)]
    members = []
    for key, member in vars(value).items() if inspect.isclass(value) else ():
        if key[0] != "_" and isinstance(member, property | classmethod | type(_call)) and member.__doc__:
            label = key if isinstance(member, property) else _call(key, getattr(value, key))
            members.append(f"- `.{label}`: {' '.join(inspect.cleandoc(member.__doc__).split())}")
    return "\n\n".join(lines + ["\n".join(members)] * bool(members))


def reference() -> str:
    sections = ["# API reference", "Generated from the docstrings by `make api`."]
    for suffix in MODULES:
        module = importlib.import_module(f"torchsfp{suffix}")
        values = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        repeated = importlib.import_module("torchsfp").__all__ if suffix else ()
        sections.append(f"## {module.__name__}")
        sections += [_entry(name, v) for name, v in values.items() if not inspect.ismodule(v) and name not in repeated]
    # Read without importing, since deepinv lives in an environment of its own.
    tree = ast.parse((ROOT / "torchsfp/interop/deepinv.py").read_text())
    classes = [node for node in tree.body if isinstance(node, ast.ClassDef)]
    sections.append("## torchsfp.interop.deepinv")
    sections += [f"### `{node.name}`\n\n{_markdown(ast.get_docstring(node, clean=False))}" for node in classes]
    return "\n\n".join(sections) + "\n"


if __name__ == "__main__":
    (ROOT / "docs/api.md").write_text(reference())
