"""The TG-119 C-shape cases, computed with pyRadPlan. It needs the environment that `make planning` sets up."""

from pathlib import Path
from typing import Any

import numpy as np

from torchsfp import radiotherapy as rt

# The beamlet width and the dose grid's spacing, in mm.
SIZES = {"example": (10.0, 8.0), "coarse": (10.0, 6.0), "fine": (5.0, 5.0)}
_NEGLIGIBLE = 0.004  # of the largest entry


def compute(name: str) -> dict[str, Any]:
    """pyRadPlan's objects for nine coplanar photon beams."""
    from pyRadPlan import PhotonPlan, calc_dose_influence, generate_stf, load_tg119

    width, spacing = SIZES[name]
    ct, cst = load_tg119()
    pln = PhotonPlan(machine="Generic")
    pln.prop_stf = {"gantry_angles": np.arange(9) * 40.0, "couch_angles": np.zeros(9), "bixel_width": width}
    pln.prop_dose_calc = {"dose_grid": {"resolution": dict.fromkeys("xyz", spacing)}}
    stf = generate_stf(ct, cst, pln)
    return {"ct": ct, "cst": cst, "stf": stf, "dij": calc_dose_influence(ct, cst, stf, pln), "pln": pln}


def as_case(objects: dict[str, Any], *, small: bool = False) -> rt.Case:
    """The rows inside the body. A small case drops negligible entries and rounds the rest to half precision."""
    whole = rt.Case.from_pyradplan(objects["ct"], objects["cst"], objects["dij"])
    body = np.unique(np.concatenate([*whole.structures.values()]))
    matrix = whole.dose_matrix[body].astype(np.float32)
    if small:
        matrix.data = (
            (matrix.data * (matrix.data > _NEGLIGIBLE * matrix.data.max())).astype(np.float16).astype(np.float32)
        )
        matrix.eliminate_zeros()
    structures = {name: np.searchsorted(body, rows) for name, rows in whole.structures.items()}
    return rt.Case(matrix, structures, volumes=whole.volumes, grid=(whole.grid.shape, whole.grid.places[body]))


def make(*, names: list[str], output: str) -> None:
    """Write each case into the folder `output`. The package ships the example as radiotherapy/tg119.safetensors."""
    Path(output).mkdir(exist_ok=True)
    for name in names:
        case, path = as_case(compute(name), small=name == "example"), Path(output, f"tg119_{name}.safetensors")
        case.save(path)
        print(f"{name}: {case}, {case.dose_matrix.nnz} entries, {path.stat().st_size / 1e6:.1f} MB")
