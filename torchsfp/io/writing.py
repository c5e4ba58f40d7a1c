"""Arrays, tables and figures, each written atomically."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from .outputs import FilePath, atomic, check_output

if TYPE_CHECKING:
    from matplotlib.figure import Figure

ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".safetensors", ".pt")
FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")


def write_array(path: FilePath, tensor: Tensor, name: str = "x") -> None:
    """Write in the format that the suffix names. Text keeps every digit."""
    tensor = tensor.detach().cpu().resolve_conj().contiguous().clone()
    suffix, array = check_output(path, suffixes=ARRAY_SUFFIXES).suffix.lower(), tensor.numpy()
    with atomic(path) as draft:
        if suffix == ".npy":
            np.save(draft, array)
        elif suffix == ".npz":
            np.savez(draft, **{name: array})  # type: ignore[arg-type]
        elif suffix == ".mat":
            import scipy.io

            scipy.io.savemat(draft, {name: array}, oned_as="column")
        elif suffix == ".safetensors":
            if tensor.dtype == torch.complex128:
                raise ValueError(f"cannot write {path}: safetensors has no complex128, so use .npy")
            draft.write_bytes(safetensors.torch.save({name: tensor}))
        elif suffix == ".pt":
            torch.save(tensor, draft)
        else:
            delimiter = {".csv": ",", ".tsv": "\t", ".txt": " "}[suffix]
            rows = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1).tolist()
            draft.write_text("".join(delimiter.join(repr(cell).strip("()") for cell in row) + "\n" for row in rows))


def write_csv(path: FilePath, rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

    with atomic(path) as draft, draft.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([inert(cell) for cell in row] for row in rows)


@contextmanager
def figure_file(path: FilePath, size: tuple[float, float]) -> Iterator["Figure"]:
    """A Matplotlib figure of `size` inches, saved when the block ends. It needs no display."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.usetex": False}):
        figure = Figure(figsize=size, layout="constrained")
        yield figure
        with atomic(path) as draft:
            figure.savefig(draft, dpi=110)


def literal(text: str) -> str:
    """A user's text, such that Matplotlib neither typesets it nor hides it from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")
