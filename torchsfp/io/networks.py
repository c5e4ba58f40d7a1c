"""Saving a network as its constructor's arguments and its weights."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..batched import Group
from ..errors import DesignWarning
from ..operators.convert import is_scipy_sparse
from ..storable import STORABLE, build_from, saved_arguments
from .container import read_container, write_container
from .legacy import RENAMED_CLASSES
from .outputs import FilePath

KIND = "torchsfp network"
VERSION = 3

Json = bool | int | float | str | Sequence["Json"] | Mapping[str, "Json"] | None


def save(net: nn.Module, path: FilePath) -> None:
    """Writes a network or an `Unrolled` stack, with its A and its architecture, to one safetensors file.

    A part that is your own code, such as a custom `prox`, has only its weights saved: pass it to `load` again.

    Args:
        net: one of the library's networks.
        path: the file to write.

    Raises:
        TypeError: if the network's class is your own. Save its `state_dict` instead.

    Example:
        >>> sfp.save(sfp.Unrolled(sfp.FISTA(), depth=3, learn=("step",)), "stack.safetensors")
        >>> sfp.load("stack.safetensors").learn
        ('step',)
    """
    if STORABLE.get(type(net).__name__) is not type(net):
        raise TypeError(f"save takes one of the library's networks, got {type(net).__name__}; use its state_dict")
    tensors: dict[str, Tensor] = {}
    names: dict[tuple, str] = {}

    def store(tensor: Tensor) -> str:
        identity = (tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride(), tensor.is_conj())
        name = names.setdefault(identity, str(len(names)))
        tensors[name] = tensor
        return name

    def encode(value: object) -> Json:
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list | tuple | Group):
            return [encode(item) for item in value]
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, Tensor):
            return {"tensor": store(value), "trainable": isinstance(value, nn.Parameter)}
        if is_scipy_sparse(value):
            parts = [encode(torch.from_numpy(part)) for part in (value.data, value.indices, value.indptr)]
            return {"sparse": value.format, "parts": parts, "shape": list(value.shape)}
        if STORABLE.get(type(value).__name__) is not type(value):
            raise _OwnCode
        try:
            return {
                "class": type(value).__name__,
                "arguments": {k: encode(v) for k, v in saved_arguments(value).items()},
            }
        except AttributeError:  # it holds functions
            raise _OwnCode from None

    arguments = {}
    for name, value in saved_arguments(net).items():
        try:
            arguments[name] = encode(value)
        except _OwnCode:
            arguments[name] = {"external": type(value).__name__}
    weights = {name: store(tensor) for name, tensor in net.state_dict().items()}
    write_container(
        path, KIND, VERSION, {"class": type(net).__name__, "arguments": arguments, "weights": weights}, tensors
    )


def load(path: FilePath, **parts: Any) -> Any:
    """Rebuilds a network that `save` wrote, on the CPU.

    Nothing in the file is run: it can name only the library's own classes.

    Args:
        path: the file to read.
        **parts: the arguments that were your own code, such as `prox=MyProx()`. Their weights come from the file.

    Returns:
        The network, with its saved weights.

    Raises:
        ValueError: if `parts` are not the ones that the file needs. The message names those.

    Example:
        >>> net = sfp.Unrolled(sfp.ISTA(), depth=2, tied=True, prox=torch.nn.PReLU(init=0.5))
        >>> sfp.save(net, "stack.safetensors")
        >>> sfp.load("stack.safetensors", prox=torch.nn.PReLU()).layers[0].prox.weight.item()
        0.5
    """
    description, tensors = read_container(path, KIND, VERSION)

    def decode(value: Any) -> Any:
        if isinstance(value, list):
            return tuple(decode(item) for item in value)
        if not isinstance(value, dict):
            return value
        if "tensor" in value:
            tensor = tensors[value["tensor"]]
            return nn.Parameter(tensor.clone()) if value.get("trainable") else tensor
        if "sparse" in value:
            import scipy.sparse

            build = scipy.sparse.csc_array if value["sparse"] == "csc" else scipy.sparse.csr_array
            matrix = build(tuple(part.numpy() for part in decode(value["parts"])), shape=value["shape"])
            matrix.check_format()
            return matrix
        return build_from(_class(value["class"], path), {key: decode(item) for key, item in value["arguments"].items()})

    saved = description["arguments"]
    external = {
        name: value["external"] for name, value in saved.items() if isinstance(value, dict) and "external" in value
    }
    if external.keys() != parts.keys():
        wanted = "".join(f", {name}=<your {kind}>" for name, kind in external.items())
        raise ValueError(f"{path} holds no code, so it must be loaded as load(path{wanted})")
    with torch.random.fork_rng(devices=[]):
        net = _class(description["class"], path)(
            **{name: parts[name] if name in parts else decode(saved[name]) for name in saved}
        )
    with warnings.catch_warnings():
        # Nobody holds the parameters yet. A LISTA that is not its paper's network still says so.
        warnings.filterwarnings("ignore", "(?!.*not its paper's)", DesignWarning)
        net.load_state_dict({name: tensors[key].clone() for name, key in description["weights"].items()}, assign=True)
    return net


class _OwnCode(Exception):
    """A value cannot be described without the user's code."""


def _class(name: str, path: FilePath) -> type:
    name = RENAMED_CLASSES.get(name, name)
    if name not in STORABLE:
        raise ValueError(f"{path} names the class {name!r}, which this release does not have: upgrade torchsfp")
    return STORABLE[name]
