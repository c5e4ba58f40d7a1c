"""`learn_filters` finds the filters that made its signals."""

import math

import pytest
import torch
from matplotlib.figure import Figure
from torch.nn.functional import conv1d, normalize

import torchsfp as sfp
from tests.helpers import close, randn

TRUE = normalize(randn(2, 1, 8, seed=3), dim=-1)
SIGNALS = sfp.ConvDictionary(TRUE, 128)(randn(20, 2, 128, seed=1) * (randn(20, 2, 128, seed=2) > 2.2))


def test_it_finds_planted_filters_up_to_a_shift_and_a_sign():
    D = sfp.learn_filters(SIGNALS.float(), 4, 12, 0.15, steps=80, progress=False)
    close(D.filters.flatten(1).norm(dim=1), 1, 1e-5)
    assert conv1d(D.filters.double(), TRUE, padding=7).abs().amax((0, 2)).min() > 0.97


@pytest.mark.parametrize(("shape", "dtype"), [((2, 8, 12), torch.float64), ((1, 40), torch.complex128)])
def test_it_repeats_itself_in_any_units_and_leaves_the_random_state_alone(shape, dtype, capsys):
    signals, state = randn(3, *shape, dtype=dtype), torch.get_rng_state()
    first = sfp.learn_filters(signals, 3, 4, 0.5, stride=2, steps=3)
    assert "learning filters" in capsys.readouterr().err and first.output_shape == shape
    with torch.no_grad():
        close(sfp.learn_filters(signals / 1e6, 3, 4, 0.5e-6, stride=2, steps=3, progress=False).filters, first.filters)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("signals", "size", "weight", "message"),
    [
        (SIGNALS[:, 0], 8, 0.1, r"must be \(count, channels"),
        (SIGNALS * math.nan, 8, 0.1, "NaN"),
        (SIGNALS.clone().requires_grad_(), 8, 0.1, "requires a gradient"),
        (SIGNALS, 200, 0.1, "larger than the signal"),
        (SIGNALS, 8, 0.0, "weight must be"),
        (SIGNALS, 8, 1e3, "every code was zero"),
    ],
)
def test_bad_input_is_named(signals, size, weight, message):
    with pytest.raises(ValueError, match=message):
        sfp.learn_filters(signals, 2, size, weight, steps=2, progress=False)


@pytest.mark.parametrize(
    ("shape", "drawn"), [((3, 1, 4, 2), (9, 5)), ((3, 3, 4, 2), (9, 5)), ((3, 2, 3, 4, 2), (9, 9))]
)
def test_the_picture_has_a_tile_for_each_filter(shape, drawn):
    filters = randn(*shape)
    image = sfp.ConvDictionary(filters, shape[2:]).plot(Figure().subplots()).images[0].get_array()
    third = filters[2] if len(shape) == 4 else filters[2, :, 1]
    assert image.shape == (*drawn, 3)
    close(torch.tensor(image[5:, :2, 0].data), (third[0] / third.abs().max() + 1) / 2)


def test_filters_of_signals_are_drawn_as_curves():
    assert len(sfp.ConvDictionary(randn(3, 2, 5), 5).plot(Figure().subplots()).lines) == 6
