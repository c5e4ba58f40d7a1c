"""`torchsfp check`."""

import platform
import time
from collections.abc import Callable

import torch
from torch import Tensor

from .. import __version__, imaging, nets
from ..layers import ADMM, FISTA
from ..penalties import L1, GroupL1, L1MinusL2
from ..problem import Problem
from ..sets import Box, L2Ball, Simplex
from ..solving import solve
from ..training.signals import SparseSignals, gaussian_matrix
from .inputs import as_device
from .report import DONE, NOT_MET, print_table, say

Work = Callable[[torch.device], Tensor]
_AGREED = 0.01  # the relative difference that two right answers in float32 stay below


def check(*, device: str = "auto", only: str = "") -> int:
    """Run a short set of solves, networks and reconstructions on a device, and compare them with the CPU.

    Args:
        device: such as cuda or mps. By default the accelerator, if there is one.
        only: run just the rows whose names contain this.
    """
    there, here = as_device(device), torch.device("cpu")
    if not (chosen := {name: work for name, work in _WORK.items() if only.lower() in name.lower()}):
        raise ValueError(f"--only {only!r} is part of none of {', '.join(_WORK)}")
    hardware = torch.cuda.get_device_name(there) if there.type == "cuda" else platform.machine()
    say(f"torchsfp {__version__}, torch {torch.__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(f"{there} ({hardware}) beside the CPU with {torch.get_num_threads()} threads, each timed after a warm-up")
    rows = []
    for name, work in chosen.items():
        try:
            (found, seconds), (expected, cpu_seconds) = _timed(work, there), _timed(work, here)
        except Exception as error:  # a report should have every row
            rows.append((name, "", "", "", f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"))
            continue
        difference = float((found - expected).norm() / expected.norm())
        verdict = "ok" if difference <= _AGREED else "DIFFERS"
        rows.append((name, f"{1e3 * seconds:,.0f}", f"{1e3 * cpu_seconds:,.0f}", f"{difference:.0e}", verdict))
    print_table(["work", f"{there.type}, ms", "CPU, ms", "difference", "result"], rows)
    return DONE if all(row[-1] == "ok" for row in rows) else NOT_MET


def _timed(work: Work, device: torch.device) -> tuple[Tensor, float]:
    work(device).cpu()
    start = time.perf_counter()
    return work(device).detach().cpu(), time.perf_counter() - start  # the copy waits for the device


def _data(device: torch.device) -> tuple[Tensor, Tensor]:
    A = gaussian_matrix(64, 128)
    return A.to(device), SparseSignals(A, snr_db=30).sample(32, 0)[0].to(device)


def _solving(state: Callable[[Tensor, Tensor], Problem], layer: Callable | None = None) -> Work:
    def work(device: torch.device) -> Tensor:
        solution = solve(state(*_data(device)), None if layer is None else layer())
        if not solution.converged.all():
            raise RuntimeError(f"on {device.type}, {solution.summary()}")
        return solution.x

    return work


def _gradient(device: torch.device) -> Tensor:
    A, b = _data(device)
    solve(Problem(A.requires_grad_(), b, penalty=L1(0.2)), tol=1e-5).x.square().sum().backward()
    assert A.grad is not None
    return A.grad


def _training(kind: type) -> Work:
    def work(device: torch.device) -> Tensor:
        A, b = _data(device)
        net = kind(A, 4)
        return torch.cat([part.flatten() for part in torch.autograd.grad(net(b).square().sum(), [*net.parameters()])])

    return work


def _scanning(build: Callable[[], imaging.Fourier | imaging.Radon]) -> Work:
    def work(device: torch.device) -> Tensor:
        places = torch.linspace(-1, 1, 32)
        radii = places.hypot(places[:, None])
        picture, A = ((radii < 0.8) + 0.5 * (radii < 0.3)).to(device), build().to(device)
        return imaging.reconstruct(A, A(picture))

    return work


_WORK: dict[str, Work] = {
    "lasso": _solving(lambda A, b: Problem(A, b, penalty=L1(0.05))),
    "lasso by FISTA": _solving(lambda A, b: Problem(A, b, penalty=L1(0.05)), FISTA),
    "lasso by ADMM": _solving(lambda A, b: Problem(A, b, penalty=L1(0.05)), ADMM),
    "complex lasso": _solving(lambda A, b: Problem(torch.complex(A, A.flip(0)), b, penalty=L1(0.2))),
    "L1-L2 in a box": _solving(lambda A, b: Problem(A, b, Box(-9.0, 9.0), penalty=L1MinusL2(0.05, 0.5))),
    "groups": _solving(lambda A, b: Problem(A, b, penalty=GroupL1(0.2, 4))),
    "simplex": _solving(lambda A, b: Problem(A, b, Simplex(2.0))),
    "pursuit": _solving(lambda A, b: Problem(A, L2Ball(b, 0.3), penalty=L1(), constrained=True)),
    "gradient of solve": _gradient,
    "training LISTA": _training(nets.LISTA),
    "training LearnedADMM": _training(nets.LearnedADMM),
    "MRI": _scanning(lambda: imaging.Fourier(imaging.line_mask((32, 32), 2))),
    "CT": _scanning(lambda: imaging.Radon((32, 32), 24)),
}
