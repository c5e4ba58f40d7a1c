"""MRI as scanners save it. Each file is written by its format's own library, or from its specification."""

import struct
from pathlib import Path

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
import tifffile
import torch

from tests.helpers import close, randn
from tests.imaging.subjects import HEAD, coils, to_kspace
from torchsfp import imaging
from torchsfp.imaging.data import resize
from torchsfp.imaging.mri_files import read_mri
from torchsfp.io.arrays import read_array

SMALL, MAPS = resize(HEAD, (32, 32)), coils((32, 32), 4)
KSPACE, VOLUME = to_kspace(MAPS * SMALL), SMALL * torch.hann_window(10)[1:9, None, None]


def noise(*shape, seed=0):
    return randn(*shape, seed=seed, dtype=torch.complex64)


def space(name, sizes, mm):
    def xyz(values):
        return "".join(f"<{axis}>{value}</{axis}>" for axis, value in zip("xyz", values, strict=True))

    return f"<{name}><matrixSize>{xyz(sizes)}</matrixSize><fieldOfView_mm>{xyz(mm)}</fieldOfView_mm></{name}>"


def header(encoded, recon, *, centre=16, trajectory="cartesian", mode="separate"):
    spaces = space("encodedSpace", encoded, [2 * n for n in encoded]) + space(
        "reconSpace", recon, [2 * n for n in recon]
    )
    return (
        f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{spaces}<trajectory>{trajectory}</trajectory>'
        f"<encodingLimits><kspace_encoding_step_1><center>{centre}</center></kspace_encoding_step_1></encodingLimits>"
        f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging></encoding></ismrmrdHeader>"
    )


def readout(samples, y=0, *flags, points=None, head=(), **counters):
    line = ismrmrd.Acquisition.from_array(
        samples.numpy(), points, **{"center_sample": samples.shape[1] // 2, **dict(head)}
    )
    for name, value in {"kspace_encode_step_1": y, **counters}.items():
        setattr(line.idx, name, value)
    for flag in flags:
        line.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    return line


def write_ismrmrd(text, readouts):
    with ismrmrd.File("scan.h5", "w") as file:
        file["dataset"].acquisitions = readouts
    with h5py.File("scan.h5", "a") as file:
        file["dataset"].create_dataset("xml", data=[text], dtype=h5py.string_dtype())


def write_cfl(name, array, axes):
    sizes = np.ones(16, int)
    sizes[list(axes)] = array.shape
    Path(f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
    np.asarray(array, "<c8").transpose(np.argsort(axes)).ravel("F").tofile(f"{name}.cfl")


def test_ismrmrd_with_oversampling_a_separate_calibration_repetitions_and_other_readouts(command):
    def wide(image):
        return to_kspace(torch.nn.functional.pad(MAPS * image, (16, 16)))

    readouts = [readout(noise(4, 128), 0, "NOISE_MEASUREMENT"), readout(9 * noise(4, 64), 16, "NAVIGATION_DATA")]
    readouts += [readout(wide(SMALL.sqrt())[:, y], y, "PARALLEL_CALIBRATION") for y in range(8, 24)]
    for time in range(2):
        readouts += [readout(wide((1 + time) * SMALL)[:, y], y, repetition=time) for y in range(0, 32, 2)]
    write_ismrmrd(header((64, 32, 1), (32, 32, 1)), readouts)
    _, said = command("mri scan.h5 -o out.nii.gz")
    saved = nibabel.load("out.nii.gz")
    assert saved.shape == (32, 32, 1, 2) and saved.header.get_zooms()[:3] == (2, 2, 2) and "noise scan" in said
    assert imaging.psnr(torch.tensor(saved.get_fdata().T[:, 0]) / torch.tensor([1, 2])[:, None, None], SMALL).min() > 30


def test_ismrmrd_readouts_land_where_their_headers_say(command):
    readouts = []
    for y in range(6, 32):  # partial Fourier along both axes, counted from the first line that was measured
        padded = torch.cat([noise(4, 2), KSPACE[:, y, 5:], noise(4, 3)], 1)
        head = {"discard_pre": 2, "discard_post": 3, "center_sample": 13}
        readouts += [readout(gain * padded, y - 6, head=head, average=int(gain)) for gain in (0.5, 1.5)]
    write_ismrmrd(header((32, 32, 1), (32, 24, 1), centre=10), readouts)
    scan = read_mri("scan.h5")
    close(scan.samples, torch.nn.functional.pad(KSPACE[:, 6:, 5:], (5, 0, 6, 0)), 1e-5)
    assert scan.crop == (24, 32)


def test_interleaved_repetitions_share_their_coil_maps(command):
    readouts = [readout(KSPACE[:, y], y, repetition=y % 2) for y in range(32)]
    write_ismrmrd(header((32, 32, 1), (32, 32, 1), mode="interleaved"), readouts)
    assert imaging.psnr(command("mri scan.h5")[0], SMALL).min() > 30


def test_an_ismrmrd_volume_keeps_its_axes_and_loses_its_oversampled_slices(command):
    kspace = to_kspace(VOLUME[:, :, 10:22], (0, 1, 2))[None]
    readouts = [readout(kspace[:, z, y], y, kspace_encode_step_2=z) for z in range(8) for y in range(32)]
    write_ismrmrd(header((12, 32, 8), (12, 32, 6)), readouts)
    close(command("mri scan.h5")[0], VOLUME[1:7, :, 10:22], 1e-4)


def spokes(count, first=0):
    """Points (count, 48, 2) in cycles for each pixel, and the coils' samples there by a direct sum."""
    turns = torch.polar(torch.ones(count), 1.9416 * torch.arange(first, first + count))
    points = torch.view_as_real(turns[:, None] * torch.linspace(-0.5, 0.5, 48))
    places = torch.cartesian_prod(*[torch.arange(32.0) - 16] * 2)
    waves = (-2j * torch.pi * (points @ places.T)).exp() / 32
    return points, torch.einsum("sap,cp->csa", waves, (MAPS * SMALL).flatten(1))


def test_ismrmrd_spokes(command):
    points, samples = spokes(40)
    readouts = [readout(samples[:, y], y, points=points[y].flip(-1).numpy()) for y in range(40)]
    write_ismrmrd(header((48, 40, 1), (32, 32, 1), trajectory="radial"), readouts)
    assert imaging.psnr(command("mri scan.h5")[0], SMALL) > 28


def test_bart_s_frames_have_their_own_spokes_and_keep_their_dimension(command):
    points, samples = (torch.stack(parts) for parts in zip(*(spokes(14, 14 * time) for time in range(4)), strict=True))
    gains = torch.arange(1.0, 5)[:, None, None]
    write_cfl("k", samples * gains[..., None], (10, 3, 2, 1))
    write_cfl("t", torch.nn.functional.pad(31.9 * points, (0, 1)), (10, 2, 1, 0))
    command("mri k.cfl --trajectory t.cfl -o out.cfl")
    saved = read_array("out.cfl")
    assert saved.shape == (32, 32, *[1] * 8, 4)
    assert imaging.psnr(torch.tensor(saved.squeeze().real).movedim(-1, 0) / gains, SMALL).min() > 25


def test_bart_s_slices_are_never_coils(command):
    points, samples = spokes(5)
    write_cfl("k", samples, (13, 2, 1))
    write_cfl("t", torch.nn.functional.pad(32 * points, (0, 1)), (2, 1, 0))
    close(read_mri("k.cfl", trajectory="t.cfl").samples, samples.mT[:, None])
    write_cfl("k", torch.stack([KSPACE] * 2), (4, 3, 0, 1))
    assert "dimension 4" in command("mri k.cfl", 2)[1]


def test_fastmri_s_header_is_read_as_xml(command):
    with h5py.File("scan.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = KSPACE[None].numpy(), header((32, 32, 1), (16, 24, 1))
    command("mri scan.h5 -o out.tif")
    close(torch.tensor(tifffile.imread("out.tif")), SMALL[None, 8:24, 4:28], 1e-3)
    with h5py.File("scan.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = KSPACE[None].numpy(), "<encoding><x>"
    assert "XML" in command("mri scan.h5", 2)[1]


@pytest.mark.parametrize("axes", [(1, 2, 3), (2, 3)], ids=["volume", "slices"])
def test_an_array_is_a_volume_or_slices_as_its_energy_shows(axes, command):
    volume = VOLUME[:, 8:24, 8:24] + 0.2
    np.save("k.npy", to_kspace(coils((16, 16), 2)[:, None] * volume, axes))
    close(command("mri k.npy --coil_axis 0")[0], volume, 1e-3)


def test_k_space_straight_from_an_fft_is_centred(command):
    np.save("k.npy", torch.fft.fft2((MAPS * SMALL)[:, 1:], norm="ortho"))
    image, said = command("mri k.npy")
    close(image, SMALL[1:], 1e-3)
    assert "centred" in said


@pytest.mark.parametrize("option", ["", "--noise_scan noise.npy"])
def test_correlated_noise_is_whitened(option, command):
    mix = 0.02 * (torch.eye(6) + 2 * noise(6, 1, seed=1) @ noise(1, 6, seed=2))
    mask, maps = imaging.line_mask((64, 64), 2.5, centre=0.25), coils((64, 64))
    kspace = mask * (to_kspace(maps * HEAD) + (mix @ noise(6, 64 * 64)).reshape(6, 64, 64))
    np.save("k.npy", kspace)
    np.save("noise.npy", mix @ noise(6, 500, seed=3))
    A = imaging.Fourier(mask, coils=maps)
    plain = imaging.psnr(imaging.reconstruct(A, A.pack(kspace)).abs(), HEAD)
    assert imaging.psnr(command(f"mri k.npy --phase --sets 1 {option}")[0].abs(), HEAD) > plain + 3


def test_a_wrong_trajectory_has_its_own_exit_code(command):
    points, samples = spokes(40)
    np.savez("scan.npz", data=samples, k=points[torch.randperm(40, generator=torch.Generator().manual_seed(0))])
    assert "does not explain the data" in command("mri scan.npz --size 32", 3)[1]


def test_slices_beyond_the_object_raise_no_alarm(command):
    np.save("k.npy", torch.stack([0 * KSPACE, KSPACE, 0 * KSPACE]) + 0.01 * noise(3, 4, 32, 32))
    assert imaging.psnr(command("mri k.npy")[0][1], SMALL) > 30


@pytest.mark.parametrize("start", [struct.pack("<II", 0, 2), struct.pack("<II", 500000, 4) + b"Config\0"])
def test_a_siemens_file_is_named(start, command):
    Path("meas.dat").write_bytes(start + bytes(200))
    assert "siemens_to_ismrmrd" in command("mri meas.dat", 2)[1]


def test_an_output_never_replaces_a_part_of_its_input(command):
    write_cfl("k", KSPACE, (3, 0, 1))
    assert "also an input" in command("mri k.hdr -o k.cfl", 2)[1]


def test_k_space_from_an_fft_has_its_object_in_the_middle_whichever_way_it_was_shifted(tmp_path):
    for picture in (HEAD, torch.fft.ifftshift(HEAD)):
        np.save(tmp_path / "k.npy", torch.fft.fft2(picture, norm="ortho").numpy())
        samples = read_mri(str(tmp_path / "k.npy")).typical().samples[0]
        close(torch.fft.fftshift(torch.fft.ifft2(torch.fft.ifftshift(samples), norm="ortho")).abs(), HEAD.abs(), 1e-4)
