"""A planning case."""

import difflib
import re
import unicodedata
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy.sparse
import torch
from numpy import ndarray
from scipy.sparse import csr_array
from torch import Tensor

from ..errors import warn
from ..io.container import read_container, write_container
from ..io.outputs import FilePath
from ..tensors import ArrayLike, Indices, Matrix, as_tensor
from . import formats
from .beams import Beams
from .matrices import as_dose_matrix, exact_dose
from .regions import Contours, DrawnRegion, Region
from .structures import Grid, MissingStructureError, as_mask, as_rows, derived, expanded

if TYPE_CHECKING:
    from pyRadPlan import CT, StructureSet
    from pyRadPlan.dij import Dij

KIND = "torchsfp case"
VERSION = 3
_PARTS = ("data", "indices", "indptr")
EXAMPLE_GOALS = (
    "OuterTarget D95 >= 50",
    "OuterTarget D10 <= 55",
    "OuterTarget Dmin >= 45",
    "OuterTarget Dmax <= 60",
    "Core D10 <= 25",
    "BODY Dmax <= 60",
)


class Case:
    """One patient or phantom to plan for, made of a dose matrix and the structures that goals refer to.

        dose = dose_matrix @ fluence

    The fluence holds the intensity of each beamlet, or of each spot for protons. A dose is given either as rows
    `(voxels,)`, in the order of the matrix, or as a volume `(z, y, x)`.

    Args:
        dose_matrix: `(voxels, beamlets)`, in Gy for each unit of fluence. It is held as a SciPy CSR matrix. With None,
            the case can only judge doses, and `voxels`, the grid or the masks give its size.
        structures: for each name, its rows, as positions or as a mask `(voxels,)` or `(z, y, x)`. Structures may
            overlap, and are judged whole.
        volumes: of the voxels in cc, one number or `(voxels,)`. Goals in cc need it.
        grid: `(shape, places)`: the shape of a (z, y, x) array, and each row's place in it in C order, `(voxels,)`.
            Slices and 3-D doses need it. Masks of three dimensions imply it.
        spacing: of the grid in mm, one number or one for each axis. Margins need it, and it implies `volumes`.
        beams: `(beam, places)`: each beamlet's beam, `(beamlets,)`, and its place (x, z) in that beam, `(beamlets, 2)`.
            With it, plans are smoothed and fluence maps can be drawn.
        scenarios: more dose matrices of the same shape, in each of which the goals must be met too.
        reference_dose: a dose to compare plans with, as rows or a volume.
        voxels: the number of rows, for a case without a matrix.
        contours: the structures as they were drawn, if that was on another grid. Goals are then judged on those. `load`
            and `from_pyradplan` give them.

    Example:
        >>> case = rt.Case(torch.tensor([[1.0, 0], [0, 1], [0.1, 0.3]]), {"PTV": [0, 1], "Cord": [2]})
        >>> case
        Case(3 voxels, 2 beamlets, structures ['PTV', 'Cord'])
    """

    def __init__(
        self,
        dose_matrix: Matrix | None,
        structures: Mapping[str, Indices],
        *,
        volumes: ArrayLike | None = None,
        grid: tuple[Indices, Indices] | None = None,
        spacing: ArrayLike | None = None,
        beams: Sequence[ArrayLike] | None = None,
        scenarios: Sequence[Matrix] = (),
        reference_dose: ArrayLike | None = None,
        voxels: int | None = None,
        contours: Contours | None = None,
    ) -> None:
        self.dose_matrix = None if dose_matrix is None else as_dose_matrix(dose_matrix)
        given = {str(name): _array(rows) for name, rows in structures.items()}
        solid = next((rows.shape for rows in given.values() if rows.ndim == 3), None)
        if grid is None and solid is not None:
            grid = solid, np.arange(np.prod(solid))
        sizes = [len(grid[1])] if grid is not None else [len(rows) for rows in given.values() if rows.dtype == bool]
        if self.dose_matrix is None and voxels is None and not sizes:
            raise ValueError("a case without a dose matrix needs voxels=, a grid, or masks for its structures")
        self.voxels = voxels = self.dose_matrix.shape[0] if self.dose_matrix is not None else voxels or sizes[0]
        self.grid = None if grid is None else Grid(tuple(map(int, grid[0])), np.asarray(grid[1], np.int64))
        if self.grid is not None:
            shape, index = self.grid
            if len(shape) != 3 or index.shape != (voxels,) or index.min() < 0 or index.max() >= np.prod(shape):
                raise ValueError(
                    f"grid must be a (z, y, x) shape and {voxels} places in it, got {shape}, {index.shape}"
                )
        self.spacing = None if spacing is None else tuple(np.broadcast_to(np.asarray(spacing, float), 3).tolist())
        self.contours = contours
        if self.grid is not None:
            masks = {name: as_mask(name, mask).ravel() for name, mask in given.items() if mask.shape == shape}
            given |= {name: mask[index] for name, mask in masks.items()}
            cropped = {name: np.flatnonzero(mask) for name, mask in masks.items() if mask.sum() > given[name].sum()}
            if cropped and contours is None:
                self.contours = Contours(tuple(np.arange(float(size)) for size in shape), self.spacing, cropped)
        elif contours is not None:
            raise ValueError("contours need the case's grid")
        self.structures = {name: as_rows(name, rows, voxels) for name, rows in given.items()}
        self._as_built = dict(self.structures)

        if self.spacing is not None and not all(0 < step < np.inf for step in self.spacing):
            raise ValueError(f"spacing must be positive, in mm, got {self.spacing}")
        volumes = np.prod(self.spacing) / 1000 if volumes is None and self.spacing else volumes
        self.volumes = None if volumes is None else as_tensor(volumes, "volumes").numpy(force=True).astype(float)
        each = np.ones(()) if self.volumes is None else self.volumes
        if each.shape not in ((), (voxels,)) or not (np.isfinite(each) & (each > 0)).all():
            raise ValueError(f"volumes must be one positive number, or one for each of {voxels} voxels, got {each}")
        self.beams = None if beams is None else Beams(np.asarray(beams[0], np.int64), np.asarray(beams[1], float))
        if self.beams is not None and [part.shape for part in self.beams] != [(n := self.matrix().shape[1],), (n, 2)]:
            raise ValueError(f"beams must be a beam and a place (x, z) for each of {n} beamlets")
        self.scenarios: list[csr_array] = []
        self.scenarios = self.matrices(scenarios)[1:] if len(scenarios) else []
        self.reference_dose = None if reference_dose is None else self.as_rows(reference_dose, "reference_dose")

    def matrix(self) -> csr_array:
        """The dose matrix, for work that needs one."""
        if self.dose_matrix is None:
            raise ValueError("the case has no dose matrix, so it can only judge a dose: use evaluate(..., dose=)")
        return self.dose_matrix

    def matrices(self, more: Sequence[Matrix] = ()) -> list[csr_array]:
        """The case's matrix, its scenarios, then `more`, which are matrices or cases."""
        others = [as_dose_matrix(getattr(other, "dose_matrix", other), "a scenario") for other in more]
        matrices = [self.matrix(), *self.scenarios, *others]
        if len(shapes := {matrix.shape for matrix in matrices}) > 1:
            raise ValueError(f"each scenario must have the case's shape {matrices[0].shape}, got {sorted(shapes)}")
        return matrices

    def rows(self, structure: str) -> ndarray:
        """Finds the voxels of a structure.

        Args:
            structure: its name, or one derived as in `Lungs - GTV`, `A + B`, `A & B` or `PTV + 10mm - PTV`.

        Returns:
            Their rows in the dose matrix, as a NumPy array of integers.
        """
        rows = derived(structure, list(self.structures), self._named, self._expanded_rows)
        if not len(rows):
            raise MissingStructureError(f"the structure {structure!r} has no voxels on the dose grid")
        return rows

    def region(self, structure: str) -> Region:
        """The points at which goals on a structure are judged: those of its contour as drawn, or else its rows."""
        contours, grid = self.contours, self.grid
        if contours is None or grid is None:
            return self._on_rows(self.rows(structure))
        places = derived(structure, list(self.structures), self._drawn, self._expanded_places)
        nearest = contours.nearest_rows(places, grid)
        places, rows, lost = places[nearest >= 0], np.unique(nearest[nearest >= 0]), int((nearest < 0).sum())
        if not len(places):
            raise MissingStructureError(f"the structure {structure!r} has no voxels on the dose grid")
        if all(np.array_equal(axis, np.arange(size)) for axis, size in zip(contours.axes, grid.shape, strict=True)):
            return self._on_rows(rows, lost)
        with suppress(MissingStructureError):  # a small structure may hold no dose voxel's centre
            rows = self.rows(structure) if structure in self.structures else rows
        return DrawnRegion(rows, places, contours, grid, lost)

    def _on_rows(self, rows: ndarray, lost: int = 0) -> Region:
        return Region(rows, None if self.volumes is None else np.broadcast_to(self.volumes, self.voxels)[rows], lost)

    def _is_drawn(self, name: str) -> bool:
        """A structure that was added or replaced after the case was built has only its rows."""
        unchanged = np.array_equal(self.structures[name], self._as_built.get(name, [-1]))
        return self.contours is not None and name in self.contours.places and unchanged

    def _drawn(self, name: str) -> ndarray:
        assert self.contours is not None and self.grid is not None
        rows = self._named(name)
        if self._is_drawn(name):
            return self.contours.places[name]
        everywhere = np.arange(np.prod(self.contours.shape))
        return np.flatnonzero(np.isin(self.contours.nearest_rows(everywhere, self.grid), rows))

    def _named(self, structure: str) -> ndarray:
        if structure not in self.structures:
            if alike := [name for name in self.structures if _spelling(name) == _spelling(structure)]:
                # The structure is there, so a goal on it must not be skipped.
                raise ValueError(
                    f"the case has no structure {structure!r}: did you mean {' or '.join(map(repr, alike))}?"
                )
            folded = {name.casefold(): name for name in self.structures}
            nearest = [folded[name] for name in difflib.get_close_matches(structure.casefold(), folded, cutoff=0.5)]
            hint = f"did you mean {' or '.join(map(repr, nearest))}?" if nearest else f"it has {list(self.structures)}"
            if not (structure + "".join(self.structures)).isascii():
                hint += " (if the name looks garbled, give the goals' code page with --encoding or encoding=)"
            raise MissingStructureError(f"the case has no structure {structure!r}: {hint}")
        return self.structures[structure]

    def _expanded_rows(self, rows: ndarray, margin: float) -> ndarray:
        if self.grid is None or self.spacing is None:
            raise ValueError("a margin in mm needs the case's grid and spacing")
        rows = self.grid.rows_at(expanded(self.grid.places[rows], self.grid.shape, self.spacing, margin))
        return np.sort(rows[rows >= 0])

    def _expanded_places(self, places: ndarray, margin: float) -> ndarray:
        if self.grid is None or self.contours is None or self.contours.spacing is None:
            raise ValueError("a margin in mm needs the case's grid and spacing")
        grown = expanded(places, self.contours.shape, self.contours.spacing, margin)
        return np.union1d(places, grown[self.contours.nearest_rows(grown, self.grid) >= 0])

    def is_volume(self, dose: Tensor) -> bool:
        return self.grid is not None and tuple(dose.shape[-3:]) == self.grid.shape and dose.shape[-1] != self.voxels

    def as_rows(self, dose: ArrayLike, name: str = "dose") -> Tensor:
        """Puts doses in the order of the matrix's rows, and lets gradients pass.

        Args:
            dose: volumes `(..., z, y, x)`, or rows already.
            name: what an error calls it.

        Returns:
            The rows, `(..., voxels)`.
        """
        dose = as_tensor(dose, name)
        if self.grid is not None and self.is_volume(dose):
            return dose.flatten(-3).index_select(-1, torch.from_numpy(self.grid.places).to(dose.device))
        if dose.shape[-1:] != (self.voxels,):
            solid = "" if self.grid is None else f" or (..., {', '.join(map(str, self.grid.shape))})"
            raise ValueError(f"{name} must have shape (..., {self.voxels}){solid}, got {tuple(dose.shape)}")
        return dose

    def one_dose(self, dose: ArrayLike) -> Tensor:
        """A single finite dose, as float64 rows on the CPU."""
        rows = self.as_rows(dose).detach().cpu().double()
        if rows.numel() != self.voxels or not rows.isfinite().all():
            raise ValueError(f"dose must be one finite dose, got shape {tuple(rows.shape)}, or NaN or inf in it")
        return rows.reshape(-1)

    def as_volume(self, dose: ArrayLike) -> Tensor:
        """Lays doses out on the case's grid, and lets gradients pass.

        Args:
            dose: rows `(..., voxels)`, or volumes already.

        Returns:
            Volumes `(..., z, y, x)`, with zeros where the case has no voxel.
        """
        if self.grid is None:
            raise ValueError("the case has no grid, so a dose cannot be made a volume: pass grid=")
        dose, (shape, places) = self.as_rows(dose), self.grid
        empty = dose.new_zeros(*dose.shape[:-1], int(np.prod(shape)))
        return empty.index_copy(-1, torch.from_numpy(places).to(dose.device), dose).unflatten(-1, shape)

    def dose(self, fluence: ArrayLike) -> Tensor:
        """Computes the dose that a fluence delivers, without a gradient.

        `Deliverable` is the differentiable way.

        Args:
            fluence: `(beamlets,)`.

        Returns:
            The dose in Gy, `(voxels,)`, in float64.
        """
        weights = as_tensor(fluence, "fluence").numpy(force=True).astype(float)
        if weights.shape != self.matrix().shape[1:]:
            raise ValueError(f"fluence must have shape {self.matrix().shape[1:]}, got {weights.shape}")
        return torch.from_numpy(exact_dose(self.dose_matrix, weights))

    def save(self, path: FilePath) -> None:
        """Writes the case to one versioned safetensors file, without loss.

        Args:
            path: the file, which `Case.load` reads.
        """
        matrices = [] if self.dose_matrix is None else self.matrices()
        arrays = {
            f"{part}{place or ''}": getattr(matrix, part) for place, matrix in enumerate(matrices) for part in _PARTS
        }
        arrays |= {f"structure{position}": rows for position, rows in enumerate(self.structures.values())}
        arrays |= {} if self.volumes is None else {"volumes": self.volumes}
        arrays |= {} if self.grid is None else {"index": self.grid.places}
        arrays |= {} if self.beams is None else {"beam": self.beams.beam, "beamlets": self.beams.places}
        arrays |= {} if self.reference_dose is None else {"reference": self.reference_dose.numpy(force=True)}
        description: dict[str, object] = {
            "shape": [int(size) for size in matrices[0].shape] if matrices else [self.voxels, 0],
            "dtypes": [matrix.dtype.name for matrix in matrices],
            "structures": list(self.structures),
            "grid": None if self.grid is None else self.grid.shape,
            "spacing": self.spacing,
        }
        if self.contours is not None:
            drawn = [name for name in self.structures if self._is_drawn(name)]
            description["contours"] = {"names": drawn, "spacing": self.contours.spacing}
            arrays |= {f"axis{place}": axis for place, axis in enumerate(self.contours.axes)}
            arrays |= {f"contour{place}": self.contours.places[name] for place, name in enumerate(drawn)}
        write_container(path, KIND, VERSION, description, {name: _narrowed(array) for name, array in arrays.items()})

    @classmethod
    def load(cls, path: FilePath) -> Self:
        """Reads a case from a file or a folder.

        Args:
            path: a matRad `.mat` file, a CORT or OpenKBP folder, an `.npz` of CSR arrays, or what `save` wrote.

        Returns:
            The case.
        """
        path = Path(path)
        formats.refuse_dicom(path)
        if path.is_dir():
            return cls(
                **(formats.read_openkbp if (path / "voxel_dimensions.csv").exists() else formats.read_cort)(path)
            )
        if path.suffix.lower() in (".mat", ".npz"):
            read = formats.read_matrad if path.suffix.lower() == ".mat" else formats.read_npz
            return cls(**read(path))
        description, tensors = read_container(path, KIND, VERSION)
        arrays, matrices = {name: tensor.numpy() for name, tensor in tensors.items()}, []
        for place, dtype in enumerate(
            description.get("dtypes", [description.get("dtype")])
        ):  # version 1 had one matrix
            data, *layout = (arrays[f"{part}{place or ''}"] for part in _PARTS)
            matrices.append(
                scipy.sparse.csr_array((data.astype(dtype, copy=False), *layout), tuple(description["shape"]))
            )
        if "dtypes" not in description and description["grid"]:
            warn(
                f"{path} has format version 1, which cropped matRad's overlapping contours: load those from the source"
            )
        contours = None
        if drawn := description.get("contours"):
            contours = Contours(
                tuple(arrays[f"axis{place}"].astype(float) for place in range(3)),
                drawn["spacing"] and tuple(drawn["spacing"]),
                {name: arrays[f"contour{place}"].astype(np.int64) for place, name in enumerate(drawn["names"])},
            )
        return cls(
            matrices[0] if matrices else None,
            {name: arrays[f"structure{position}"] for position, name in enumerate(description["structures"])},
            volumes=arrays.get("volumes"),
            grid=(description["grid"], arrays["index"]) if description["grid"] else None,
            spacing=description.get("spacing"),
            beams=(arrays["beam"], arrays["beamlets"]) if "beam" in arrays else None,
            scenarios=matrices[1:],
            reference_dose=arrays.get("reference"),
            voxels=description["shape"][0],
            contours=contours,
        )

    @classmethod
    def from_pyradplan(cls, ct: "CT", cst: "StructureSet", dij: "Dij") -> Self:
        """Makes a case from pyRadPlan's objects, with whole contours.

        Args:
            ct: its CT.
            cst: its structure set.
            dij: its dose influence.

        Returns:
            The case.
        """
        return cls(**formats.from_pyradplan(ct, cst, dij))

    @classmethod
    def example(cls) -> Self:
        """Loads the case that ships with the library, the C-shape of AAPM Task Group 119 (Ezzell et al., 2009).

        Its matrix was computed with pyRadPlan.

        Returns:
            A case with the structures OuterTarget, Core and BODY.
        """
        return cls.load(Path(__file__).with_name("tg119.safetensors"))

    def __repr__(self) -> str:
        beamlets = "no dose matrix" if self.dose_matrix is None else f"{self.dose_matrix.shape[1]} beamlets"
        scenarios = f"{len(self.scenarios)} more scenarios, " if self.scenarios else ""
        return f"Case({self.voxels} voxels, {beamlets}, {scenarios}structures {list(self.structures)})"


def _array(rows: ArrayLike) -> ndarray:
    return rows.numpy(force=True) if isinstance(rows, Tensor) else np.asarray(rows)


def _narrowed(array: ndarray) -> Tensor:
    """The array in the smallest dtype that holds it exactly."""
    with np.errstate(over="ignore"):
        for dtype in (np.int16, np.int32) if array.dtype.kind == "i" else (np.float16, np.float32):
            if np.array_equal(narrow := array.astype(dtype), array):
                return torch.from_numpy(narrow)
    return torch.tensor(array)


def _spelling(name: str) -> str:
    """Without what differs between clinics and keyboards: case, separators, and how accents are encoded."""
    return re.sub(r"[\s_.-]", "", unicodedata.normalize("NFKC", name)).casefold()
