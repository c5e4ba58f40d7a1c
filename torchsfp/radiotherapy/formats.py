"""Other programs' cases, as the arguments of `Case`."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Required, TypedDict

import numpy as np
import scipy.sparse
from numpy import ndarray
from numpy.typing import DTypeLike

from ..errors import warn
from ..io import matlab
from ..io.arrays import read_array, reading
from ..io.text import existing, read_text
from ..tensors import ArrayLike, HostMatrix, Indices
from .regions import Contours

if TYPE_CHECKING:
    from pyRadPlan import CT, StructureSet
    from pyRadPlan.dij import Dij


class CaseData(TypedDict, total=False):
    """Arguments of `Case`."""

    dose_matrix: Required[HostMatrix | None]
    structures: Required[Mapping[str, ndarray]]
    scenarios: Sequence[HostMatrix]
    voxels: int
    volumes: ArrayLike
    grid: tuple[Indices, Indices] | None
    spacing: ArrayLike | None
    beams: tuple[ndarray, ndarray] | None
    contours: Contours | None
    reference_dose: ndarray | None


def refuse_dicom(path: Path) -> None:
    """A DICOM file, or a folder of them and of nothing that makes a case."""
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    if path.is_dir() and any(file.name == "voxel_dimensions.csv" or file.name.endswith("_D.mat") for file in files):
        return
    for file in (file for file in files[:50] if file.is_file()):
        with file.open("rb") as stream:
            marked = stream.read(132)[128:] == b"DICM"
        if marked or file.suffix.lower() == ".dcm":
            raise ValueError(
                f"{file} is a DICOM file, which is not read here: import the patient with"
                " pyRadPlan or matRad, compute the dose influence there, and use Case.from_pyradplan or its .mat file"
            )


def read_matrad(path: Path) -> CaseData:
    """Rows keep matRad's order, which is Fortran's over (y, x, z). Whole contours are kept as they were drawn."""
    with reading(existing(path)):
        file = matlab.read_variables(path, ["dij", "cst", "stf"])
    if not {"dij", "cst"} <= file.keys():
        raise ValueError(f"{path} must hold matRad's dij and cst, but holds {', '.join(matlab.variables(path))}")
    try:
        dij = file["dij"]
        matrix, dose_grid = _first(dij["physicalDose"]), dij.get("doseGrid", dij)
        ct_grid = dij.get("ctGrid", dose_grid)
        shape, ct_shape = (tuple(int(size) for size in grid["dimensions"].ravel()) for grid in (dose_grid, ct_grid))
        if matrix.shape[0] != np.prod(shape):
            raise ValueError(f"{path}: the dose matrix has {matrix.shape[0]} rows, but its grid has shape {shape}")
        masks = {}
        for _, name, _, indices, *_ in file["cst"]:
            voxels = np.asarray(_first(indices)).astype(np.int64).ravel() - 1
            if name in masks or (voxels.size and not 0 <= voxels.min() <= voxels.max() < np.prod(ct_shape)):
                raise ValueError(f"{path}: the structure {name!r} is repeated, or lies outside the CT grid")
            mask = np.zeros(np.prod(ct_shape), bool)
            mask[voxels] = True
            masks[name] = mask.reshape(ct_shape, order="F").transpose(2, 0, 1)
        spacing, contours = _spacing(dose_grid), None
        if ct_grid is not dose_grid:
            planes = ([np.ravel(grid[axis]).astype(float) for axis in "zyx"] for grid in (ct_grid, dose_grid))
            masks, contours = _resampled(masks, next(planes), next(planes), _spacing(ct_grid), spacing)
        rbe = np.ravel(_first(dij.get("RBE", 1.0)))
        matrices = _weighted(path, _matrices(dij["physicalDose"]), rbe, bool(_matrices(dij.get("mAlphaDose"))))
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise ValueError(f"{path} is not laid out as matRad's dij and cst are: {error!r}") from None
    y, x, z = shape
    index = np.arange(x * y * z).reshape(z, y, x).transpose(1, 2, 0).ravel(order="F")
    return {
        "dose_matrix": matrices[0],
        "scenarios": matrices[1:],
        "structures": masks,
        "spacing": spacing,
        "grid": ((z, y, x), index),
        "contours": contours,
        "beams": _beams(dij, file.get("stf"), matrix.shape[1]),
    }


def _beams(dij: Mapping[str, ndarray], stf: list | dict | None, columns: int) -> tuple[ndarray, ndarray] | None:
    """Each column's beam, and its ray's place in the beam's eye view, if the file has an stf that fits dij."""
    try:
        beams, rays = (np.ravel(dij[name]).astype(int) - 1 for name in ("beamNum", "rayNum"))
        known = [[np.ravel(ray["rayPos_bev"])[[0, 2]] for ray in _structs(beam["ray"])] for beam in _structs(stf)]
        places = np.array([known[beam][ray] for beam, ray in zip(beams, rays, strict=True)], float)
    except (KeyError, TypeError, IndexError, ValueError):
        return None
    return (beams, places) if len(beams) == columns and min(beams.min(), rays.min()) >= 0 else None


def _structs(value: Any) -> list[Any]:
    """A struct array's elements."""
    return [each for part in value for each in _structs(part)] if isinstance(value, list) else [value]


def _matrices(cells: list | HostMatrix) -> list[HostMatrix]:
    """Every scenario's matrix, out of a cell array in which those that were not computed are empty."""
    if isinstance(cells, list):
        return [matrix for cell in cells for matrix in _matrices(cell)]
    return [cells] if len(getattr(cells, "shape", ())) == 2 and 0 not in cells.shape else []


def _weighted(source: object, matrices: list[HostMatrix], rbe: ndarray, has_model: bool) -> list[HostMatrix]:
    """The matrices times a constant RBE."""
    if has_model or rbe.size > 1:
        warn(f"{source} has a variable RBE model, which is not applied: doses are physical, and so must the goals be")
        return matrices
    return [matrix * float(rbe[0]) for matrix in matrices] if rbe.size and rbe[0] not in (0, 1) else matrices


def _first(value: list | HostMatrix) -> HostMatrix:
    """The nominal scenario, out of a cell array."""
    while isinstance(value, list):
        value = value[0] if value else np.zeros(0)
    return value


def _spacing(grid: Mapping[str, Mapping[str, ndarray]]) -> list[float]:
    return [float(np.ravel(grid["resolution"][axis])[0]) for axis in "zyx"]


def _resampled(
    masks: dict[str, ndarray],
    ct_planes: Sequence[ndarray],
    dose_planes: Sequence[ndarray],
    ct_spacing: Sequence[float],
    dose_spacing: Sequence[float],
) -> tuple[dict[str, ndarray], Contours | None]:
    """Masks (z, y, x) on the CT's planes, as masks on the dose grid and, if the grids differ, as contours."""
    if all(a.shape == b.shape and np.allclose(a, b, 0, 1e-6) for a, b in zip(ct_planes, dose_planes, strict=True)):
        return masks, None
    nearest, axes, parts = [], [], []
    for known, wanted, ct_step, step in zip(ct_planes, dose_planes, ct_spacing, dose_spacing, strict=True):
        distance = np.abs(wanted[:, None] - known)
        reach = max(np.abs(np.diff(known)).max(initial=0), ct_step) / 2
        nearest.append(np.where(distance.min(1) <= reach * (1 + 1e-6), distance.argmin(1), -1))  # −1 is outside the CT
        # A CT voxel that is wider than a dose voxel is divided, so that no dose is passed over.
        parts.append(math.ceil(ct_step / step - 1e-6))
        centres = (known[:, None] + ct_step * ((np.arange(parts[-1]) + 0.5) / parts[-1] - 0.5)).ravel()
        axes.append(((centres - wanted[0]) / (np.diff(wanted).mean() if len(wanted) > 1 else step)).round(9))
    divided = np.ix_(*(np.arange(len(axis)) // count for axis, count in zip(axes, parts, strict=True)))
    places = {name: np.flatnonzero(mask[divided] if max(parts) > 1 else mask) for name, mask in masks.items()}
    spacing = tuple(step / count for step, count in zip(ct_spacing, parts, strict=True))
    on_dose_grid = {name: np.pad(mask, (0, 1))[np.ix_(*nearest)] for name, mask in masks.items()}
    return on_dose_grid, Contours(tuple(axes), spacing, places)


def read_cort(folder: Path) -> CaseData:
    """Columns are ordered by gantry angle, then couch angle."""
    pattern = re.compile(r"Gantry(-?[\d.]+)_Couch(-?[\d.]+)_D\.mat")
    beams = sorted((float(m[1]), float(m[2]), file) for file in folder.iterdir() if (m := pattern.fullmatch(file.name)))
    lists = sorted(folder.glob("[!.]*_VOILIST.mat"))
    if not beams or not lists:
        raise ValueError(f"{folder} is no CORT folder: it needs Gantry*_Couch*_D.mat and *_VOILIST.mat files")
    blocks = [scipy.sparse.csc_array(read_array(f"{file}:D")) for *_, file in beams]
    if len({block.shape[0] for block in blocks}) > 1:
        raise ValueError(f"{folder}: the beams have different numbers of voxels, {[b.shape[0] for b in blocks]}")
    matrix = scipy.sparse.hstack(blocks, format="csc")
    del blocks
    rows = {file.name.removesuffix("_VOILIST.mat"): read_array(f"{file}:v").ravel().astype(np.int64) for file in lists}
    return {"dose_matrix": matrix, "structures": {name: voxels - 1 for name, voxels in rows.items()}}


def read_npz(path: Path) -> CaseData:
    """CSR arrays as SciPy names them, and a vector of rows for each structure, whose name starts with a capital.

    `voxel_index` with `grid_shape_zyx`, `spacing_mm`, `beam_of_column` with `beamlet_xz_mm`, and `reference_dose` are
    optional.
    """
    with reading(existing(path)), np.load(path) as archive:
        names = archive.files
        layout = archive["format"].item() if "format" in names else "csr"

    def read(name: str, dtype: DTypeLike = np.int64) -> ndarray:
        return read_array(f"{path}:{name}", keep_integers=True).astype(dtype, copy=False)

    def structure(name: str) -> ndarray:
        """MATLAB users save rows as floats, but a mask of shares must not be rounded down."""
        values = read(name, float)
        return values.astype(np.int64) if np.array_equal(values, values.round()) else values

    build = scipy.sparse.csc_array if layout in ("csc", b"csc") else scipy.sparse.csr_array
    data = read_array(f"{path}:data", keep_integers=True)
    narrow = max(len(data), *read("shape")) < 2**31  # SciPy would widen both to the wider, and products with them
    parts = data, *(read(name, np.int32 if narrow else np.int64) for name in ("indices", "indptr"))
    return {
        "dose_matrix": build(parts, shape=tuple(read("shape"))),
        "structures": {name: structure(name) for name in names if name[0].isupper()},
        "spacing": read("spacing_mm", float) if "spacing_mm" in names else None,
        "beams": (read("beam_of_column"), read("beamlet_xz_mm", float)) if "beamlet_xz_mm" in names else None,
        "reference_dose": read("reference_dose", float) if "reference_dose" in names else None,
        "grid": (read("grid_shape_zyx"), read("voxel_index")) if "voxel_index" in names else None,
    }


def read_openkbp(folder: Path) -> CaseData:
    """A patient of OpenKBP (Babier et al., 2021), with no dose matrix. Volumes keep its own 128³ layout.

    The voxels where dose is possible become the structure BODY.
    """
    tables = {
        file.stem: _sparse_table(file)
        for file in sorted(folder.glob("[!.]*.csv"))
        if file.stem not in ("ct", "voxel_dimensions")
    }
    if "possible_dose_mask" not in tables:
        raise ValueError(f"{folder} is no OpenKBP patient: it needs possible_dose_mask.csv")
    places, dose = np.unique(np.concatenate([where for where, _ in tables.values()])), None
    if "dose" in tables:
        (where, values), dose = tables.pop("dose"), np.zeros(len(places))
        dose[np.searchsorted(places, where)] = values
    tables["BODY"] = tables.pop("possible_dose_mask")
    return {
        "dose_matrix": None,
        "structures": {name: np.isin(places, where) for name, (where, _) in tables.items()},
        "grid": ((128, 128, 128), places),
        "spacing": [float(step) for step in read_text(folder / "voxel_dimensions.csv").split()],
        "reference_dose": dose,
    }


def _sparse_table(path: Path) -> tuple[ndarray, ndarray]:
    """Flat places and their values, which a mask leaves empty."""
    rows = [line.split(",") for line in read_text(path).split()[1:]]
    try:
        return np.array([int(place) for place, _ in rows], np.int64), np.array([float(value or 1) for _, value in rows])
    except ValueError as error:
        raise ValueError(
            f"{path} must hold a header, then a voxel's index and its value on each line: {error}"
        ) from None


def from_pyradplan(ct: "CT", cst: "StructureSet", dij: "Dij") -> CaseData:
    grid = dij.dose_grid
    shape = tuple(ct.grid.dimensions)[::-1]
    masks = {
        voi.name: np.bincount(voi.indices_numpy, minlength=math.prod(shape)).reshape(shape) > 0 for voi in cst.vois
    }
    planes = ([np.asarray(getattr(own, axis), float) for axis in "zyx"] for own in (ct.grid, grid))
    ct_spacing, spacing = ([float(own.resolution[axis]) for axis in "zyx"] for own in (ct.grid, grid))
    structures, contours = _resampled(masks, next(planes), next(planes), ct_spacing, spacing)
    rbe, has_model = np.ravel(getattr(dij, "rbe", None) or 1.0), getattr(dij, "alpha_dose", None) is not None
    matrices = _weighted("dij", _matrices(list(dij.physical_dose.flat)), rbe, has_model)
    return {
        "dose_matrix": matrices[0],
        "scenarios": matrices[1:],
        "structures": structures,
        "contours": contours,
        "spacing": spacing,
        "grid": (tuple(grid.dimensions)[::-1], np.arange(matrices[0].shape[0])),
    }
