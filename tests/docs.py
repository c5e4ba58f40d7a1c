"""Runs a page's Python blocks in order, in one namespace, and its `console` blocks' commands."""

import contextlib
import re
import shlex
from pathlib import Path

from torchsfp.cli import main

ROOT = Path(__file__).parents[1]


def run_page(page, folder, *, deepinv=False):
    """How many blocks ran. Those that import deepinv run in its own environment, and no others do."""
    blocks = re.findall(r"```(python|console)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    blocks, names = [block for block in blocks if ("import deepinv" in block[1]) == deepinv], {"__name__": "docs"}
    with contextlib.chdir(folder):
        for language, code in blocks:
            if language == "python":
                exec(compile(code, str(page), "exec"), names)
            for command in re.findall(r"^\$ torchsfp (.*)", code, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command
    return len(blocks)
