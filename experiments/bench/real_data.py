"""Public regression data, as the benchmarks use it. docs/benchmarks.md names the sources and the files' keys."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy import ndarray


class Data(NamedTuple):
    """A, and one row of b for each signal."""

    A: Any
    b: ndarray

    def every(self, step: int) -> "Data":
        return Data(self.A, np.ascontiguousarray(self.b[::step]))

    def gamma_max(self) -> float:
        """The median over the signals."""
        return float(np.median(np.abs(self.A.T @ self.b.T).max(0)))


def load(folder: str, name: str) -> Data:
    path = Path(folder, f"{'orl' if name == 'faces' else name}.npz")
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing: pass --data FOLDER, as docs/benchmarks.md describes")
    file = np.load(path)
    match name:
        case "jasper":
            return Data(np.ascontiguousarray(file["A"]), file["Y"] / 1e4)
        case "faces":  # three pictures of each person, coded in the other seven of everyone
            faces, known = _unit(file["X"].T.astype(float)), np.arange(400) % 10 < 7
            return Data(np.ascontiguousarray(faces[:, known]), np.ascontiguousarray(faces[:, ~known].T))
        case "patches":
            return Data(np.ascontiguousarray(file["D"]), file["test"].astype(float))
        case "leukemia":
            genes = np.ascontiguousarray(file["X"], float)
            return Data(_unit(genes - genes.mean(0)), (file["y"] - file["y"].mean())[None])
        case "basehock":
            parts = file["data"].astype(float), file["indices"], file["indptr"]
            return Data(scipy.sparse.csc_matrix(parts, tuple(file["shape"])), file["y"][None])
    raise ValueError(f"there is no data set {name!r}")


def jasper_groups(folder: str) -> ndarray:
    return np.load(Path(folder, "jasper.npz"))["groups"]


def _unit(columns: ndarray) -> ndarray:
    return columns / np.linalg.norm(columns, axis=0)
