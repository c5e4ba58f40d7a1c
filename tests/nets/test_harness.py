"""What every network promises, on a Gaussian, a coherent and a complex A."""

import copy
import io
import pickle
import warnings

import onnxruntime
import pytest
import torch
from torch import nn

import torchsfp as sfp
from tests.helpers import close, randn, traces_whole
from tests.nets.catalogue import MATRICES, NETS, TIGHT, build, measurements, slope_error

every_net = pytest.mark.parametrize("name", NETS)
every_matrix = pytest.mark.parametrize("A", MATRICES.values(), ids=MATRICES)
pytestmark = pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "error::torchsfp.DesignWarning")
FREE_BATCH = ({0: torch.export.Dim.DYNAMIC},)


def single(A):
    return A.to(torch.complex64 if A.is_complex() else torch.float32)


@every_net
@every_matrix
def test_every_parameter_and_input_gets_the_right_gradient(name, A):
    net, b = build(name, A), measurements(A).requires_grad_()
    x0 = (0.1 * randn(3, A.shape[1], dtype=A.dtype)).requires_grad_()
    assert slope_error(lambda: net(b, x0=x0), [b, x0, *net.parameters()]) < 1e-5
    net(b).abs().sum().backward()
    torch.optim.Adam(net.parameters(), foreach=True).step()


@every_net
@every_matrix
def test_a_trainable_matrix_gets_the_right_gradient_and_nothing_goes_stale(name, A):
    matrix, b = nn.Parameter(A.clone()), measurements(A)
    net = build(name, matrix)
    assert slope_error(lambda: net(b), [matrix]) < 1e-5
    matrix.data *= 1.5
    close(net(b), build(name, 1.5 * A)(b), 1e-7)
    close(net.freeze()(b), net(b), 1e-7)


@every_net
def test_a_tight_frame_gets_a_finite_gradient(name):
    matrix = nn.Parameter(TIGHT.clone())
    build(name, matrix)(measurements(TIGHT)).square().sum().backward()
    assert matrix.grad.isfinite().all() and matrix.grad.any()


@every_net
@every_matrix
def test_an_a_for_the_call_or_for_each_sample(name, A):
    net, b = build(name, A), measurements(A)
    close(net(b, A), net(b), 1e-7)
    matrices = torch.stack([A, 1.2 * A, A.flip(0)])
    close(net(b, matrices), torch.stack([net(*pair) for pair in zip(b, matrices, strict=True)]), 1e-7)
    if not hasattr(net.stack.layers[0], "offset"):  # learned matrices belong to the order of the rows
        close(net(b.flip(-1), A.flip(0)), net(b), 1e-7)


@every_net
@every_matrix
def test_frozen_it_is_the_same_map_and_a_snapshot(name, A):
    net, b = build(name, A, 3), measurements(A, 6).unflatten(0, (2, 3))
    frozen, expected = net.freeze(), net(b).detach()
    for parameter in net.parameters():
        parameter.data += 1
    for twin in (frozen, copy.deepcopy(frozen), pickle.loads(pickle.dumps(frozen))):
        close(twin(b), expected, 1e-7)
    close(frozen(b[0, 0]), expected[0, 0], 1e-7)
    assert not frozen(b).requires_grad and frozen(b[0, :0]).shape == (0, A.shape[1])


@every_net
@every_matrix
@pytest.mark.parametrize("form", [lambda net: net, lambda net: net.freeze()], ids=["as it is", "frozen"])
def test_vmap_and_trace(name, A, form):
    net, b = form(build(name, A)), measurements(A, 5)
    close(torch.func.vmap(net)(b), net(b), 1e-7)
    close(torch.jit.trace(net, b[:2])(b), net(b), 1e-7)


@traces_whole
@pytest.mark.parametrize(
    ("name", "matrix"), [(name, kind) for name in NETS for kind in MATRICES if " " not in name or kind == "coherent"]
)
def test_frozen_it_compiles_whole_and_exports_with_a_free_batch(name, matrix):
    A = MATRICES[matrix]
    net, b = build(name, single(A)), single(measurements(A, 5))
    b[4] = 0
    frozen, expected = net.freeze(), net(b).detach()
    torch.compiler.reset()
    close(torch.compile(frozen, fullgraph=True, backend="eager")(b), expected, 1e-3)
    if A.is_complex():
        close(torch.export.export(frozen, (b[:3],), dynamic_shapes=FREE_BATCH).module()(b), expected, 1e-3)
        return
    program = torch.onnx.export(frozen, (b[:3],), dynamic_shapes=FREE_BATCH, input_names=["b"], verbose=False)
    close(program.exported_program.module()(b), expected, 1e-3)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for rows in (1, 5):
        close(torch.from_numpy(session.run(None, {"b": b[:rows].numpy()})[0]), expected[:rows], 1e-3)


@pytest.mark.parametrize("name", ["LISTA", "LearnedVAMP"])
def test_onnx_refuses_complex_data_by_name(name):
    A = single(MATRICES["complex"])
    with pytest.raises(Exception, match="ONNX has no complex numbers"):
        torch.onnx.export(build(name, A).freeze(), (measurements(A),), verbose=False)


@every_net
@every_matrix
def test_training_and_loading_keep_the_parameters(name, A):
    net, other = NETS[name](A, 2), build(name, A)
    before = list(net.modules()), list(net.parameters())
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        net.prepare_for("signal")
        torch.save(other.state_dict(), file := io.BytesIO())
        net.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert all(
        a is b
        for old, new in zip(before, (net.modules(), net.parameters()), strict=True)
        for a, b in zip(old, new, strict=True)
    )
    close(net(measurements(A)), other(measurements(A)))


@pytest.mark.parametrize("name", [name for name in NETS if name not in ("LearnedIHT", "LearnedVAMP")])
@pytest.mark.parametrize(
    "options",
    [
        {"C": sfp.NonNegative()},
        {"C": sfp.Box(-0.2, 0.4)},
        {"C": sfp.Box(0.1, 0.4)},
        {"penalty": sfp.ElasticNet(0.1, 0.1), "C": sfp.NonNegative()},
        {"penalty": sfp.GroupL1(0.1, 2)},
        {"penalty": sfp.L1MinusL2(0.1, 0.5)},
        {"penalty": sfp.OSCAR(0.05, 0.005)},
    ],
    ids=["non-negative", "box", "box without zero", "elastic net", "groups", "L1-L2", "OSCAR"],
)
def test_any_penalty_and_set(name, options, tmp_path):
    for A in (MATRICES["Gaussian"], MATRICES["coherent"]):
        net, b = build(name, A, 3, **options), measurements(A)
        x = net(b, all_layers=True).detach()
        assert x[-1].any() and not torch.allclose(x[-1], build(name, A, 3)(b))
        close(options.get("C", nn.Identity())(x), x)
        close(net.freeze()(b), x[-1], 1e-7)
    sfp.save(net, tmp_path / "net")
    close(sfp.load(tmp_path / "net")(b), x[-1])
