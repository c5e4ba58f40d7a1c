"""Which operators a device has, and which refuse deterministic mode, read from the tables that torch ships."""

import functools
import re
from pathlib import Path

import torch
import torchgen
import yaml

# MPSFallback.mm, which is not shipped, sends these to the CPU by itself.
_ON_THE_CPU_FOR_MPS = {"_linalg_svd"}


@functools.cache
def _functions():
    path = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = yaml.load(path.read_text(), getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    return {entry["func"].partition("(")[0]: entry for entry in entries}


def _backends(name):
    entry = _functions().get(name, {})
    own = {backend for key in entry.get("dispatch", ()) for backend in key.split(", ")}
    return own | _backends(entry["structured_delegate"]) if "structured_delegate" in entry else own


@functools.cache
def exists(name, backend):
    """For a name such as `take` or `sum.dim_IntList`. A composite is taken to call its own `out` form."""
    base, backends = name.partition(".")[0], _backends(name)
    backends = backends if "CPU" in backends else _backends(f"{base}.out")
    generic = "CPU" not in backends or any(key.startswith("Composite") for key in backends)
    return generic or backend in backends or (backend == "MPS" and base in _ON_THE_CPU_FOR_MPS)


@functools.cache
def _nondeterministic():
    """From each operator's name, in lower case without underscores, to the condition that torch's manual gives."""
    text = torch.use_deterministic_algorithms.__doc__.rpartition("normally-nondeterministic operations")[2]
    entries = re.findall(r"\* :\w+:`torch\.(?:\w+\.)*(\w+)`((?:.|\n(?!\s*\*|\n))*)", text)
    return {name.lower().replace("_", ""): " ".join(condition.split()) for name, condition in entries}


def refuses_deterministic_mode(name, arguments):
    """Whether CUDA does, for an operator's name and its positional arguments."""
    base = re.sub(
        r"^upsample.*linear.*|^upsamplebicubic.*", "interpolate", name.replace("_", "").removesuffix("backward")
    )
    condition = _nondeterministic().get(re.sub(r"r\dd$", "", base))
    if condition is None or "quantized" in condition:
        return False
    if "differentiate" in condition:
        return name.endswith("backward")
    if "``weights``" in condition or "indices output" in condition:  # the second argument is the weights, or the axis
        return len(arguments) > 1 and arguments[1] is not None
    return "floating point" not in condition or arguments[0].is_floating_point() or arguments[0].is_complex()
