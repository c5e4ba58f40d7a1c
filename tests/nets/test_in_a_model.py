"""Networks as parts of someone else's model and training loop."""

import pytest
import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.nn.functional import cross_entropy, normalize
from torch.nn.utils import parametrize
from torch.utils.data import TensorDataset

import torchsfp as sfp
from tests.helpers import close, instance, randn
from tests.nets.catalogue import MATRICES, NETS, build, measurements, slope_error
from torchsfp import imaging, nets


def test_lista_and_a_linear_head_classify_digits():
    torch.manual_seed(0)
    pictures, labels = (torch.tensor(part) for part in load_digits(return_X_y=True))
    pictures = normalize(pictures.float())
    model = nn.Sequential(nets.LISTA(pictures[:128].T, 4), nn.Linear(128, 10))
    sfp.fit(model, TensorDataset(pictures[:1300], labels[:1300]), loss=cross_entropy, steps=200, progress=False)
    assert (model(pictures[1300:]).argmax(-1) == labels[1300:]).float().mean() >= 0.86


def blurred_spikes(count, seed, n=48):
    generator = torch.Generator().manual_seed(seed)
    widths = 1 + torch.rand(count, 1, 1, generator=generator)
    A = normalize(torch.exp(-((torch.arange(n)[:, None] - torch.arange(n)) ** 2) / (2 * widths**2)), dim=-2)
    x = (0.5 + torch.rand(count, n, generator=generator)) * (torch.rand(count, n, generator=generator) < 0.08)
    return (A @ x[..., None])[..., 0] + 0.003 * torch.randn(count, n, generator=generator), A, x


def test_with_a_blur_for_each_sample_ten_layers_end_far_past_ten_of_fista():
    training, (b, A, x) = blurred_spikes(300, 0), blurred_spikes(100, 1)
    net = nets.LearnedFBS(training[1][0], 10, C=sfp.NonNegative())
    sfp.fit(net, TensorDataset(*training), steps=30, batch_size=16, progress=False)
    problems = (sfp.Problem(A, b, sfp.NonNegative(), penalty=sfp.L1(weight)) for weight in (0.01, 0.03, 0.1, 0.3))
    fista = min(sfp.nmse_db(sfp.Unrolled(sfp.FISTA(), 10)(problem), x) for problem in problems)
    assert net(b, A).min() >= 0 and sfp.nmse_db(net(b, A), x) < fista - 6


@pytest.mark.parametrize("kind", [nets.LISTA, nets.ALISTA, nets.LearnedADMM])
def test_training_does_as_well_at_any_amplitude(kind):
    A, errors = instance(20, 40)[0].float(), []
    for amplitude in (1e-3, 1, 1e3):
        signals, net = sfp.SparseSignals(A, amplitude=amplitude), kind(A, 4)
        validations = sfp.fit(net, signals, steps=10, progress=False)
        errors.append(min(loss for _, loss in validations))
        assert errors[-1] < validations[0][1] - 0.5
    assert max(errors) - min(errors) < 0.5


class UnitColumns(nn.Module):
    def forward(self, matrix):
        return normalize(matrix, dim=0)


@pytest.mark.parametrize("name", NETS)
def test_a_parametrized_matrix_gets_the_right_gradient(name):
    A = sfp.as_operator(nn.Parameter(2 * MATRICES["Gaussian"]))
    parametrize.register_parametrization(A, "matrix", UnitColumns())
    net, b = build(name, A), measurements(MATRICES["Gaussian"])
    close(net(b), build(name, MATRICES["Gaussian"])(b), 1e-7)
    assert slope_error(lambda: net(b), list(A.parameters())) < 1e-5


@pytest.mark.parametrize("name", NETS)
def test_a_trainable_convolution_gets_the_right_gradient_and_does_not_go_stale(name):
    kernel, b = nn.Parameter(randn(3, 3).abs() / 5), randn(2, 4, 5)
    net = build(name, imaging.Convolution(kernel, (4, 5))).double()
    assert slope_error(lambda: net(b), [kernel]) < 1e-4
    kernel.data *= 2
    close(net(b), build(name, imaging.Convolution(kernel.detach(), (4, 5))).double()(b), 1e-4)


def test_the_safeguard_says_when_it_cuts_the_gradient_off():
    net = build("guarded ALISTA", MATRICES["Gaussian"])
    net.stack.layers[-1].corrections["step"].data += 8
    with pytest.warns(UserWarning, match="gets no gradient"):
        net(measurements(MATRICES["Gaussian"]).requires_grad_()).sum().backward()


def test_a_shared_dictionary_never_parts_from_the_network_in_silence():
    linear, b = nn.Linear(8, 14), measurements(MATRICES["Gaussian"])
    model = nn.ModuleList([linear, nets.ALISTA(linear.weight.T, 2, weight=0.01)])
    model[1](b.float()).sum().backward()
    assert linear.weight.grad.any()
    with pytest.raises(RuntimeError, match="has parted them"):
        model.double()[1](b)
    with pytest.warns(UserWarning, match="keeps it as it is now"):
        assert not nets.ALISTA(normalize(linear.weight.T, dim=0), 2).trains_A
    fixed = nn.Parameter(MATRICES["Gaussian"].clone(), requires_grad=False)
    net = nets.ALISTA(fixed, 2)
    fixed.requires_grad_()
    with pytest.raises(RuntimeError, match="A was fixed"):
        net(b)


def test_a_weight_that_the_layers_do_not_use_is_reported():
    with pytest.warns(sfp.DesignWarning, match="sets its own thresholds"):
        nets.LearnedFBS(MATRICES["Gaussian"], 2, weight=0.3)(measurements(MATRICES["Gaussian"])).sum().backward()
