"""`ConvDictionary` against a matrix that is filled in one entry at a time."""

import copy
import itertools
import math

import pytest
import torch

import torchsfp as sfp
from tests.helpers import close, randn
from torchsfp.operators import conv_dictionary, direct_convolution

CASES = {
    "1-D": ((3, 1, 4), (9,), 1),
    "1-D, stride past the filter": ((2, 2, 2), (9,), 3),
    "2-D": ((3, 2, 3, 2), (5, 4), 1),
    "2-D, strides": ((5, 2, 3, 4), (4, 6), (2, 3)),
    "3-D": ((2, 1, 2, 3, 2), (2, 4, 4), 2),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
every_dtype = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def naive(filters, shape, stride=1, boundary="circular"):
    atoms, channels, *size = filters.shape
    stride = stride if isinstance(stride, tuple) else (stride,) * len(shape)
    starts = [
        [i for i in range(0 if boundary == "circular" else 1 - k, n) if i % s == 0]
        for n, k, s in zip(shape, size, stride, strict=True)
    ]
    columns = []
    for atom, *corner in itertools.product(range(atoms), *starts):
        columns.append(signal := filters.new_zeros(channels, *shape))
        for offset in itertools.product(*map(range, size)):
            place = [i + j for i, j in zip(corner, offset, strict=True)]
            if boundary == "circular" or all(0 <= p < n for p, n in zip(place, shape, strict=True)):
                signal[(..., *(p % n for p, n in zip(place, shape, strict=True)))] += filters[(atom, ..., *offset)]
    return torch.stack(columns, -1).flatten(0, -2)


@every_case
@every_dtype
@pytest.mark.parametrize("boundary", ["circular", "valid"])
@pytest.mark.parametrize("block", [1, 1 << 20])
def test_products_and_norm(case, dtype, boundary, block, monkeypatch):
    monkeypatch.setitem(conv_dictionary._BLOCK_BYTES, True, block)
    filters = randn(*case[0], dtype=dtype)
    A, matrix = sfp.ConvDictionary(filters, *case[1:], boundary=boundary), naive(filters, *case[1:], boundary)
    x, y = randn(2, 3, A.shape[1], seed=1, dtype=dtype), randn(2, 3, A.shape[0], seed=2, dtype=dtype)
    close(A.matvec(x), x @ matrix.T)
    close(A.rmatvec(y), y @ matrix.conj())
    assert A.matvec(x[:0]).shape == (0, 3, A.shape[0]) and A.rmatvec(y[:0]).shape == (0, 3, A.shape[1])
    norm = torch.linalg.matrix_norm(matrix, 2)
    assert A.norm_bound() >= norm - 1e-9
    if boundary == "circular":
        close(A.norm_bound(), norm)
        close(A.column_norms(x), matrix.norm(dim=0))


@every_case
@every_dtype
@pytest.mark.parametrize("trains", [False, True])
def test_the_ridge_is_exact(case, dtype, trains):
    filters = randn(*case[0], dtype=dtype)
    matrix, A = naive(filters, *case[1:]), sfp.ConvDictionary(filters.requires_grad_(trains), *case[1:])
    v, b = randn(2, A.shape[1], seed=1, dtype=dtype), randn(2, A.shape[0], seed=2, dtype=dtype)
    for rho in (torch.tensor(0.7).double(), torch.tensor([[0.1], [3.0]]).double()):
        y = A.ridge(v).solve(A, b, v, rho, v)
        close((y @ matrix.T - b) @ matrix.conj() + rho * (y - v), 0)


def test_real_filters_take_complex_signals():
    filters, x = randn(2, 1, 3), randn(2, 8, dtype=torch.complex128)
    close(sfp.ConvDictionary(filters, 8)(x)[0], naive(filters, (8,)).to(x) @ x.flatten())


def test_a_mask_for_each_sample_hides_what_is_missing():
    filters, mask, b = randn(3, 2, 3), randn(4, 1, 8, seed=1) > -0.5, randn(4, 2, 8, seed=2)
    A, x = sfp.ConvDictionary(filters, 8, mask=mask), randn(4, 3, 8, seed=3)
    close(A(x), mask * sfp.ConvDictionary(filters, 8)(x))
    close(A.adjoint(b), sfp.ConvDictionary(filters, 8).adjoint(mask * b))
    close(sfp.Problem(A, b.masked_fill(~mask, math.nan)).Q.b, (mask * b).flatten(1))


@pytest.mark.parametrize("layer", [sfp.FISTA, sfp.ADMM])
@pytest.mark.parametrize(("channels", "stride"), [(1, 1), (2, 2)])
def test_the_filters_get_the_right_gradient(layer, channels, stride):
    b, net = randn(2, channels, 6, seed=1), sfp.Unrolled(layer(), 3)

    def codes(filters):
        return net(sfp.Problem(sfp.ConvDictionary(filters, 6, stride), b, penalty=sfp.L1(0.2)))

    assert torch.autograd.gradcheck(codes, randn(3, channels, 3).requires_grad_(), fast_mode=True)


def test_it_is_an_ordinary_module(tmp_path):
    A = sfp.ConvDictionary(torch.nn.Parameter(randn(3, 1, 3)), 8, 2, boundary="valid", mask=randn(8) > 0)
    x = randn(*A.input_shape)
    sfp.save(A, tmp_path / "A")
    close(sfp.load(tmp_path / "A")(x), A(x))
    close(copy.deepcopy(A).float()(x.float()), A(x), 1e-5)
    sfp.solve(sfp.Problem(A, A(x).detach(), penalty=sfp.L1(0.5)))
    before = A(x).detach()
    next(A.parameters()).data *= 2
    close(A(x), 2 * before)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (((2, 1, 5, 5), (4, 8)), {}, "larger than the signal"),
        (((2, 1, 3, 3), (8, 9), 2), {}, "stride must divide"),
        (((2, 1, 3, 3), (8, 8), 0), {}, "stride must be an integer"),
        (((2, 3, 3), (8, 8)), {}, r"filters must be \(atoms, channels"),
        (((2, 1, 3), 8), {"boundary": "reflect"}, "boundary must be"),
        (((2, 1, 3), 8), {"mask": torch.ones(3, 8)}, "mask must have the shape"),
        (((2, 1, 3), 8), {"mask": torch.full((8,), 0.5)}, "only 0 and 1"),
    ],
)
def test_bad_arguments_are_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        sfp.ConvDictionary(randn(*arguments[0]), *arguments[1:], **options)


def test_the_wrong_number_of_channels_is_named():
    with pytest.raises(ValueError, match="filters with 3 channels"):
        sfp.Problem(sfp.ConvDictionary(randn(2, 3, 3), 8), randn(1, 8))


@every_case
@pytest.mark.parametrize("boundary", ["circular", "valid"])
def test_products_without_ffts(case, boundary, monkeypatch):
    monkeypatch.setattr(conv_dictionary, "KERNEL_COEFFICIENTS", 0)
    monkeypatch.setattr(direct_convolution, "_DENSE_TAPS", math.inf)
    filters = randn(*case[0], dtype=torch.float32)
    A, matrix = sfp.ConvDictionary(filters, *case[1:], boundary=boundary), naive(filters, *case[1:], boundary)
    A.prepare()
    dense, y = randn(2, A.shape[1], seed=1, dtype=torch.float32), randn(2, A.shape[0], seed=2, dtype=torch.float32)
    close(A.matvec(dense), dense @ matrix.T, 1e-5)
    monkeypatch.setattr(direct_convolution, "_SPARSE_TAPS", 1000)
    monkeypatch.setattr(conv_dictionary, "_transform", lambda *_: pytest.fail("it took an FFT"))
    close(A.matvec(sparse := dense * (dense > 1)), sparse @ matrix.T, 1e-5)
    close(A.rmatvec(y), y @ matrix, 1e-5)
