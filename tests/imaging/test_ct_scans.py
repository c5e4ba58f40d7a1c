"""CT as beamlines save it, against the exact line integrals of discs."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

from torchsfp import imaging
from torchsfp.imaging import stacks
from torchsfp.imaging.counts import faulty_detectors
from torchsfp.imaging.ct_files import read_ct
from torchsfp.imaging.ct_geometry import find_span
from torchsfp.imaging.ct_problem import ct_scanner
from torchsfp.imaging.rings import Rings

DISCS = [(3, 2, 21, 0.02), (12, -4, 6, 0.05), (-9, 9, 5, 0.06), (-18, -16, 4, 0.05)]  # x, y, radius, attenuation
HALF, FULL = np.arange(60) * 3.0, np.arange(90) * 4.0


def lines(degrees=HALF, detectors=64, centre=31.5, discs=DISCS):
    turn, place = np.deg2rad(degrees)[:, None], np.arange(detectors) - centre
    chords = (r**2 - (place - x * np.cos(turn) - y * np.sin(turn)) ** 2 for x, y, r, _ in discs)
    return sum(2 * disc[3] * np.sqrt(chord.clip(0)) for disc, chord in zip(discs, chords, strict=True))


def counts(values, beam=20000):
    return np.random.default_rng(0).poisson(beam * np.exp(-values)).astype(np.uint16)


def error(image, discs=DISCS, radius=np.inf):
    place = (np.arange(4 * len(image)) + 0.5) / 4 - len(image) / 2
    fine = sum(value * (np.hypot(place - x, -place[:, None] - y) < r) for x, y, r, value in discs)
    truth, place = fine.reshape(len(image), 4, -1, 4).mean((1, 3)), place.reshape(-1, 4).mean(1)
    judged = np.hypot(place, place[:, None]) < radius
    return np.linalg.norm((np.asarray(image) - truth)[judged]) / np.linalg.norm(truth[judged])


@pytest.mark.parametrize("seed", range(8))
def test_the_span_the_last_view_and_the_axis_are_worked_out(seed, tmp_path):
    rng, span, repeats = np.random.default_rng(seed), (180, 360)[seed % 2], seed // 2 % 2
    degrees, centre = np.linspace(0, span, rng.integers(70, 130), endpoint=bool(repeats)), rng.uniform(36, 44)
    scan = counts(lines(degrees, 80, centre))
    np.save(tmp_path / "scan.npy", scan.T if seed > 3 else scan)
    A = ct_scanner(read_ct(str(tmp_path / "scan.npy")), raw=True).A
    assert np.allclose(A.degrees, degrees) and A.centre == pytest.approx(centre, abs=0.2)


def test_a_tiff_of_counts_with_no_flat_field_and_dead_readings(command):
    scan = counts(lines(np.linspace(0, 360, 91), 72, 34.2))
    scan[20:50, 44] = scan[:, 25] = 0
    tifffile.imwrite("scan.tif", scan)
    image, said = command("ct scan.tif")
    assert error(image) < 0.1 and all(word in said for word in ("raw counts", "360°", "repeats", "dead", "residual"))


def test_starved_rays_count_for_less(command):
    discs = [*DISCS, (0, -8, 6, 0.35)]
    scan = counts(lines(discs=discs), 300)
    np.save("counts.npy", scan)
    np.save("lines.npy", -np.log(scan.clip(0.5) / 300))
    weighted, plain = (
        error(command(f"ct {name} --span 180 --centre 31.5")[0], discs)
        for name in ("counts.npy --flat 300", "lines.npy --values integrals --raw")
    )
    assert (scan == 0).mean() > 0.005 and weighted < min(0.25, 0.9 * plain)


@pytest.mark.parametrize("method", ["prior", "fbp"])
def test_an_axis_near_the_edge_widens_the_picture(method, command):
    np.save("scan.npy", lines(np.arange(120) * 3.0, 40, 7.3))
    image, _ = command(f"ct scan.npy --method {method}")
    assert len(image) >= 64 and error(image, radius=30) < 0.15


def test_an_object_wider_than_the_view_and_one_that_fills_the_square(command):
    discs = [(4, 2, 36, 0.02), *DISCS[1:3]]
    np.save("wide.npy", lines(detectors=48, centre=23.5, discs=discs))
    image, said = command("ct wide.npy --values integrals --span 180")
    assert "leaves the view" in said and error(image, discs, 22) < 0.25
    square = 0.5 + torch.ones(32, 32).tril()
    np.save("square.npy", imaging.Radon((32, 32), 60, detectors=32)(square))
    assert imaging.psnr(command("ct square.npy --values integrals --span 180 --centre 15.5")[0], square) > 27


@pytest.mark.parametrize("angles", [np.deg2rad(HALF), np.deg2rad(HALF) + 92 * np.pi, HALF - 720, np.deg2rad(2 * FULL)])
def test_angles_in_radians_or_past_a_turn(angles, command):
    degrees = 2 * FULL if len(angles) == len(FULL) else HALF
    scipy.io.savemat("scan.mat", {"sinoRaw": lines(degrees).T, "anglesOfViews": angles})
    assert error(command("ct scan.mat --method fbp")[0], radius=30) < 0.2


def test_a_unit_that_is_stored_as_an_array_is_believed(tmp_path):
    with h5py.File(tmp_path / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = lines()[:, None], HALF / 60
        file["exchange/theta"].attrs["units"] = np.array([b"deg"])
    assert np.allclose(read_ct(str(tmp_path / "scan.h5")).angles, HALF / 60)


@pytest.mark.parametrize("layout", ["projections", "sinograms", "folder"])
def test_stacks_are_read_in_parts_and_show_progress(layout, command, monkeypatch):
    monkeypatch.setattr(stacks, "_BLOCK", 2 * 60 * 64)
    slices = [[(x, y, r * (1 - 0.1 * z), value) for x, y, r, value in DISCS] for z in range(5)]
    stack = np.stack([counts(lines(discs=discs)) for discs in slices], 0 if layout == "sinograms" else 1)
    if layout == "folder":
        Path("scan").mkdir()
        for view, page in enumerate(stack):
            tifffile.imwrite(f"scan/view_{view}.tif", page)
    else:
        tifffile.imwrite("scan.tif", stack, photometric="minisblack")
    _, said = command(f"ct {'scan' if layout == 'folder' else 'scan.tif'} --method fbp -o out.tif")
    assert "3 of 5" in said and max(map(error, tifffile.imread("out.tif"), slices, [30] * 5)) < 0.25


def test_what_is_ambiguous_is_refused_with_the_option_that_settles_it(command):
    np.save("third.npy", lines(np.arange(60) * 2.0))
    assert "--span" in command("ct third.npy", 2)[1]
    np.save("inside.npy", counts(lines(detectors=24, centre=11.5)))
    assert "--values" in command("ct inside.npy --view_axis 0", 2)[1]


@pytest.mark.parametrize("wrong", ["--span 360", "--span 180 --centre 35", "--span 120 --centre 31.5"])
@pytest.mark.parametrize("method", ["prior", "fbp"])
def test_a_wrong_geometry_has_its_own_exit_code(wrong, method, command):
    np.save("scan.npy", counts(lines()))
    assert "does not explain the data" in command(f"ct scan.npy {wrong} --method {method}", 3)[1]


def test_few_views_are_no_wrong_geometry(command):
    np.save("scan.npy", lines(np.arange(8) * 22.5))
    assert "warning" not in command("ct scan.npy --span 180")[1] + command("ct scan.npy --span 180 --method fbp")[1]


def test_dense_rays_that_read_low_are_corrected(command):
    discs = [(0, 0, 26, 0.004), (12, -4, 6, 0.25), (-12, 6, 6, 0.15), (-2, -15, 5, 0.15)]
    np.save("scan.npy", counts(-np.log(0.96 * np.exp(-lines(discs=discs)) + 0.04)))
    image, said = command("ct scan.npy --flat 20000 --span 180")
    raw, _ = command("ct scan.npy --flat 20000 --span 180 --raw", 3)
    assert "beam hardening" in said and error(image, discs) < 0.7 * error(raw, discs)


def test_broad_rings_go_and_a_round_edge_stays():
    degrees = np.arange(90) * 2.0
    clean = torch.tensor(lines(degrees, 128, 63.5, [(0, 0, 55, 0.01), *DISCS[1:]])).float()
    clean = clean + 0.005 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    offsets = 0.02 * (torch.arange(128) / 2).sin()
    rings = Rings(imaging.Radon((128, 128), 90, detectors=128), 0.01)
    assert (rings.removed(clean + offsets) - clean).std() < 0.5 * offsets.std()


@pytest.mark.parametrize("span", [160, 200, 220])
def test_a_span_near_half_a_turn_is_not_taken_for_one(span):
    assert find_span(torch.as_tensor(lines(np.arange(180) * span / 180))) is None


def test_a_few_neighbouring_slices_are_not_taken_for_the_views(tmp_path):
    np.save(tmp_path / "stack.npy", np.stack([lines()] * 4, 1))
    with pytest.raises(ValueError, match="--view_axis"):
        read_ct(str(tmp_path / "stack.npy"))


def test_the_wall_of_a_pipe_on_the_axis_is_no_faulty_detector():
    places = torch.arange(160.0) - 83.5
    pipe = ((60**2 - places**2).relu().sqrt() - 0.9 * (56**2 - places**2).relu().sqrt()).expand(90, -1) / 20
    pipe = pipe + 0.002 * torch.randn(90, 160, generator=torch.Generator().manual_seed(0))
    pipe[:, 100] += 0.5
    assert faulty_detectors(pipe).nonzero().flatten().tolist() == [100]
