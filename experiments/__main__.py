"""`python -m experiments NAME [--quick] [--option value ...]`, with the settings in configs/experiments/NAME.yaml."""

import importlib
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

import torchsfp as sfp
from torchsfp.cli.arguments import parse, read_config

CONFIGS = Path(__file__).parents[1] / "configs" / "experiments"
NAMES = sorted(path.stem for path in CONFIGS.glob("*.yaml"))


def main(arguments: Sequence[str]) -> None:
    """A config names its function under `run`, and holds under `quick` what `--quick` changes."""
    if not arguments or arguments[0] not in NAMES:
        sys.exit(f"usage: python -m experiments NAME [--quick] [--help]\nNAME is one of: {', '.join(NAMES)}")
    name, *options = arguments
    settings = read_config(CONFIGS / f"{name}.yaml")
    module, _, function = settings.pop("run").rpartition(".")
    run, quick = getattr(importlib.import_module(f"experiments.{module}"), function), settings.pop("quick", {})
    settings |= quick if "--quick" in options else {}
    settings.setdefault("output", f"results/{name}.png")
    try:
        values = parse(run, [option for option in options if option != "--quick"], f"experiments {name}", settings)
    except (ValueError, FileNotFoundError) as error:
        sys.exit(f"error: {error}")
    Path(values["output"]).parent.mkdir(parents=True, exist_ok=True)
    with warnings.catch_warnings():
        # The papers run for fixed counts, and with parameters outside the proven ranges.
        warnings.simplefilter("ignore", sfp.ConvergenceWarning)
        warnings.simplefilter("ignore", sfp.ParameterWarning)
        run(**values)
    print(f"saved {values['output']}")


if __name__ == "__main__":
    main(sys.argv[1:])
