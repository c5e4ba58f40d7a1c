import cvxpy as cp
import numpy as np
import pydicom
import pytest
import pywt
import scipy.fft
import scipy.ndimage
import torch
from PIL import Image

import torchsfp as sfp
from experiments.search import oracle
from tests.helpers import close, randn
from torchsfp import imaging
from torchsfp.imaging.data import resize, sample_images
from torchsfp.operators.ridge import IterativeRidge

OPERATORS = {
    "mri": lambda shape: imaging.Fourier(imaging.line_mask(shape, 2), shape),
    "coils": lambda shape: imaging.Fourier(
        imaging.line_mask(shape, 2), shape, coils=randn(3, *shape[-2:], dtype=torch.complex128)
    ),
    "blur": lambda shape: imaging.Convolution(randn(3, 4), shape),
    "inpainting": lambda shape: imaging.Inpainting(randn(*shape[-2:]) > 0, shape),
    "blocks": lambda shape: imaging.BlockSensing(shape, block=4),
    "ct": lambda shape: imaging.Radon(shape, 7),
    "fan": lambda shape: imaging.Radon(shape, 5, fan=(20, 9), detectors=15, spacing=1.3, centre=6.2),
    "spiral": lambda shape: imaging.NUFFT(randn(30, 2).tanh() / 2, shape),
    "own matrix": lambda shape: imaging.BlockSensing(shape, matrix=randn(5, 16)),
    "dct": lambda shape: imaging.DCT(shape, block=4),
    "wavelet": lambda shape: imaging.Wavelet(shape, "db2", levels=3),
}
HEAD = resize(sample_images()["mri"], (48, 48)).double()


@pytest.mark.parametrize("make", OPERATORS.values(), ids=OPERATORS)
@pytest.mark.parametrize("shape", [(8, 8), (2, 9, 13)], ids=str)
def test_adjoint_norm_batching_and_declared_structure(make, shape):
    A, images = make(shape), randn(3, 2, *shape[-2:])
    assert sfp.adjoint_error(A, dtype=torch.float64) < 1e-12
    close(A(images)[1], A(images[1]))
    assert A.adjoint(A(images.float())).real.dtype == torch.float32 and not len(A(images[:0]))
    assert torch.autograd.gradcheck(A, images[:1].requires_grad_(), fast_mode=True)
    x = randn(1, A.shape[1]).to(A(images).dtype)
    matrix = A.matvec(torch.eye(A.shape[1], dtype=x.dtype)).T
    assert A.norm_bound(x) >= torch.linalg.matrix_norm(matrix, 2) * (1 - 1e-12)
    if A.frame_bound is not None:
        close(matrix @ matrix.mH, A.frame_bound * torch.eye(len(matrix)))
    if not isinstance(ridge := A.ridge(x), IterativeRidge):
        b, rho = A.matvec(x.flip(-1)), torch.tensor(0.3).double()
        y = ridge.solve(A, ridge.encode(b), x, rho, x)
        close(A.rmatvec(A.matvec(y) - b) + rho * (y - x), 0)


def test_operators_match_other_libraries():
    image, kernel = randn(16, 12), randn(3, 5, seed=1)
    close(imaging.DCT((16, 12))(image), scipy.fft.dctn(image.numpy(), norm="ortho"))
    close(imaging.Convolution(kernel, (16, 12))(image), scipy.ndimage.convolve(image, kernel, mode="wrap"))
    coefficients = pywt.coeffs_to_array(pywt.wavedec2(image.numpy(), "db2", "periodization", 2))[0]
    close(imaging.Wavelet((16, 12), "db2", levels=2)(image), coefficients)
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(image), norm="ortho"))
    close(imaging.Fourier(torch.ones(16, 12))(image), spectrum.ravel())


@pytest.mark.parametrize("C", [None, sfp.Box(0.0, 0.5)], ids=str)
@pytest.mark.parametrize("method", [None, sfp.ADMM(), sfp.FISTA()], ids=["automatic", "ADMM", "FISTA"])
@pytest.mark.parametrize(("weight", "alpha"), [(0.3, None), (30, None), (0.3, 0.0)])
def test_total_variation_matches_cvxpy(C, method, weight, alpha):
    y, x = randn(5, 6), cp.Variable(30)
    X = cp.reshape(x, (5, 6), order="C")
    down, across = cp.vstack([X[1:] - X[:-1], np.zeros((1, 6))]), cp.hstack([X[:, 1:] - X[:, :-1], np.zeros((5, 1))])
    field = cp.vstack([cp.vec(down, order="C"), cp.vec(across, order="C")])
    variation = cp.sum(cp.norm(field, 2 if alpha is None else 1, axis=0))
    best, least = oracle.minimise(cp.sum_squares(X - y.numpy()) / 2 + weight * variation, oracle.constraints(C, x), x)
    penalty = imaging.TotalVariation(weight, (5, 6), alpha=alpha)
    problem = sfp.Problem(sfp.Identity((5, 6)), y, C, penalty=penalty)
    # The default method's tol is on the objective, and by strong convexity ‖x − best‖² is at most twice its excess.
    tol = 1e-4**2 / 2 / least if method is None else None
    assert method is not None or sfp.solve(problem).objective <= least * (1 + 1e-6)
    close(sfp.solve(problem, method, tol=tol).x.flatten(), best, 1e-4)
    if C is None:
        close(penalty.prox(y.flatten()), best, 1e-4)


@pytest.mark.parametrize("name", ["coils", "ct", "blocks"])
@pytest.mark.parametrize("share", [1e-4, 1e-2, 1])
def test_total_variation_converges_by_default_at_any_weight_and_scale(name, share):
    A = OPERATORS[name]((24, 24)).float()
    b = A(1e6 * HEAD[::2, ::2].float())
    problem = sfp.Problem(A, b, penalty=imaging.TotalVariation(share * A.adjoint(b).abs().max(), (24, 24)))
    solution = sfp.solve(problem)
    assert solution.method == "PrimalDual"
    assert solution.objective <= 1.001 * sfp.solve(problem, tol=0, max_iter=2 * int(solution.iterations)).objective


def test_the_difference_of_variations_keeps_more_of_an_edge():
    square = torch.nn.functional.pad(torch.ones(6, 6).double(), (3, 3, 3, 3))
    problems = [
        sfp.Problem(sfp.Identity((12, 12)), square, penalty=imaging.TotalVariation(0.3, (12, 12), alpha=alpha))
        for alpha in (0.0, 0.5)
    ]
    close(problems[1].penalty(square.flatten()), 0.3 * (24 - 0.5 * (22 + 2**0.5)))
    convex, difference = (sfp.solve(problem).x for problem in problems)
    assert (difference - square).norm() < 0.6 * (convex - square).norm()


def test_shapes_that_would_scramble_the_picture_are_refused():
    A = OPERATORS["mri"]((6, 8))
    with pytest.raises(ValueError, match=r"\(8, 6\)"):
        A.pack(randn(8, 6))
    for penalty in (imaging.TotalVariation(1.0, (8, 6)), imaging.Transformed(sfp.L1(), imaging.DCT((8, 6)))):
        with pytest.raises(ValueError, match="images of shape"):
            sfp.Problem(A, A(randn(6, 8)), penalty=penalty)


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: imaging.Fourier(imaging.line_mask((8, 8), 2, seed=seed)),
        lambda seed: imaging.Radon((8, 8), 50 * randn(4, seed=seed)),
        lambda seed: imaging.BlockSensing((8, 8), **{"matrix": randn(4, 16)} if seed else {"block": 4}),
    ],
    ids=["mask", "angles", "matrix"],
)
def test_a_loaded_operator_acts_as_the_saved_one(make):
    A, saved = make(0), make(1)
    A.load_state_dict(saved.state_dict())
    close(A(randn(8, 8)), saved(randn(8, 8)))
    assert A.frame_bound == saved.frame_bound


def test_sparsity_in_a_transform_is_a_lasso_on_the_coefficients():
    A, W = OPERATORS["mri"]((12, 12)), imaging.Wavelet((12, 12), "haar")
    b = A(HEAD[::4, ::4].expand(2, 1, 12, 12))
    direct = sfp.solve(sfp.Problem(A, b, penalty=imaging.Transformed(sfp.L1(0.02), W)))
    assert direct.x.shape == (2, 1, 12, 12) and direct.gap.isfinite().all()
    close(direct.objective, sfp.solve(sfp.Problem(A @ W.H, b, penalty=sfp.L1(0.02))).objective, 1e-5)


def test_a_denoiser_that_is_a_prox_gives_that_penalty_s_solution():
    A, b = imaging.Convolution(torch.tensor([[0.7, 0.3]]), (6, 6)), randn(2, 6, 6)

    def shrink(images, level):
        return images.sign() * (images.abs() - level.square()[:, None, None, None]).relu()

    x = sfp.solve(sfp.Problem(A, b, penalty=imaging.Denoiser(shrink, (6, 6), 0.2))).x
    close(x, sfp.solve(sfp.Problem(A, b, penalty=sfp.L1(0.2)), tol=1e-10).x, 1e-4)


def test_a_sensing_net_trains_and_takes_any_size():
    A = imaging.BlockSensing((16, 16), block=8)
    net = imaging.ImagingNet(A, 2, prox=imaging.ConvProx(8, 2))
    losses = sfp.fit(net, imaging.ImageCrops(A, [HEAD]), steps=10, batch_size=8, weight_rate=1e-3, progress=False)
    assert losses[-1][1] < losses[0][1]
    image = HEAD[:43, :37].float()
    assert imaging.psnr(net(A.resized(image.shape)(image))[:43, :37], image) > 15


def test_a_folder_of_pictures(tmp_path):
    Image.fromarray(np.array([[0, 30000, 60000]], np.uint16)).save(tmp_path / "deep.png")
    Image.new("RGB", (3, 1), "white").save(tmp_path / "white.JPG")
    assert [image.tolist() for image in imaging.read_images(tmp_path).values()] == [[[0, 0.5, 1]], [[1, 1, 1]]]


def test_metrics_do_not_wrap_around_on_bytes():
    dark, light = (torch.full((2, 2), value, dtype=torch.uint8) for value in (10, 110))
    close(imaging.psnr(dark, light, peak=255), 20 * np.log10(2.55))
    close(sfp.nmse_db(dark, light), 20 * np.log10(100 / 110))


def test_a_dicom_slice_starts_at_air(tmp_path):
    file = pydicom.Dataset()
    file.file_meta = pydicom.dataset.FileMetaDataset()
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3"
    file.Modality, file.RescaleSlope, file.RescaleIntercept = "CT", 2, -1024
    file.file_meta.TransferSyntaxUID = pydicom.uid.ExplicitVRLittleEndian
    file.Rows, file.Columns, file.SamplesPerPixel, file.PhotometricInterpretation = 1, 4, 1, "MONOCHROME2"
    file.BitsAllocated, file.BitsStored, file.HighBit, file.PixelRepresentation = 16, 16, 15, 1
    file.PixelData = np.array([-1000, 12, 512, 1012], "<i2").tobytes()
    modern = {"enforce_file_format": True} if pydicom.__version__ >= "3" else {"write_like_original": False}
    file.save_as(tmp_path / "slice.dcm", **modern)
    assert imaging.read_images(tmp_path)["slice.dcm"].tolist() == [[0, 0, 0.5, 1]]
