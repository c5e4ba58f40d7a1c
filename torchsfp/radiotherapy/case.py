"""A planning case."""

import difflib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from torch import Tensor

from ..io.container import read_container, write_container
from ..io.outputs import FilePath
from ..tensors import as_tensor
from . import formats
from .matrices import as_dose_matrix, exact_dose

KIND = "torchsfp case"
VERSION = 1
EXAMPLE_GOALS = (
    "OuterTarget D95 >= 50",
    "OuterTarget D10 <= 55",
    "OuterTarget Dmin >= 45",
    "OuterTarget Dmax <= 60",
    "Core D10 <= 25",
    "BODY Dmax <= 60",
)


class Grid(NamedTuple):
    """Where the rows lie: `places` gives each one's place, in C order, in an array of `shape` (z, y, x)."""

    shape: tuple[int, ...]
    places: ndarray


class Case:
    """A dose matrix and the structures that goals refer to.

    Args:
        dose_matrix: `(voxels, beamlets)`, in Gy for each unit of fluence. It is held as a SciPy CSR matrix.
        structures: for each name, its rows, as positions or as a mask. Structures may overlap.
        volumes: in cc, one number or one for each voxel. Goals in cc need it.
        grid: `(shape, places)`: each row's place, in C order, in a (z, y, x) array. Dose slices need it.
    """

    def __init__(
        self, dose_matrix: Any, structures: Mapping[str, Any], *, volumes: Any = None, grid: Sequence[Any] | None = None
    ) -> None:
        self.dose_matrix = as_dose_matrix(dose_matrix)
        voxels = self.dose_matrix.shape[0]
        self.structures = {str(name): _as_rows(name, rows, voxels) for name, rows in structures.items()}
        self.volumes = None if volumes is None else as_tensor(volumes, "volumes").double().numpy(force=True)
        sizes = np.ones(()) if self.volumes is None else self.volumes
        if sizes.shape not in ((), (voxels,)) or not (np.isfinite(sizes) & (sizes > 0)).all():
            raise ValueError(f"volumes must be one positive number, or one for each of {voxels} voxels, got {sizes}")
        self.grid = None if grid is None else Grid(tuple(map(int, grid[0])), np.asarray(grid[1], np.int64))
        if self.grid is not None:
            shape, index = self.grid
            if len(shape) != 3 or index.shape != (voxels,) or index.min() < 0 or index.max() >= np.prod(shape):
                raise ValueError(
                    f"grid must be a (z, y, x) shape and {voxels} places in it, got {shape}, {index.shape}"
                )

    def rows(self, structure: str) -> ndarray:
        """A structure's rows. An unknown name raises, with the nearest known ones."""
        if structure not in self.structures:
            folded = {name.casefold(): name for name in self.structures}
            nearest = [folded[name] for name in difflib.get_close_matches(structure.casefold(), folded, cutoff=0.5)]
            hint = f"did you mean {' or '.join(map(repr, nearest))}?" if nearest else f"it has {list(self.structures)}"
            raise ValueError(f"the case has no structure {structure!r}: {hint}")
        if not len(self.structures[structure]):
            raise ValueError(f"the structure {structure!r} has no voxels on the dose grid")
        return self.structures[structure]

    def dose(self, fluence: Any) -> Tensor:
        """The dose in each voxel, in float64. `Deliverable` is the differentiable way."""
        weights = as_tensor(fluence, "fluence").double().numpy(force=True)
        if weights.shape != self.dose_matrix.shape[1:]:
            raise ValueError(f"fluence must have shape {self.dose_matrix.shape[1:]}, got {weights.shape}")
        return torch.from_numpy(exact_dose(self.dose_matrix, weights))

    def save(self, path: FilePath) -> None:
        """Write one versioned safetensors file, without loss."""
        matrix = self.dose_matrix
        arrays = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}
        arrays |= {f"structure{position}": rows for position, rows in enumerate(self.structures.values())}
        arrays |= {} if self.volumes is None else {"volumes": self.volumes}
        arrays |= {} if self.grid is None else {"index": self.grid.places}
        description = {
            "shape": [int(size) for size in matrix.shape],
            "dtype": matrix.dtype.name,
            "structures": list(self.structures),
            "grid": None if self.grid is None else self.grid.shape,
        }
        write_container(path, KIND, VERSION, description, {name: _narrowed(array) for name, array in arrays.items()})

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Read a matRad `.mat` file, a CORT folder, an `.npz` of CSR arrays and structures, or what `save` wrote."""
        path = Path(path)
        if path.is_dir():
            return cls(**formats.read_cort(path))
        if path.suffix.lower() in (".mat", ".npz"):
            read = formats.read_matrad if path.suffix.lower() == ".mat" else formats.read_npz
            return cls(**read(path))
        description, tensors = read_container(path, KIND, VERSION)
        arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
        parts = arrays["data"].astype(description["dtype"], copy=False), arrays["indices"], arrays["indptr"]
        return cls(
            scipy.sparse.csr_array(parts, shape=tuple(description["shape"])),
            {name: arrays[f"structure{position}"] for position, name in enumerate(description["structures"])},
            volumes=arrays.get("volumes"),
            grid=(description["grid"], arrays["index"]) if description["grid"] else None,
        )

    @classmethod
    def from_pyradplan(cls, ct: Any, cst: Any, dij: Any) -> Self:
        """From pyRadPlan's CT, structure set and dose influence. Overlaps go to the structure of higher priority."""
        return cls(**formats.from_pyradplan(ct, cst, dij))

    @classmethod
    def example(cls) -> Self:
        """The AAPM TG-119 C-shape, with the structures OuterTarget, Core and BODY. Computed with pyRadPlan."""
        return cls.load(Path(__file__).with_name("tg119.safetensors"))

    def __repr__(self) -> str:
        voxels, beamlets = self.dose_matrix.shape
        return f"Case({voxels} voxels, {beamlets} beamlets, structures {list(self.structures)})"


def _as_rows(name: str, rows: Any, voxels: int) -> ndarray:
    rows = rows.numpy(force=True) if isinstance(rows, Tensor) else np.asarray(rows)
    if rows.dtype == bool and rows.shape == (voxels,):
        return np.flatnonzero(rows)
    if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
        raise ValueError(
            f"structure {name!r} must be integers or a mask of length {voxels}, got {rows.dtype}{rows.shape}"
        )
    if rows.size and (rows.min() < 0 or rows.max() >= voxels):
        raise ValueError(f"structure {name!r} must lie in rows 0 to {voxels - 1}, got {rows.min()} to {rows.max()}")
    return np.unique(rows).astype(np.int64)


def _narrowed(array: ndarray) -> Tensor:
    """The array in the smallest dtype that holds it exactly."""
    with np.errstate(over="ignore"):
        for dtype in (np.int16, np.int32) if array.dtype.kind == "i" else (np.float16, np.float32):
            if np.array_equal(narrow := array.astype(dtype), array):
                return torch.from_numpy(narrow)
    return torch.tensor(array)
