import numpy as np
import pytest
import scipy.io
import scipy.sparse

from tests.io.matlab73 import save_v73
from torchsfp import radiotherapy as rt

MATRIX = scipy.sparse.random_array((24, 5), density=0.6, format="csc", rng=0)


def cell(rows):
    array = np.empty((len(rows), len(rows[0])), object)
    for place in np.ndindex(array.shape):
        array[place] = rows[place[0]][place[1]]
    return array


def grid(spacing, shape):
    axes = {axis: spacing * np.arange(size, dtype=float) for axis, size in zip("yxz", shape, strict=True)}
    return axes | {"dimensions": np.array(shape, np.uint8), "resolution": dict.fromkeys("xyz", spacing)}


@pytest.mark.parametrize("save", [scipy.io.savemat, save_v73], ids=["v7", "v7.3"])
def test_matrad_structures_are_resampled_and_judged_whole(tmp_path, save):
    target = np.zeros((8, 6, 4), bool)
    target[2:4, 4:6, 2:4] = True
    voxels = (np.flatnonzero(target.ravel(order="F")) + 1).astype(np.uint16)[:, None]
    rows = [[0, "Body", "OAR", cell([[np.arange(1.0, 193)[:, None]]]), {"Priority": 2}, 0]]
    rows += [[1, "Zielvolumen ä", "TARGET", cell([[voxels]]), {"Priority": 1}, 0]]
    dij = {"physicalDose": cell([[MATRIX]]), "ctGrid": grid(5.0, (8, 6, 4)), "doseGrid": grid(10.0, (4, 3, 2))}
    save(tmp_path / "case.mat", {"dij": dij, "cst": cell(rows)})
    case, row = rt.Case.load(tmp_path / "case.mat"), 1 + 4 * 2 + 12 * 1
    assert case.rows("Zielvolumen ä").tolist() == [row] and len(case.rows("Body")) == 24
    assert case.volumes == 1 and np.unravel_index(case.grid.places[row], case.grid.shape) == (1, 1, 2)
    np.testing.assert_allclose(case.dose(np.arange(5)), MATRIX @ np.arange(5))


def test_a_cort_folder(tmp_path):
    scipy.io.savemat(tmp_path / "Gantry144_Couch0_D.mat", {"D": MATRIX[:, 2:]})
    scipy.io.savemat(tmp_path / "Gantry72_Couch0_D.mat", {"D": MATRIX[:, :2]})
    scipy.io.savemat(tmp_path / "PTV_68_VOILIST.mat", {"v": np.array([[1], [24]], np.uint8)})
    case = rt.Case.load(tmp_path)
    assert case.rows("PTV_68").tolist() == [0, 23] and not (case.dose_matrix != MATRIX).nnz


def test_an_npz_of_csr_arrays(tmp_path):
    matrix = MATRIX.tocsr()
    parts = {name: getattr(matrix, name) for name in ("data", "indices", "indptr", "shape")}
    np.savez(tmp_path / "case.npz", **parts, PTV=[1, 2], spacing_mm=[10, 10, 5], gantry_deg=[0])
    case = rt.Case.load(tmp_path / "case.npz")
    assert list(case.structures) == ["PTV"] and case.volumes == 0.5 and not (case.dose_matrix != matrix).nnz


def test_our_own_file_loses_nothing(tmp_path):
    case = rt.Case(MATRIX, {"=b/$": [3, 1], "a": []}, volumes=np.linspace(0.1, 1, 24), grid=((2, 3, 4), range(24)))
    case.save(tmp_path / "case")
    loaded = rt.Case.load(tmp_path / "case")
    assert not (loaded.dose_matrix != MATRIX).nnz and list(loaded.structures) == ["=b/$", "a"]
    assert loaded.rows("=b/$").tolist() == [1, 3] and loaded.grid.shape == (2, 3, 4)
    np.testing.assert_array_equal(loaded.volumes, case.volumes)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: rt.Case(MATRIX, {"Spinal Cord": [1]}).rows("spinalcord"), "did you mean 'Spinal Cord'"),
        (lambda: rt.Case(MATRIX, {"PTV": [24]}), "rows 0 to 23"),
        (lambda: rt.Case(np.array([[1, np.nan]]), {}), "row 0, column 1"),
        (lambda: rt.optimize(rt.Case(MATRIX, {"PTV": [1]}), ["PTV D1cc > 1"]), "no voxel volumes"),
    ],
)
def test_bad_cases_are_named(run, message):
    with pytest.raises(ValueError, match=message):
        run()
