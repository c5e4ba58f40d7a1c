"""CT and MRI geometry, against ASTRA, scikit-image and direct sums."""

import numpy as np
import pytest
import skimage.transform
import torch

from tests.helpers import close, randn
from tests.imaging.subjects import HEAD, coils, to_kspace
from torchsfp import imaging
from torchsfp.imaging.sinograms import without_stripes


@pytest.mark.parametrize("fan", [None, (150.0, 60.0)], ids=["parallel", "fan"])
def test_radon_matches_astra(fan):
    astra = pytest.importorskip("astra")
    image, A = HEAD[:, 6:58].contiguous(), imaging.Radon((64, 52), 23, detectors=90, spacing=1.2, fan=fan)
    geometry = astra.create_proj_geom("fanflat" if fan else "parallel", 1.2, 90, np.deg2rad(A.degrees), *fan or ())
    projector = astra.create_projector("line_fanflat" if fan else "linear", geometry, astra.create_vol_geom(64, 52))
    theirs = torch.from_numpy(astra.OpTomo(projector).FP(image.numpy()))
    assert (A(image) - theirs).norm() < (0.02 if fan else 1e-4) * theirs.norm()


@pytest.mark.parametrize("side", [63, 64])
def test_the_scikit_image_convention(side):
    A = imaging.Radon((side, side), 90, convention="skimage")
    image = HEAD[:side, :side] * (torch.cartesian_prod(*[torch.arange(side) - 31.5] * 2).norm(dim=1) < 29).reshape(
        side, -1
    )
    sinogram = skimage.transform.radon(image.numpy(), A.angles.numpy())
    assert (A(image) - torch.from_numpy(sinogram.T)).norm() < 0.02 * A(image).norm()
    theirs = imaging.psnr(skimage.transform.iradon(sinogram, A.angles.numpy()), image)
    assert imaging.psnr(A.filtered_back_projection(sinogram.T) * A.field_of_view(), image) > theirs - 0.3


def test_filtered_back_projection_of_a_fan():
    A = imaging.Radon((64, 64), 240, fan=(120, 80), spacing=1.2)
    assert imaging.psnr(A.filtered_back_projection(A(HEAD)), HEAD) > 30


@pytest.mark.parametrize(("detectors", "centre"), [(100, 45.3), (36, 19.6)], ids=["in view", "truncated"])
def test_counts_give_the_sinogram_and_its_centre(detectors, centre):
    A = imaging.Radon((64, 64), torch.arange(181.0), detectors=detectors, centre=centre)
    lines, flat = A(HEAD / 20), 900 + 50 * randn(detectors).float()
    sinogram = imaging.line_integrals(100 + flat * (-lines).exp(), (100 + flat).expand(3, -1), 100.0)
    close(sinogram, lines, 1e-4)
    assert imaging.find_centre(sinogram, A.angles) == pytest.approx(centre, abs=0.2)


def test_stripes_are_taken_out():
    lines, stripes = imaging.Radon((64, 64), 90)(HEAD), 0.5 * randn(95).float()
    # A Hann window of 11 taps keeps √(1/8) = 0.35 of white stripes, and what the object loses is there without them.
    assert (without_stripes(lines + stripes) - without_stripes(lines)).std() < 0.45 * stripes.std()
    assert (without_stripes(lines + stripes) - lines).std() < 0.75 * stripes.std()


def test_coil_maps_span_the_true_ones_for_each_sample():
    maps = torch.stack([coils((64, 64)), coils((64, 64)).flip(-1)])
    kspace = to_kspace(maps * HEAD) * imaging.line_mask((64, 64), 2, centre=0.3)
    overlap = (imaging.coil_maps(kspace).conj() * maps).sum(1).abs()
    assert overlap[:, HEAD > 0.2].min() > 0.99


def test_two_sets_explain_a_folded_object():
    # One smooth map can follow the mix of two smooth halves, but not of two that vary from pixel to pixel.
    kspace = to_kspace(coils((64, 64), 8) * HEAD * randn(64, 64).float())[..., ::2]
    misfits = []
    for sets in (1, 2):
        A = imaging.Fourier(torch.ones(64, 32), coils=imaging.coil_maps(kspace, sets), sets=sets)
        misfits.append((A(A.adjoint(A.pack(kspace))) - A.pack(kspace)).norm() / kspace.norm())
    assert misfits[1] < 0.03 and misfits[0] > 0.1


def test_nufft_is_the_direct_sum():
    points, image = randn(40, 2).tanh() / 2, randn(7, 10, dtype=torch.complex128)
    A, places = imaging.NUFFT(points, (7, 10)), torch.cartesian_prod(torch.arange(7) - 3, torch.arange(10) - 5)
    direct = (-2j * torch.pi * (points @ places.double().T)).exp() @ image.flatten() / 70**0.5
    close(A(image), A.pack(direct), 1e-5)


def test_masks_and_coils_for_each_sample_and_a_volume():
    masks, maps, images = randn(3, 6, 8) > 0, randn(3, 2, 6, 8, dtype=torch.complex128), randn(3, 6, 8, seed=1)
    close(imaging.Fourier(masks, coils=maps)(images), to_kspace(maps * images[:, None]) * masks[:, None])
    close(imaging.Fourier(masks, dims=3)(images), to_kspace(images, (0, 1, 2))[masks])
