"""The library's own file: safetensors with a kind, a version, a JSON description and a checksum."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from .outputs import FilePath, atomic
from .text import existing


def write_container(
    path: FilePath, kind: str, version: int, description: Mapping[str, object], tensors: dict[str, Tensor]
) -> None:
    complex_names = sorted(name for name, tensor in tensors.items() if tensor.is_complex())
    plain = {name: tensor.detach().resolve_conj().cpu().contiguous().clone() for name, tensor in tensors.items()}
    plain |= {name: torch.view_as_real(plain[name]) for name in complex_names}
    text = json.dumps({"description": description, "complex": complex_names})
    metadata = {"kind": kind, "version": str(version), "contents": text, "sha256": _digest(text, plain)}
    with atomic(path) as draft:
        draft.write_bytes(safetensors.torch.save(plain, metadata))


def read_container(path: FilePath, kind: str, version: int) -> tuple[Any, dict[str, Tensor]]:
    """The description and the tensors. A file of another kind, a newer one or a damaged one raises."""
    existing(path)
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged, or is no safetensors file: {error}") from None
    if metadata.get("kind") != kind:
        raise ValueError(f"{path} is not a {kind} file: it is {metadata.get('kind', 'from another program')}")
    found = metadata.get("version", "")
    if found.isdecimal() and int(found) > version:
        raise ValueError(f"{path} has format version {found}, newer than this release's {version}: upgrade torchsfp")
    if not found.isdecimal() or metadata.get("sha256") != _digest(metadata.get("contents", ""), tensors):
        raise ValueError(f"{path} is damaged: its checksum does not match its contents")
    contents = json.loads(metadata["contents"])
    return contents["description"], tensors | {
        name: torch.view_as_complex(tensors[name]) for name in contents["complex"]
    }


def _digest(text: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name}{tensor.dtype}{tuple(tensor.shape)}".encode())
        digest.update(tensor.flatten().view(torch.uint8).numpy().data if tensor.numel() else b"")
    return digest.hexdigest()
