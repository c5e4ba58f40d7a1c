"""Orthogonalised momentum for weight matrices (Jordan et al. 2024), beside Adam for everything else."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Muon(torch.optim.Adam):
    """Adam, except in the groups marked `orthogonal`. There a step has all its singular values near the rate.

    torch's own Muon takes no convolution kernels, and works in bfloat16, which is slow on most CPUs.
    """

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = self.param_groups
        for group in groups:
            for weight in group["params"] if group.get("orthogonal") else ():
                self._orthogonal_step(weight, group["lr"], group["betas"][0])
        self.param_groups = [group for group in groups if not group.get("orthogonal")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, weight: Tensor, rate: float, decay: float) -> None:
        if weight.grad is None:
            return
        state = self.state[weight]
        if not state:
            state.update(step=torch.zeros((), device="cpu"), momentum=torch.zeros_like(weight))
        ahead = weight.grad.lerp(state["momentum"].lerp_(weight.grad, 1 - decay), decay)
        weight.sub_(orthogonalised(ahead.flatten(1)).reshape(weight.shape), alpha=rate)


def orthogonalised(matrix: Tensor) -> Tensor:
    """The matrix with its singular values brought near 1, by five Newton–Schulz steps."""
    if len(matrix) > matrix.shape[1]:
        return orthogonalised(matrix.mH).mH
    matrix = matrix / torch.linalg.matrix_norm(matrix).clamp(min=1e-30)
    for _ in range(5):
        gram = matrix @ matrix.mH
        matrix = torch.addmm(matrix, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), matrix, beta=3.4445)
    return matrix
