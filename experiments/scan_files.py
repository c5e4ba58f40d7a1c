"""The command on every real scan as it was published, and with options that make its geometry wrong."""

import contextlib
import io
import re
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from torchsfp.cli import main
from torchsfp.cli.report import print_table
from torchsfp.imaging.data import read_image

from .common import progress
from .imaging import show


def run(*, data: str, commands: list[str], shown: int, output: str) -> None:
    """Each command's exit code, residual and CPU time.

    Args:
        commands: what follows `torchsfp reconstruct`, with paths inside the data's folder.
        shown: how many of the first pictures go into the figure.
    """
    rows, pictures = [], {}
    for command in progress(commands, "scans"):
        words = [f"{data}/{word}" if "/" in word else word for word in command.split()]
        with TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as said:
            start, code = time.process_time(), main(["reconstruct", *words, "-o", f"{folder}/image.npy"])
            if code != 2 and len(rows) < shown:
                pictures[Path(words[1]).name] = read_image(f"{folder}/image.png")
        figures = re.search(r"residual is (\S+) times the noise and (\S+)", said.getvalue())
        rows.append([command, code, *(figures.groups() if figures else ("", "")), f"{time.process_time() - start:.0f}"])
    print_table(["", "exit code", "residual / noise", "residual / signal", "CPU seconds"], rows)
    show(output, [pictures])
