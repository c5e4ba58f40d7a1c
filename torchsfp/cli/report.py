"""What the commands print, and their exit codes."""

import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

DONE, BAD_INPUT, NOT_MET, INTERRUPTED = 0, 2, 3, 130


def printable(text: object) -> str:
    """Text without control characters, which a terminal would act on."""
    return "".join(letter if letter.isprintable() else " " for letter in str(text))


def say(text: object, *, error: bool = False) -> None:
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(printable(text).encode(encoding, "backslashreplace").decode(encoding), file=stream)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """A Markdown table, whose cells are never read as markup."""
    table = Table(*header, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    console = Console(width=1000, color_system=None)
    with console.capture() as captured:
        console.print(table)
    for line in captured.get().splitlines():
        if line.strip():
            say(line.rstrip())
