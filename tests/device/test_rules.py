"""The simulated device is as strict as torch's tables, and what a device leaves, the CPU finishes."""

import pytest
import torch

import torchsfp as sfp
from tests.device import tables
from tests.helpers import close, instance, randn
from torchsfp import portable
from torchsfp.cli import main


def test_the_tables_are_read():
    assert [tables.exists(name, "MPS") for name in ("take", "logspace", "add.Tensor", "mm")] == [
        False,
        False,
        True,
        True,
    ]
    assert tables.exists("_linalg_eigh", "CUDA")
    x = torch.ones(3)
    refused = [("cumsum", (x, 0)), ("median", (x, 0)), ("_adaptive_avg_pool2d_backward", (x, x)), ("histc", (x,))]
    allowed = [("cumsum", (x.long(), 0)), ("median", (x,)), ("_adaptive_avg_pool2d", (x,)), ("index_add", (x,))]
    assert [tables.refuses_deterministic_mode(*call) for call in refused + allowed] == [True] * 4 + [False] * 4


@pytest.mark.parametrize("size", [1, 2, 7, 8])
def test_the_portable_forms_are_torchs(size, device):
    x = randn(3, size, dtype=torch.float32)
    close(portable.cumsum(x.to(device)).cpu(), x.cumsum(-1), 1e-5)
    close(portable.median(x.to(device)).cpu(), x.median(-1).values)
    close(portable.eigvalsh((x @ x.T).to(device)).cpu(), torch.linalg.eigvalsh(x @ x.T), 1e-5)


def test_the_cpu_finishes_what_a_device_leaves(device):
    A, b, _ = instance(12, 60, 2, dtype=torch.float32)
    A = A.cumsum(1)
    there, here = (
        sfp.solve(sfp.Problem(A.to(place), b.to(place), penalty=sfp.L1(), constrained=True), max_iter=200)
        for place in (device, "cpu")
    )
    assert there.converged.all() and there.method.endswith("on the CPU") and there.x.device == device
    close(there.x.cpu(), here.x, 1e-4)


def test_a_small_operator_is_handed_over_as_its_matrix(device):
    A, b, _ = instance(12, 60, 2, dtype=torch.float32)
    there = A.cumsum(1).to(device)
    functions = sfp.LinearOperator(lambda x: x @ there.T, lambda y: y @ there, there.shape, dtype=there.dtype)
    solution = sfp.solve(sfp.Problem(functions, b.to(device), penalty=sfp.L1(), constrained=True), max_iter=50)
    assert solution.converged.all() and solution.method.endswith("on the CPU")


def test_the_check_command(device, capsys):
    assert main(["check", "--device", str(device), "--only", "training"]) == 0
    assert capsys.readouterr().out.count("| ok") == 2


def test_the_check_command_reports_a_fault_and_goes_on(device, capsys, monkeypatch):
    work = {
        "wrong": lambda place: torch.full((2,), 1.0 + (place.type == "cpu"), device=place),
        "broken": lambda _: 1 / 0,
    }
    monkeypatch.setattr("torchsfp.cli.check._WORK", work)
    assert main(["check", "--device", str(device)]) == 3
    report = capsys.readouterr().out
    assert "DIFFERS" in report and "ZeroDivisionError" in report
