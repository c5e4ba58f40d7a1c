"""Everything that is exported gives on a device what it gives on the CPU."""

import copy
import warnings

import numpy as np
import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from experiments.search.combinations import check
from tests.catalogue import LAYERS, PENALTIES, SETS, N
from tests.helpers import close, instance, randn
from tests.imaging.subjects import coils, to_kspace
from tests.radiotherapy.test_planning import GOALS, slab
from torchsfp import imaging
from torchsfp import radiotherapy as rt
from torchsfp.cli import main
from torchsfp.imaging.sinograms import without_stripes
from torchsfp.tensors import widest

SINGLE = torch.float32
NETS = [name for name in sfp.nets.__all__ if name not in ("Recoverer", "ConvLISTA")]


def data(**sizes):
    return instance(dtype=SINGLE, **{"m": 16, **sizes})[:2]


def same(there, here, device, tol=1e-4):
    assert there.device == device
    close(there.detach().cpu(), here.detach(), tol)


@pytest.mark.parametrize("example", LAYERS.values(), ids=LAYERS)
@pytest.mark.parametrize("dtype", [SINGLE, torch.complex64], ids=str)
def test_layers(example, dtype, device):
    A, b = example.data(dtype, m=16)
    there, here = (
        sfp.solve(example.problem(A.to(place), b.to(place)), example.layer(), tol=0, max_iter=8)
        for place in (device, "cpu")
    )
    same(there.x, here.x, device, 2e-3)
    same(there.objective, here.objective, device, 2e-3)


@pytest.mark.parametrize("name", SETS)
def test_sets_whose_data_stay_on_the_host(name, device):
    S, x = SETS[name](SINGLE), randn(3, N, dtype=SINGLE)
    moved = copy.deepcopy(S).to(device)
    for either in (moved,) if name == "Preimage" else (moved, S):
        same(either.project(x.to(device)), S.project(x), device, 1e-3)


@pytest.mark.parametrize("name", PENALTIES)
def test_penalties(name, device):
    g, x = PENALTIES[name](), 2 * randn(3, N, dtype=SINGLE)
    for either in (g, copy.deepcopy(g).to(device)):
        same(either.prox(x.to(device), 0.7), g.prox(x, 0.7), device)
        same(either(x.to(device)), g(x), device)


def test_constructors_take_lists_beside_device_tensors(device):
    x, v = randn(3, dtype=SINGLE), torch.tensor([1.0, 2.0, 3.0])
    for build in (
        lambda v: sfp.Box([-1.0, 0.0, 0.5], v),
        lambda v: sfp.HalfSpace(v, [0.0, -1.0]),
        lambda v: sfp.Affine(v[None], [1.0]),
        lambda v: sfp.L2Ball(v, [0.5, 1.0]),
        lambda v: sfp.MonotoneLinear(v.diag(), [1.0, 0.0, 2.0]),
        lambda v: sfp.L1(v[0], entry_weights=[0.0, 0.1, 1.0]),
    ):
        same(build(v.to(device)).resolvent(x.to(device), 0.5), build(v).resolvent(x, 0.5), device)


@pytest.mark.parametrize("seed", range(7, 19))
def test_default_solves_against_cvxpy(seed, device):
    check(seed, device=device, max_iter=100)


PROBLEMS = {
    "lasso": lambda A, b: sfp.Problem(A, b, penalty=sfp.L1(0.05)),
    "intercept": lambda A, b: sfp.Problem(A, b, penalty=sfp.L1(0.05, entry_weights=[0, np.inf] + [1] * 18)),
    "elastic box": lambda A, b: sfp.Problem(A, b, sfp.Box(-0.5, 1.0), penalty=sfp.ElasticNet(0.05, 0.1)),
    "simplex": lambda A, b: sfp.Problem(A, b, sfp.Simplex(2.0)),
    "groups": lambda A, b: sfp.Problem(A, b, penalty=sfp.GroupL1(0.1, np.arange(20) % 7)),
    "difference": lambda A, b: sfp.Problem(A, b, penalty=sfp.L1MinusL2(0.05)),
    "one A a sample": lambda A, b: sfp.Problem(torch.stack([A, 2 * A, -A]), b, penalty=sfp.L1(0.05)),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_newton_is_chosen_and_its_gradients_match(name, device):
    results = []
    for place in (device, "cpu"):
        A, b = (part.to(place).requires_grad_() for part in data())
        solution = sfp.solve(PROBLEMS[name](A, b))
        solution.x.square().sum().backward()
        results.append((solution.x, A.grad, b.grad))
        assert place == "cpu" or solution.method.startswith("Newton")
    for there, here in zip(*results, strict=True):
        same(there, here, device, 5e-3)


@pytest.mark.parametrize("options", [{}, {"C": sfp.Sparse(3)}, {"C": sfp.L1Ball(0.0, 1.0)}], ids=["none", "k", "ball"])
def test_other_default_methods(options, device):
    A, b = data()
    there = sfp.solve(sfp.Problem(A.to(device), b.to(device), **options))
    same(there.x, sfp.solve(sfp.Problem(A, b, **options)).x, device, 5e-3)


def mixed_rows(A, b):
    units = torch.logspace(-3, 3, len(A)).to(A.device)
    return sfp.Problem(units[:, None] * A, sfp.Box(units * (b - 0.1), units * (b + 0.1)), sfp.Box(-9.0, 9.0))


def pursuit(A, b, penalty):
    return sfp.Problem(A, sfp.L2Ball(b, 0.3), penalty=penalty, constrained=True)


SPECIAL = {
    "trend": lambda A, b: sfp.Problem(sfp.Identity(16), b, penalty=sfp.TrendFilter(0.2, 1)),
    "rows in mixed units": mixed_rows,
    "infeasible": lambda A, b: mixed_rows(A[:, :3], b),
    "pursuit": lambda A, b: pursuit(A, b, sfp.L1()),
    "pursuit on an operator": lambda A, b: pursuit(
        imaging.Inpainting(torch.arange(1024).reshape(32, 32).to(b.device) % 3 > 0) @ imaging.DCT((32, 32)).H,
        b.repeat(1, 64)[:1, :682],
        sfp.L1(),
    ),
    "one support": lambda A, b: sfp.Problem(sfp.Repeated(A, 3), b.T, penalty=sfp.GroupL1(0.1, 3)),
}


@pytest.mark.filterwarnings("ignore:.*infeasible")
@pytest.mark.parametrize("name", SPECIAL)
def test_the_specialised_methods(name, device):
    there, here = (sfp.solve(SPECIAL[name](*(part.to(place) for part in data()))) for place in (device, "cpu"))
    assert there.status.tolist() == here.status.tolist() and here.converged.all() == (name != "infeasible")
    assert there.x.device == device
    if name != "rows in mixed units":  # whose objective is zero, to its tol
        same(there.objective, here.objective, device, 1e-3)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_sparse_matrix_with_gradients_and_under_autocast(layout, device):
    A, b = data()
    A = scipy.sparse.coo_array((A * (A.abs() > 0.2)).numpy()).asformat(layout)
    operator, x = sfp.as_operator(A).to(device), randn(3, 20, dtype=SINGLE)
    with torch.autocast(device.type, dtype=torch.float16):
        same(operator(x.to(device)), x @ torch.from_numpy(A.toarray()).T, device)
    gradients = []
    for measured in (b.to(device).requires_grad_(), b.clone().requires_grad_()):
        sfp.solve(sfp.Problem(A, measured, penalty=sfp.L1(0.1)), tol=1e-5).x.square().sum().backward()
        gradients.append(measured.grad)
    same(*gradients, device, 1e-2)


def test_path_gamma_max_and_multiple_sets(device):
    results = []
    for place in (device, "cpu"):
        A, b = (part.to(place) for part in data())
        lasso, rows = PROBLEMS["lasso"](A, b), [(slice(8), b[:, :8]), ([9, 10], sfp.Box(upper=-0.5), 2.0)]
        sets = sfp.multiple_sets(A, rows, penalty=sfp.L1(0.1))
        results.append((sfp.gamma_max(lasso), sfp.path(lasso, count=4).x, sfp.solve(sets).objective))
        assert "chosen" in sfp.explain(lasso)
    for there, here in zip(*results, strict=True):
        same(there, here, device, 5e-3)


def test_functions_that_live_on_the_device(device):
    A, b = (part.to(device) for part in data())
    operator = sfp.LinearOperator(lambda x: x @ A.T, shape=A.shape)
    assert sfp.adjoint_error(operator) < 1e-5
    assert sfp.SparseSignals(operator).sample(2, 0)[0].device == device
    same(sfp.nets.LearnedADMM(operator, 3)(b), sfp.nets.LearnedADMM(A.cpu(), 3)(b.cpu()), device, 0.1)


@pytest.mark.parametrize("name", NETS)
def test_nets_run_train_and_save(name, device, tmp_path):
    A, b = data()
    here = getattr(sfp.nets, name)(A, 2)
    there = copy.deepcopy(here).to(device)
    same(there(b.to(device)), here(b), device, 1e-3)
    if name in ("LearnedFBS", "LISTA"):
        losses = [sfp.fit(net, sfp.SparseSignals(A), steps=2, batch_size=4, progress=False) for net in (there, here)]
        np.testing.assert_allclose(*losses, atol=0.05)
    sfp.save(there, tmp_path / "net.safetensors")
    same(there(b.to(device)), sfp.load(tmp_path / "net.safetensors")(b), device, 1e-3)


@pytest.mark.parametrize("name", NETS)
def test_nets_freeze_and_train_their_matrix_and_take_one_for_each_sample(name, device):
    results = []
    for place in (device, "cpu"):
        A, b = (part.to(place) for part in data())
        net = getattr(sfp.nets, name)(A := torch.nn.Parameter(A), 2)
        net(b).square().sum().backward()
        results.append((A.grad, net.freeze()(b), net(b, torch.stack([A, 2 * A, -A]).detach())))
    for there, here in zip(*results, strict=True):
        same(there, here, device, 5e-3)


@pytest.mark.parametrize("name", NETS)
def test_a_net_stored_in_half_precision_computes_in_single(name, device):
    A, b = data()
    net = getattr(sfp.nets, name)(A, 2)
    same(copy.deepcopy(net).to(device).half()(b.to(device).half()), net(b), device, 0.05)


OPERATORS = {
    "blocks": lambda: imaging.BlockSensing((8, 8), 0.5, block=4),
    "MRI": lambda: imaging.Fourier(imaging.line_mask((8, 8), 2)),
    "inpainting": lambda: imaging.Inpainting(imaging.line_mask((8, 8), 2)),
    "CT": lambda: imaging.Radon((8, 8), 4),
    "fan": lambda: imaging.Radon((8, 8), 4, fan=(20, 5)),
    "spiral": lambda: imaging.NUFFT(torch.linspace(-0.5, 0.5, 80).reshape(2, -1).T.sin(), (8, 8)),
    "blur": lambda: imaging.Convolution([[0.5, 0.25], [0.125, 0.125]], (8, 8)),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("by_default", [False, True], ids=["moved", "default device"])
def test_imaging(name, by_default, device):
    def run(place, x):
        A = OPERATORS[name]() if by_default else OPERATORS[name]().to(place)
        net = imaging.ImagingNet(A, 2) if by_default else imaging.ImagingNet(A, 2).to(place)
        penalties = [
            imaging.Transformed(sfp.L1(0.01), W) for W in (imaging.DCT((8, 8)), imaging.Wavelet((8, 8), "haar"))
        ]
        problems = [sfp.Problem(A, A(x), penalty=g) for g in (*penalties, imaging.TotalVariation(0.01, (8, 8)))]
        return [net(A(x)), *(sfp.solve(problem, tol=0, max_iter=5).x for problem in problems)]

    x = randn(2, 8, 8, dtype=SINGLE)
    expected, x = run("cpu", x), x.to(device)
    with torch.device(device if by_default else "cpu"):
        for there, here in zip(run(device, x), expected, strict=True):
            same(there, here, device, 2e-3)


@pytest.mark.parametrize("name", ["blocks", "MRI", "CT", "blur"])
def test_the_prior(name, device):
    A, x = OPERATORS[name]().float(), randn(8, 8, dtype=SINGLE).cumsum(0).abs()
    expected, b = imaging.PriorNet(A, 2)(A(x)), A(x).to(device)
    same(imaging.PriorNet(A.to(device), 2)(b), expected, device, 1e-2)
    assert name != "CT" or imaging.reconstruct(A, b).device == A.filtered_back_projection(b).device == device


def test_coil_maps_and_sinograms(device):
    kspace, counts = to_kspace(coils((16, 16), 3)), 5 + randn(6, 20, dtype=SINGLE)
    same(imaging.coil_maps(kspace.to(device), 2)[0].abs(), imaging.coil_maps(kspace, 2)[0].abs(), device, 1e-2)
    there, here = (without_stripes(imaging.line_integrals(counts.to(place), 9.0)) for place in (device, "cpu"))
    same(there, here, device)


def test_newton_on_multipliers(device):
    A, b = data(n=8)
    A, penalty = A.cumsum(1) * torch.logspace(0, 1, 8), sfp.OSCAR(0.01, 0.01)
    there = sfp.solve(sfp.Problem(A.to(device), b.to(device), penalty=penalty), tol=1e-2)
    assert "multipliers" in there.method
    same(there.objective, sfp.solve(sfp.Problem(A, b, penalty=penalty)).objective, device, 1e-2)


def test_the_safeguard_never_waits(counted):
    A, b = data()
    for aim in ("objective", "signal"):
        net, measured = sfp.nets.LearnedFBS(A, 2, aim=aim).to(counted.DEVICE), b.to(counted.DEVICE)
        with counted.counting() as counts:
            net(measured)
        assert not counts.waits


def test_the_default_device_serves_its_own_tensors_and_the_host_s(device):
    A, b = data()
    problems = [PROBLEMS[name](A, b) for name in ("lasso", "groups", "simplex")]
    expected = [sfp.solve(problem).x for problem in problems]
    with torch.device(device):
        for problem, x in zip(problems, expected, strict=True):
            close(sfp.solve(problem).x, x)
        there = A.to(device)
        measured, truth = sfp.SparseSignals(there, density=0.1, snr_db=40).sample(4, 0)
        assert sfp.solve(sfp.Problem(there, measured, penalty=sfp.L1MinusL2(0.01))).x.device == truth.device == device
        assert sfp.adjoint_error(there) < 1e-5
        net = sfp.nets.LearnedFBS(there, 2)
        sfp.fit(net, measured, steps=2, batch_size=2, progress=False)
        assert net(measured).device == device


@pytest.mark.parametrize("method", [None, sfp.FISTA()], ids=["automatic", "FISTA"])
def test_autocast_and_tf32_change_nothing_and_are_left_as_they_were(method, device):
    A, b = (part.to(device) for part in data(m=32, n=64))
    problem = sfp.Problem(A, 1000 * b, penalty=sfp.L1(30.0))
    expected = sfp.solve(problem, method).x.cpu()
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(device.type, dtype=torch.float16):
            solution = sfp.solve(problem, method)
            assert torch.is_autocast_enabled(device.type)
        assert torch.get_float32_matmul_precision() == "high" and torch.backends.cuda.matmul.allow_tf32
    finally:
        torch.set_float32_matmul_precision("highest")
    same(solution.x, expected, device, 1e-6)


@pytest.mark.parametrize("method", [None, sfp.FISTA()], ids=["automatic", "FISTA"])
def test_single_precision_is_certified_at_a_small_weight(method, device):
    A, b = data(m=60, n=40, k=10)
    A = torch.nn.functional.normalize(A + 0.7 * A.roll(1, 1) + 0.3 * A[:, :1], dim=0)
    weight = sfp.gamma_max(sfp.Problem(A, b)) / 1000
    solution = sfp.solve(sfp.Problem(A.to(device), b.to(device), penalty=sfp.L1(weight)), method)
    exact = sfp.Problem(A.double(), b.double(), penalty=sfp.L1(weight))
    assert (exact.objective(solution.x.cpu().double()) / sfp.solve(exact, tol=1e-10).objective < 1 + 1e-4).all()


def test_radiotherapy(device):
    case, doses = slab(), torch.tensor([[50, 56, 12, 45.0]])
    plan = rt.optimize(case, GOALS, device=device, max_iter=160)
    assert plan.met and (plan.dose - rt.optimize(case, GOALS, max_iter=160).dose).abs().mean() < 0.5
    planner, wanted = rt.Planner(case, GOALS, 2), plan.dose.float()
    expected = planner.objective(doses, planner(doses))
    planner.to(device)
    same(planner.objective(doses.to(device), planner(doses.to(device))), expected, device, 1e-3)
    for factorise in (True, False):
        deliver = rt.Deliverable(case, 2, factorise=factorise)
        loss = rt.goal_loss(deliver(wanted)[1], case, GOALS)
        same(rt.goal_loss(deliver.to(device)(wanted.to(device))[1], case, GOALS), loss, device, 1e-2)


def test_commands_use_the_device_and_say_so(device, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("torchsfp.cli.inputs.accelerator", lambda: device)
    A, b = data()
    for name, array in {"A": A, "b": b, "double": A.double()}.items():
        np.save(f"{name}.npy", array.numpy())
    for command in (
        "solve A.npy b.npy -o x.npy --weight 0.05",
        "train --matrix A.npy --depth 2 --steps 2 -o net.safetensors",
        "solve b.npy --model net.safetensors -o y.npy",
        "evaluate net.safetensors --count 4",
    ):
        assert main(command.split()) == 0
        assert f"on {device.type}" in capsys.readouterr().out
    close(torch.from_numpy(np.load("x.npy")), sfp.solve(PROBLEMS["lasso"](A, b)).x, 1e-3)
    assert main(["solve", "double.npy", "b.npy"]) == 0
    has_double = widest(b.to(device)) == torch.float64
    assert f"on {device.type if has_double else 'cpu'}" in capsys.readouterr().out
    if has_double:  # the demo is slow to simulate, and the device without float64 is the harder test of it
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sfp.ConvergenceWarning)
        assert main(["demo", "--steps", "2", "--ratio", "0.1"]) == 0
