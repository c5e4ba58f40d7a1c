"""The `torchsfp` command."""

import importlib
import io
import signal
import sys
import warnings
from collections.abc import Sequence

from .. import __version__
from ..errors import ConvergenceWarning
from .arguments import parse
from .report import BAD_INPUT, DONE, INTERRUPTED, say

COMMANDS = {
    "solve": "recover x from files that hold A and b",
    "reconstruct": "make a picture from an MRI or CT scan",
    "demo": "recover a real image in four ways, and save the picture",
    "train": "train a network from a config",
    "evaluate": "score saved networks, layer by layer",
    "plan": "make a radiotherapy plan from a case and its goals",
    "check": "compare a device with the CPU, for a bug report",
}
_USAGE = """usage: torchsfp COMMAND [options]        torchsfp COMMAND --help lists the options

{commands}

Exit codes: 0 done, 2 bad input, 3 not converged, goals missed, or a picture that does not explain its data."""


def main(arguments: Sequence[str] | None = None) -> int:
    name, *options = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # a pipe on Windows has no Greek letters
    if name in ("-h", "--help", "--version"):
        commands = "\n".join(f"  {command:13}{summary}" for command, summary in COMMANDS.items())
        print(__version__ if name == "--version" else _USAGE.format(commands=commands))
        return DONE
    if arguments is None:
        signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that partial files are removed
    try:
        if name not in COMMANDS:
            raise ValueError(f"there is no command {name!r}: choose from {', '.join(COMMANDS)}")
        module = importlib.import_module(f".{name}", __name__)
        kinds = getattr(module, "KINDS", None)
        if kinds is None:
            command = getattr(module, name)
        elif options and options[0] in kinds:
            command, name = kinds[options[0]], f"{name} {options.pop(0)}"
        else:
            asked = options[:1] in (["-h"], ["--help"])
            say(f"usage: torchsfp {name} {'|'.join(kinds)} FILE [options]; add --help to list them", error=not asked)
            return DONE if asked else BAD_INPUT
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}", error=True)
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", ConvergenceWarning)  # the summary says the same
            return command(**parse(command, options, f"torchsfp {name}"))
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        say(f"error: {str(error) or 'out of memory'}", error=True)
        return BAD_INPUT
    except KeyboardInterrupt:
        say("interrupted", error=True)
        return INTERRUPTED
