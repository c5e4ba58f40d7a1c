"""`ConvLISTA` against the library's ISTA, and what every network promises."""

import copy
import io
import pickle

import onnxruntime
import pytest
import torch

import torchsfp as sfp
from tests.helpers import close, randn, traces_whole
from tests.nets.catalogue import slope_error
from torchsfp import imaging
from torchsfp.nets import ConvLISTA

Y, SIGMA = randn(3, 1, 7, 10), torch.tensor([0.5, 1.0, 2.0]).double()
either_prox = pytest.mark.parametrize("learn_alpha", [False, True])


def trained(channels=1, **options):
    net = ConvLISTA(channels, 18, 4, 2, 3, **options).double()
    for seed, parameter in enumerate(net.parameters()):
        parameter.data += 0.02 * randn(*parameter.shape, seed=seed)
    return net


def ista(net, A, b, sigma, lipschitz=1.0):
    weights = net.thresholds(sigma)[0].detach().repeat_interleave(A.shape[1] // net.atoms, -1)
    problem = sfp.Problem(A, b, penalty=sfp.L1(lipschitz, entry_weights=weights))
    return sfp.Unrolled(sfp.ISTA(step=1 / lipschitz), net.depth)(problem)


@either_prox
@pytest.mark.parametrize("sizes", [(1, 20, 4, 2), (3, 9, 3, 1), (2, 30, 6, 3)])
def test_untrained_it_is_ista(sizes, learn_alpha):
    net, y = ConvLISTA(*sizes, 4, learn_alpha=learn_alpha).double(), randn(3, sizes[0], 6, 12)
    D, mean = net.dictionary((6, 12)), y.mean((1, 2, 3), keepdim=True)
    codes = ista(net, D, y - mean, SIGMA)
    assert 0.05 < (codes != 0).double().mean() < 0.95
    close(net.encode(y, SIGMA), codes)
    close(net(y, SIGMA), D(codes) + mean)


def test_with_an_operator_it_is_ista_on_the_product():
    net, mask = ConvLISTA(1, 20, 4, 2, 4).double(), (randn(8, 10, seed=1) > -0.5).double()
    A, x = 3 * imaging.Inpainting(mask), randn(3, 8, 10)
    mean = ((x * mask).sum((1, 2)) / mask.sum())[:, None, None]
    D = net.dictionary((8, 10))
    codes = ista(net, A @ D, A(x - mean), SIGMA, 9.0)
    close(net.encode(A(x), SIGMA, A), codes)
    close(net(A(x), SIGMA, A), D(codes)[:, 0] + mean)


def test_a_complex_picture_is_two_channels_and_a_unitary_operator_changes_nothing():
    net, x = trained(2), randn(3, 8, 6, dtype=torch.complex128)
    A = sfp.LinearOperator(
        lambda x: torch.fft.fft2(x, norm="ortho"),
        lambda y: torch.fft.ifft2(y, norm="ortho"),
        ((8, 6), (8, 6)),
        dtype=torch.complex128,
        frame_bound=1.0,
    )
    close(net(A(x), SIGMA, A), net(x[:, None], SIGMA)[:, 0])


def test_alpha_gives_the_prox_of_l1_minus_l2_at_each_position():
    net = ConvLISTA(1, 18, 4, 2, 1, learn_alpha=True).double()
    net.alpha.data += 0.7
    net.noise_threshold.data.fill_(0.3)
    v = net.encode(Y, 0.0).movedim(1, -1)
    close(net.encode(Y, 1.0).movedim(1, -1), sfp.L1MinusL2(0.3, 0.7).prox(v))


@either_prox
def test_every_parameter_and_input_gets_the_right_gradient(learn_alpha):
    net, y, sigma = trained(learn_alpha=learn_alpha), Y.clone().requires_grad_(), SIGMA.clone().requires_grad_()
    assert slope_error(lambda: net(y, sigma), [y, sigma, *net.parameters()]) < 1e-5


@either_prox
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_it_is_an_ordinary_module(learn_alpha, tmp_path):
    net = trained(learn_alpha=learn_alpha)
    expected, fresh = net(Y, SIGMA).detach(), ConvLISTA(1, 18, 4, 2, 3, learn_alpha=learn_alpha).double()
    sfp.save(net, tmp_path / "net")
    torch.save(net.state_dict(), file := io.BytesIO())
    fresh.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    traced = torch.jit.trace(net, (Y[:2], SIGMA[:2]), check_trace=False)
    for twin in (fresh, net.freeze(), pickle.loads(pickle.dumps(net)), sfp.load(tmp_path / "net"), traced):
        close(twin(Y, SIGMA), expected)
    close(torch.func.vmap(net)(Y[:, None], SIGMA)[:, 0], expected)
    close(net(Y[1:2], 1.0), expected[1:2])
    close(copy.deepcopy(net).float()(Y.float(), SIGMA), expected, 1e-4)
    assert net(Y[:0], 1.0).shape == (0, 1, 7, 10) and not net.freeze()(Y, 1.0).requires_grad


@traces_whole
def test_it_compiles_whole_and_exports_with_a_free_batch():
    net, y, sigma = trained().float().freeze(), Y.float(), SIGMA.float()
    expected, free = net(y, sigma), {0: torch.export.Dim.DYNAMIC}
    close(torch.compile(net, fullgraph=True, backend="eager")(y, sigma), expected, 1e-4)
    program = torch.onnx.export(net, (y[:2], sigma[:2]), dynamic_shapes=(free, free), verbose=False)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    close(torch.from_numpy(session.run(None, {"y": y.numpy(), "sigma": sigma.numpy()})[0]), expected, 1e-4)


def test_it_trains_in_a_plain_loop_and_leaves_the_random_state_alone():
    state, net = torch.get_rng_state(), ConvLISTA(1, 20, 4, 2, 3)
    assert torch.equal(state, torch.get_rng_state())
    x = randn(8, 1, 4, 4).float().repeat_interleave(4, -1).repeat_interleave(4, -2)
    optimizer, losses = torch.optim.Adam(net.parameters(), 5e-3), []
    for seed in range(40):
        optimizer.zero_grad()
        losses.append((net(x + 0.3 * randn(*x.shape, seed=seed + 1).float(), 0.3) - x).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.7 * losses[0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ConvLISTA(1, 8, 5, 2), "stride must divide"),
        (lambda: trained(3)(Y, 1.0), "has 3 channels, but the pictures have 1"),
        (lambda: trained()(Y[0], 1.0), r"y must be \(batch, channels"),
        (lambda: trained()(Y, SIGMA[:2]), "sigma must be a number or"),
        (lambda: trained()(Y, -1.0), "sigma must be finite and non-negative"),
        (lambda: trained()(Y, 1.0, sfp.Identity(70)), "operator on pictures"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_it_trains_through_the_mri_operator():
    net, A = trained(2), imaging.Fourier(randn(8, 6, seed=1) > 0)
    kspace = A(randn(3, 8, 6, dtype=torch.complex128))
    assert net(kspace, SIGMA, A).shape == (3, 8, 6)
    assert slope_error(lambda: net(kspace, SIGMA, A), list(net.parameters())) < 1e-5
