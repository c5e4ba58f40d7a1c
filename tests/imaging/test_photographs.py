"""Photographs whose edges do not wrap, holes, and the check of a picture against its data."""

import warnings

import pytest
import scipy.ndimage
import skimage.data
import torch

import torchsfp as sfp
from tests.helpers import close, randn
from tests.imaging.subjects import HEAD, coils
from torchsfp import imaging

SCENE, KERNEL = torch.tensor(skimage.data.camera()[::4, ::4] / 255).float(), torch.eye(7) / 7
VIEW = SCENE[15:63, 30:78]
PHOTOGRAPH = torch.tensor(scipy.ndimage.convolve(SCENE, KERNEL))[15:63, 30:78] + 0.005 * randn(48, 48).float()


@pytest.mark.parametrize("sides", [(3, 5), (4, 2), (1, 6), (9, 11)])
def test_blur_is_scipy_s_with_mirrored_edges(sides):
    kernels, x = randn(2, *sides), randn(2, 3, 9, 11, seed=1)
    A = imaging.Blur(kernels, (3, 9, 11))
    for found, image, kernel in zip(A(x), x, kernels, strict=True):
        close(found, torch.tensor(scipy.ndimage.convolve(image, kernel[None])))
    assert sfp.adjoint_error(A) < 1e-5
    assert torch.autograd.gradcheck(lambda k: imaging.Blur(k, (9, 11))(x[0, 0]), kernels[0].clone().requires_grad_())


def test_a_network_on_blur_is_saved(tmp_path):
    net = imaging.ImagingNet(imaging.Blur(KERNEL, (48, 48)), 1)
    sfp.save(net, tmp_path / "net.safetensors")
    close(sfp.load(tmp_path / "net.safetensors")(PHOTOGRAPH), net(PHOTOGRAPH))


def test_a_photograph_is_sharpened_with_either_operator_and_a_circular_blur_keeps_its_own():
    sharp = imaging.reconstruct(imaging.Blur(KERNEL, (48, 48)), PHOTOGRAPH)
    assert imaging.psnr(sharp, VIEW) > imaging.psnr(PHOTOGRAPH, VIEW) + 6
    A = imaging.Convolution(KERNEL, (48, 48))
    with pytest.warns(UserWarning, match="do not wrap"):
        both = imaging.reconstruct(A, torch.stack([PHOTOGRAPH, A(VIEW)]))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        close(both, torch.stack([sharp, imaging.reconstruct(A, A(VIEW))]), 1e-2)


@pytest.mark.parametrize("shape", [(48, 48), (37, 45)])
def test_a_hole_is_filled_from_its_surroundings(shape):
    image, masks = (0.7 + 0.2 * torch.linspace(0, 1, shape[1])).expand(shape), torch.ones(2, *shape, dtype=torch.bool)
    masks[0, 10:30, 10:30] = masks[1, :16, -16:] = False
    A = imaging.Inpainting(masks)
    assert (imaging.reconstruct(A, A(image.expand(2, -1, -1))) - image).abs().max() < 0.1


def test_misfit_reads_the_noise_at_any_scale():
    masks = torch.stack([imaging.line_mask((64, 64), 3, seed=seed) for seed in range(2)])
    for A in (imaging.Radon((64, 64), 30), imaging.Fourier(masks[0], coils=coils((64, 64)))):
        scales, clean = torch.tensor([1e-20, 1e20])[:, None, None], A(HEAD)
        level = 0.1 * float(clean.abs().square().mean().sqrt())
        b = (clean + level * randn(*clean.shape, dtype=clean.dtype)) * scales
        found = imaging.misfit(A, b, HEAD * scales)
        close(found.noise / scales.flatten() / level, torch.ones(2), 0.05)
        assert not found.is_poor.any() and imaging.misfit(A, b, HEAD.T * scales).is_poor.all()


def test_reconstruct_warns_of_the_samples_that_it_cannot_explain():
    A, other = (imaging.Radon((64, 64), 20, centre=centre) for centre in (47, 51))
    with pytest.warns(UserWarning, match="1 of 2 pictures do not explain the data.*centre"):
        imaging.reconstruct(A, torch.stack([A(HEAD), other(HEAD)]))


def test_a_network_takes_another_operator_and_a_start():
    A, other = (imaging.Inpainting(imaging.line_mask((48, 48), 2, seed=seed)) for seed in range(2))
    close(imaging.ImagingNet(A, 1)(other(VIEW), other, x0=VIEW), VIEW, 1e-4)
