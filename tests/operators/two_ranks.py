"""Run as `two_ranks.py RANK FOLDER`. Each rank compares `RowSharded` with one process, and saves what it saw."""

import os
import sys
import warnings

import pytest
import scipy.sparse
import torch

import torchsfp as sfp
from tests.helpers import close, instance


def problems(A, b):
    return [
        sfp.Problem(A, b, penalty=sfp.L1(0.05)),
        sfp.Problem(A, b, penalty=sfp.L1MinusL2(0.05)),
        sfp.Problem(A, sfp.L2Ball(b, 0.1), penalty=sfp.L1(), constrained=True),
        sfp.Problem(A, b, sfp.Sparse(3)),
    ]


def compare(rank):
    mine, seen = (slice(5), slice(5, None))[rank], []
    A, b, _ = instance(16, 24, 2, dtype=torch.complex128)
    for sharded, whole in zip(problems(sfp.RowSharded(A[mine]), b), problems(A, b), strict=True):
        solution = sfp.solve(sharded)
        assert solution.converged.all(), solution
        close(solution.x, sfp.solve(whole).x, 1e-3)
        seen += [solution.x, solution.iterations]

    A, b, _ = instance(16, 24, 2)
    functions = sfp.LinearOperator(lambda x: x @ A[mine].T, shape=A[mine].shape, dtype=A.dtype)
    mixed = sfp.RowSharded(functions if rank else scipy.sparse.csr_array(A[mine].numpy()))
    solution = sfp.solve(sfp.Problem(mixed, sfp.Box(b - 0.1, b + 0.1)))
    assert solution.converged.all() and (solution.x @ A.T - b).abs().max() < 0.1001

    stack = sfp.Unrolled(sfp.FISTA(step=0.1), 4)
    for run in (lambda problem: sfp.solve(problem, sfp.FISTA(), tol=1e-9).x, stack):
        gradients = []
        for rows, operator in ((A[mine], sfp.RowSharded), (A, sfp.as_operator)):
            inputs = [part.clone().requires_grad_() for part in (rows, b, b.new_tensor(0.05))]
            x = run(sfp.Problem(operator(inputs[0]), inputs[1], penalty=sfp.L1(inputs[2])))
            gradients.append(torch.autograd.grad(x.square().sum(), inputs))
        for own, whole in zip(gradients[0], (gradients[1][0][mine], *gradients[1][1:]), strict=True):
            close(own, whole, 1e-5)

    with pytest.raises(ValueError, match=r"disagree on the shape of x: rank 0 has \(24,\), and rank 1 has \(23,\)"):
        sfp.RowSharded(A[mine, rank:])
    with pytest.raises(ValueError, match="disagree on the batch shape of b"):
        sfp.Problem(mixed, b[rank:])
    with pytest.raises(ValueError, match="on rank 1, its rows must be finite"):
        sfp.RowSharded(A[mine] / (1 - rank))
    with pytest.raises(ValueError, match="on rank 1"):
        sfp.RowSharded(A[: 1 - rank])
    for name, problem, options in (
        ("b or Q", sfp.Problem(mixed, b + rank), {}),
        ("the penalty", sfp.Problem(mixed, b, penalty=sfp.L1(0.1 + rank)), {}),
        ("tol", sfp.Problem(mixed, b), {"tol": 0.01 * (1 + rank)}),
    ):
        with pytest.raises(ValueError, match=f"disagree on {name}"):
            sfp.solve(problem, **options)
    with pytest.raises(ValueError, match="disagree on b or Q"):
        stack(sfp.Problem(mixed, b + rank))
    return seen, sfp.Problem(mixed, b, penalty=sfp.L1(0.01))


if __name__ == "__main__":
    warnings.simplefilter("error", sfp.ConvergenceWarning)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    rank, folder = int(sys.argv[1]), sys.argv[2]
    torch.distributed.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    seen, problem = compare(rank)
    torch.save(seen, f"{folder}/{rank}.pt")
    with pytest.raises(RuntimeError, match="lost another rank"):
        sfp.solve(problem, callback=lambda count, _: os._exit(0) if rank and count == 3 else None)
    os._exit(0)  # gloo's threads can abort an interpreter that shuts down with a broken group
