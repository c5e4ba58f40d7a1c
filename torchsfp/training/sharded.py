"""One large batch, solved across processes."""

from typing import Any

import torch
from lightning_fabric import Fabric

from ..layers import Layer
from ..problem import Problem
from ..solving import Solution, solve
from ..tensors import ArrayLike
from .cluster import with_cluster
from .fitting import quiet_lightning

_FIELDS = ("x", "status", "iterations", "objective", "residual", "gap", "optimality")


@torch.no_grad()
def solve_sharded(
    problem: Problem,
    method: Layer | None = None,
    *,
    x0: ArrayLike | None = None,
    tol: float | None = None,
    max_iter: int = 10_000,
    **fabric_options: Any,
) -> Solution:
    """Solves one large batch across processes, each of which takes a consecutive share of the samples.

    All processes must make the same call. Inside a running process group, that group is used. Otherwise Lightning's
    `Fabric` starts one. The result has no gradient.

    Args:
        problem: the whole batch, the same in every process.
        method: a layer to repeat. By default `solve` chooses.
        x0: the start, `(..., n)`.
        tol: the stopping tolerance, as for `solve`.
        max_iter: the most iterations for a sample.
        **fabric_options: passed to `Fabric`, such as `devices=2` and `num_nodes=4`.

    Returns:
        The whole `Solution`, in the batch's order, in every process.

    Example:
        >>> import torch.distributed as dist
        >>> dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)  # or pass devices=2
        >>> problem = sfp.Problem(torch.randn(4, 8), torch.randn(6, 4), sfp.Box(-10.0, 10.0))
        >>> sfp.solve_sharded(problem, sfp.SelfAdaptiveCQ()).x.shape
        torch.Size([6, 8])
        >>> dist.destroy_process_group()
    """
    device = problem.device
    if not torch.distributed.is_initialized():
        fabric_options.setdefault("strategy", "ddp")
        fabric_options.setdefault("accelerator", "cuda" if torch.cuda.is_available() else "cpu")  # MPS has no DDP
        with quiet_lightning():
            fabric = Fabric(**with_cluster(fabric_options))
            fabric.launch()
        device = fabric.device
    rank, ranks = torch.distributed.get_rank(), torch.distributed.get_world_size()
    flat, start, batch = problem.flattened(x0)
    mine = slice(len(start) * rank // ranks, len(start) * (rank + 1) // ranks)
    shard = flat.rows(mine).map_data(lambda data, _: data.to(device))
    if x0 is None and shard.batch_shape == start[mine].shape[:1]:
        warm = None
    else:
        warm = start[mine].unflatten(-1, problem.A.input_shape)
    solution = solve(shard, method, x0=warm, tol=tol, max_iter=max_iter)

    shares: list[tuple[list[torch.Tensor], str]] = [([], "")] * ranks
    torch.distributed.all_gather_object(shares, ([getattr(solution, name).cpu() for name in _FIELDS], solution.method))
    fields = [torch.cat(parts).to(problem.device) for parts in zip(*(share[0] for share in shares), strict=True)]
    whole = {name: field.reshape((*batch, *field.shape[1:])) for name, field in zip(_FIELDS, fields, strict=True)}
    return Solution(**whole, method=shares[-1][1], automatic=method is None)  # type: ignore[arg-type]
