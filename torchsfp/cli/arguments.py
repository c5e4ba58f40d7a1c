"""A command line for any typed function with a docstring, with the same keys in a YAML config."""

import inspect
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import docstring_parser
import yaml
from jsonargparse import ArgumentError, ArgumentParser

from ..io.text import read_text

_PACKAGE = Path(__file__).parents[1]
_SHORT = {"output": "-o"}
_SHARED_HELP = {
    "delimiter": "between the cells of a text file: a character, tab or space.",
    "decimal": "the decimal mark of a text file.",
    "header": "true if a text file's first row numbers the columns, false if it is data.",
    "index_column": "true if a text file's first column numbers the rows, false if it is data.",
    "encoding": "a text file's code page, such as cp1251 or shift_jis, if it is neither Unicode nor Windows-1252.",
}


def find_config(name: str) -> Path:
    """The file itself or, failing that, the shipped config that `configs/NAME.yaml` or `NAME` stands for."""
    path = Path(name)
    if not path.is_file() and path.parent in (Path(), Path("configs")):
        for folder in (_PACKAGE / "configs", _PACKAGE.parent / "configs"):
            if (shipped := folder / f"{path.name.removesuffix('.yaml')}.yaml").is_file():
                return shipped
    return path


def read_config(path: Path) -> dict[str, object]:
    text = read_text(path)
    try:
        document = yaml.compose(text, yaml.SafeLoader)
        settings = yaml.safe_load(text)
    except yaml.YAMLError as error:
        line = getattr(getattr(error, "problem_mark", None), "line", 0) + 1
        raise ValueError(f"{path}: line {line} is not valid YAML: {getattr(error, 'problem', error)}") from None
    if not isinstance(settings, dict):
        raise ValueError(f"{path} must hold lines of the form 'key: value'")
    keys = [key.value for key, _ in document.value]
    if repeated := [key for key in keys if keys.count(key) > 1]:
        raise ValueError(f"{path} sets {repeated[0]} twice")
    return {str(key).replace("-", "_"): value for key, value in settings.items()}


def parse(
    function: Callable, arguments: Sequence[str], program: str, defaults: dict[str, object] | None = None
) -> dict[str, Any]:
    """The function's arguments: from the command line, else the config that it names, else `defaults`.

    Keyword-only parameters are options, and those that default to False are flags. Bad input raises ValueError.
    """
    parser = _parser(function, program)
    arguments = [re.sub(r"^--[\w-]+", lambda option: "--" + option[0][2:].replace("-", "_"), a) for a in arguments]
    try:
        given = parser.parse_args(arguments, defaults=False).as_dict()
    except ArgumentError as error:
        raise ValueError(_brief(error)) from None
    given = {name: value for name, value in given.items() if value is not None and value != []}
    parameters, settings = inspect.signature(function).parameters, dict(defaults or {})
    config = given.get("config") if "config" in parameters else given.pop("config", None)
    source = None if config is None else find_config(config)
    settings |= {} if source is None else read_config(source)
    try:
        checked = parser.parse_object(settings, defaults=False).as_dict() if settings else {}
    except (ArgumentError, TypeError, KeyError) as error:
        raise ValueError(f"{source}: {_brief(error)}") from None
    values = {name: value for name, value in checked.items() if name in parameters and name in settings} | given
    if missing := [name for name, p in parameters.items() if p.default is p.empty and name not in values]:
        raise ValueError(f"{missing[0]} is required: see {program} --help")
    return values


def _parser(function: Callable, program: str) -> ArgumentParser:
    doc = docstring_parser.parse(function.__doc__ or "")
    helps = _SHARED_HELP | {entry.arg_name: " ".join((entry.description or "").split()) for entry in doc.params}
    parser = ArgumentParser(prog=program, description=doc.description, exit_on_error=False, allow_abbrev=False)
    parameters = inspect.signature(function).parameters
    for name, parameter in parameters.items():
        default, text = parameter.default, helps.get(name, "").replace("%", "%%")
        if parameter.kind is not parameter.KEYWORD_ONLY:
            parser.add_argument(name, nargs="*" if parameter.annotation == list[str] else "?", help=text)
            continue
        flags = [*([_SHORT[name]] if name in _SHORT else []), f"--{name}"]
        if default is False:
            parser.add_argument(*flags, action="store_true", help=text)
        else:
            default = None if default is parameter.empty else default
            parser.add_argument(*flags, type=parameter.annotation, default=default, help=text, metavar=name.upper())
    if "config" not in parameters:
        parser.add_argument("--config", metavar="FILE", help="a YAML file that sets any of these")
    return parser


def _brief(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()]
    value = [line for line in lines[2:] if line.startswith("Given value:")][:1]
    return (
        " ".join([*lines[:2], *value])
        .replace("Parser key ", "")
        .replace("Does not validate against any of the Union subtypes", "has the wrong type.")
    )
