"""The physics inside a trained network: values against dense algebra, and gradients against differences."""

import copy
import pickle

import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import torchsfp as sfp
from experiments.mri_training import PlainNet
from tests.helpers import close, randn
from tests.imaging.subjects import to_kspace
from torchsfp import imaging

COMPLEX = torch.complex128
POINTS = randn(3, 20, 2).tanh() / 2


def kept_bytes(run):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes) or t, lambda t: t):
        run()
    return sum(sizes)


@given(st.integers(1, 7), st.integers(1, 7), st.floats(0.05, 20), st.booleans(), st.booleans())
def test_data_consistency_solves_the_normal_equations(m, n, weight, is_complex, own_matrix):
    dtype = COMPLEX if is_complex else torch.float64
    A = randn(*[3] * own_matrix, m, n, dtype=dtype)
    z, b = randn(3, n, seed=1, dtype=dtype), randn(3, m, seed=2, dtype=dtype)
    exact = torch.linalg.solve(A.mH @ A + weight * torch.eye(n).double(), A.mH @ b[..., None] + weight * z[..., None])
    close(sfp.DataConsistency(weight, 20)(z, A, b), exact[..., 0], 1e-7)


OPERATORS = {
    "matrix": (lambda p: sfp.as_operator(p), randn(5, 7)),
    "closure": (lambda p: sfp.LinearOperator(lambda x: x @ p.T, lambda y: y @ p, (5, 7)), randn(5, 7)),
    "coils": (lambda p: imaging.Fourier(randn(4, 5) > 0, coils=p), randn(2, 4, 5, dtype=COMPLEX)),
    "mask": (lambda p: imaging.Fourier(p, coils=randn(2, 4, 5, dtype=COMPLEX)), randn(2, 4, 5).sigmoid()),
    "pixels": (imaging.Inpainting, randn(4, 5).sigmoid()),
    "trajectory": (lambda p: imaging.NUFFT(p, (4, 5)), POINTS[0]),
    "trajectories": (lambda p: imaging.NUFFT(p, (4, 5), weights=torch.ones(20), batch_dims=1), POINTS[:2]),
    "kernel": (lambda p: imaging.Convolution(p, (4, 5)), randn(2, 2)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_its_gradient_reaches_the_input_b_the_weight_and_the_operator(name):
    make, data = OPERATORS[name]
    A = make(data)
    dtype = COMPLEX if A.needs_complex else torch.float64
    z, b = randn(2, *A.input_shape, seed=1, dtype=dtype), randn(2, *A.output_shape, seed=2, dtype=dtype)
    inputs = [part.clone().requires_grad_() for part in (z, b, torch.tensor([0.5, 2.0]).double(), data)]
    assert torch.autograd.gradcheck(
        lambda z, b, weight, data: sfp.DataConsistency(weight, 22)(z, make(data), b), inputs, fast_mode=True
    )


def test_its_weight_trains_and_it_keeps_no_iterate():
    A, b, z = imaging.Radon((8, 8), 5), randn(5, 15), randn(8, 8).requires_grad_()
    assert len({kept_bytes(lambda steps=steps: sfp.DataConsistency(1.0, steps)(z, A, b)) for steps in (2, 20)}) == 1
    step = sfp.DataConsistency(1.0, 60)
    step(z, A, b).square().sum().backward()
    above, below = (sfp.DataConsistency(1 + change, 60)(z, A, b).square().sum() for change in (1e-4, -1e-4))
    close(step.log_factor.grad, ((above - below) / 2e-4).detach(), 1e-4)
    with pytest.raises(RuntimeError, match="second derivative"):
        torch.autograd.grad(step(z, A, b).sum(), z, create_graph=True)
    with pytest.raises(ValueError, match="positive"):
        sfp.DataConsistency(0.0)
    with pytest.raises(ValueError, match="crossed"):
        step(randn(3, 1, 8, 8), A, randn(3, 5, 15))


FIXED = {
    "mri": lambda: imaging.Fourier(randn(2, 6, 6) > 0, coils=randn(2, 3, 6, 6, dtype=COMPLEX)),
    "ct": lambda: imaging.Radon((6, 6), 4),
    "blur": lambda: imaging.Convolution(randn(3, 3), (6, 6)),
    "spiral": lambda: imaging.NUFFT(POINTS[0], (6, 6), coils=randn(3, 6, 6, dtype=COMPLEX)),
    "functions": lambda: sfp.LinearOperator(lambda x: x * randn(6, 6), lambda y: y * randn(6, 6), ((6, 6), (6, 6))),
}


@pytest.mark.parametrize("name", FIXED)
def test_a_fixed_operator_keeps_nothing_and_has_every_derivative(name):
    A, x = FIXED[name](), randn(2, 6, 6).requires_grad_()
    assert kept_bytes(lambda: A.adjoint(A(x))) == 0
    assert torch.autograd.gradcheck(lambda x: A(x).mul_(2), x, fast_mode=True)
    assert torch.autograd.gradgradcheck(lambda x: A.adjoint(A(x)).square(), x, fast_mode=True)


def scan(lines=False):
    kspace, maps = randn(2, 3, 4, 7, 6, dtype=COMPLEX)
    mask = randn(3, 1, 6, seed=1).expand(3, 7, 6) > 0 if lines else randn(3, 7, 6, seed=1) > 0
    return kspace, mask, maps / maps.norm(dim=1, keepdim=True)


def denoiser(channels=2):
    torch.manual_seed(0)
    return nn.Sequential(nn.Conv2d(channels, 4, 3, padding=1), nn.Tanh(), nn.Conv2d(4, channels, 3, padding=1))


@pytest.mark.parametrize("lines", [False, True], ids=["points", "lines"])
def test_the_mri_net_has_the_values_and_gradients_of_plain_torch(lines):
    found = []
    for kind in (imaging.MriNet, PlainNet):
        kspace, mask, maps = scan(lines)
        inputs = [kspace.requires_grad_(), mask if lines else mask.double().requires_grad_(), maps.requires_grad_()]
        net = kind(denoiser(), 2, 0.3, 16).double()
        (x := net(*inputs)).abs().square().sum().backward()
        leaves = [*(part for part in inputs if part.requires_grad), *sorted(net.parameters(), key=torch.numel)]
        found.append([x, *(leaf.grad for leaf in leaves)])
    for ours, theirs in zip(*found, strict=True):
        close(ours, theirs, 1e-5)


def test_the_mri_net_is_its_parts_takes_fastmri_s_layout_and_is_stored(tmp_path):
    (kspace, mask, maps), net = scan(lines=True), imaging.MriNet(denoiser(), 1)
    A, x = imaging.Fourier(mask, coils=maps), net(kspace, mask, maps)
    close(sfp.DataConsistency()(net.denoiser(A.adjoint(A.pack(kspace))), A, A.pack(kspace)), x, 1e-6)
    close(net(torch.view_as_real(kspace), mask[:, None, :1, :, None], torch.view_as_real(maps)), x)
    close(net(kspace[1:2], mask[1], maps[1]), x[1:2], 1e-6)
    sfp.save(net, tmp_path / "net.safetensors")
    close(sfp.load(tmp_path / "net.safetensors", denoiser=denoiser())(kspace, mask, maps), x)
    for wrong, name in (((mask[:2], maps), "mask"), ((mask, maps[:, :2]), "coils"), ((mask,), "coils")):
        with pytest.raises(ValueError, match=name):
            net(kspace, *wrong)


class Shrink(nn.Module):
    def forward(self, planes, threshold):
        assert planes.ndim == threshold.ndim == 4 and not planes.is_complex()
        return planes * (1 - threshold / planes.norm(dim=1, keepdim=True).clamp(min=1e-30)).relu()


@pytest.mark.parametrize("A", [imaging.Fourier(randn(6, 6) > 0), imaging.Radon((6, 6), 4)], ids=["complex", "real"])
def test_channels_make_a_prox_or_a_denoiser_of_any_network(A):
    b, prox = A(randn(3, 6, 6)), pickle.loads(pickle.dumps(copy.deepcopy(imaging.Channels(Shrink()))))
    problem = sfp.Problem(A, b, penalty=sfp.L1(0.3))
    close(sfp.Unrolled(sfp.FBS(), 3, prox=prox)(problem), sfp.Unrolled(sfp.FBS(), 3)(problem))
    network = imaging.Channels(denoiser(1 + b.is_complex()))
    imaging.ImagingNet(A, 2, prox=network)(b).abs().sum().backward()
    assert imaging.PriorNet(A, 2, denoiser=network)(b).shape == (3, 6, 6)


def test_masks_pair_with_their_samples_or_are_refused():
    (_, mask, maps), x = scan(), randn(3, 7, 6)
    A = imaging.Fourier(mask[:, None], coils=maps)
    close(A(x), to_kspace(maps * x[:, None]) * mask[:, None])
    shared = imaging.Fourier(mask[:, None], coils=maps[0])
    for crossing in (lambda: shared(x), lambda: shared.pack(maps), lambda: imaging.Fourier(mask, (3, 7, 6))(x)):
        with pytest.raises(ValueError, match=r"crossed|Film"):
            crossing()
    with pytest.raises(ValueError, match="no gradient"):
        imaging.Radon((4, 4), torch.ones(3, requires_grad=True))


def test_each_frame_has_its_own_trajectory_and_a_parameter_trains_again_and_again():
    maps, x = randn(3, 2, 4, 5, dtype=COMPLEX), randn(2, 3, 4, 5)
    A = imaging.Film(imaging.NUFFT(nn.Parameter(POINTS.clone()), (4, 5), coils=maps, batch_dims=1))
    frames = [imaging.NUFFT(POINTS[t], (4, 5), coils=maps[t]) for t in range(3)]
    close(A(x), torch.stack([frame(x[:, t]) for t, frame in enumerate(frames)], 1))
    close(A.operator.norm_bound(x), torch.stack([frame.norm_bound(x) for frame in frames]), 1e-6)
    assert A.batch_shape == () and sfp.adjoint_error(A, dtype=COMPLEX) < 1e-9
    for _ in range(2):
        A(x).abs().sum().backward()
    assert [bool(p.grad.any()) for p in A.parameters()] == [True]


def test_a_film_with_variation_in_time_matches_cvxpy():
    masks, film, x = randn(5, 3, 4) > -0.5, randn(5, 3, 4, seed=1), cp.Variable((5, 12))
    misfit = cp.multiply(masks.flatten(1).numpy(), x - film.flatten(1).numpy())
    best = cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + 0.4 * cp.sum(cp.abs(x[1:] - x[:-1])))).solve()
    A = imaging.Film(imaging.Inpainting(masks))
    penalty = imaging.TotalVariation(0.2, A.input_shape, dims=3, scales=(2, 0, 0))
    close(sfp.solve(sfp.Problem(A, A(film.expand(2, 5, 3, 4)), penalty=penalty)).objective, best, 1e-3)


@pytest.mark.parametrize("mask", [randn(2, 90, 91) > 0, imaging.line_mask((90, 91))], ids=["points", "lines"])
def test_the_short_form_of_the_normal_operator(mask):
    A = imaging.Fourier(mask, (2, 90, 91), coils=randn(17, 90, 91, dtype=COMPLEX))
    x = randn(2, A.shape[1], dtype=COMPLEX)
    close(A.normal(x)(x), A.rmatvec(A.matvec(x)))
