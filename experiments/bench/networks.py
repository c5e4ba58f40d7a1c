"""What a network costs beside the same recurrence in plain torch."""

import math
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import write_csv
from torchsfp.training.signals import gaussian_matrix


def soft(v: Tensor, threshold: Tensor) -> Tensor:
    return v.sign() * (v.abs() - threshold).relu()


def scalars(depth: int, value: float) -> nn.ParameterList:
    return nn.ParameterList(torch.tensor(value) for _ in range(depth))


class Plain(nn.Module):
    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__()
        W = torch.linalg.solve(A @ A.T, A)
        self.A, self.W, self.depth = A, 0.85 * W / (W * A).sum(0), depth
        self.steps, self.thresholds = scalars(depth, 1.0), scalars(depth, 0.1)

    def select(self, v: Tensor, k: int) -> Tensor:
        shrunk, count = soft(v, self.thresholds[k]), int(min(1.2 * (k + 1), 13) / 100 * v.shape[-1])
        sizes = v.detach().abs()
        return torch.where((sizes >= sizes.topk(count).values[:, -1:]) & (shrunk != 0), v, shrunk)


class LISTA(Plain):
    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__(A, depth)
        self.first = nn.ParameterList(self.W.clone() for _ in range(depth))
        self.second = nn.ParameterList(torch.eye(A.shape[1]) - A.T @ self.W for _ in range(depth))

    def forward(self, b: Tensor) -> Tensor:
        x = b.new_zeros(len(b), self.A.shape[1])
        for first, second, threshold in zip(self.first, self.second, self.thresholds, strict=True):
            x = soft(b @ first + x @ second, threshold)
        return x


class LISTACP(Plain):
    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__(A, depth)
        self.matrices = nn.ParameterList(self.W.clone() for _ in range(depth))

    def forward(self, b: Tensor) -> Tensor:
        x = b.new_zeros(len(b), self.A.shape[1])
        for k, W in enumerate(self.matrices):
            x = self.select(x + (b - x @ self.A.T) @ W, k)
        return x


class ALISTA(Plain):
    def forward(self, b: Tensor) -> Tensor:
        x = b.new_zeros(len(b), self.A.shape[1])
        for k, step in enumerate(self.steps):
            x = self.select(x + step * ((b - x @ self.A.T) @ self.W), k)
        return x


class LearnedFBS(Plain):
    def __init__(self, A: Tensor, depth: int) -> None:
        super().__init__(A, depth)
        self.thresholds = scalars(depth, 1.0)
        self.momenta, self.alphas, self.firmnesses = (scalars(depth, 0.1) for _ in range(3))

    def forward(self, b: Tensor) -> Tensor:
        x = previous = b.new_zeros(len(b), self.A.shape[1])
        for k, step in enumerate(self.steps):
            descent = (b - x @ self.A.T) @ self.W
            v = x + step * descent + self.momenta[k] * (x - previous)
            threshold = self.thresholds[k] * descent.norm(dim=-1, keepdim=True) / math.sqrt(x.shape[-1])
            sizes = v.abs()
            shrunk = (sizes - threshold).relu()
            shrunk = shrunk * (1 + self.alphas[k] * threshold / shrunk.norm(dim=-1, keepdim=True).clamp(min=1e-30))
            shrunk = shrunk + torch.minimum(self.firmnesses[k] * shrunk, (sizes - shrunk).relu())
            x, previous = v.sign() * shrunk, x
        return x


PLAIN = {kind.__name__: kind for kind in (LISTA, LISTACP, ALISTA, LearnedFBS)}


def least_times(calls: list[Callable[[], Any]], repeats: int) -> list[float]:
    """The calls take turns, so that a busy moment hits all alike."""
    times = [math.inf] * len(calls)
    for _ in range(repeats):
        for place, call in enumerate(calls):
            start = time.perf_counter()
            call()
            times[place] = min(times[place], time.perf_counter() - start)
    return times


def training_step(net: nn.Module, b: Tensor, x: Tensor) -> Callable[[], None]:
    optimizer = torch.optim.Adam(net.parameters(), 1e-5)

    def step() -> None:
        optimizer.zero_grad()
        (net(b) - x).square().mean().backward()
        optimizer.step()

    return step


def costs(*, shapes: list[list[int]], depth: int, batch_size: int, repeats: int, output: str) -> None:
    """Milliseconds on one thread for a step of Adam, for one signal, and for measurement vectors with one support."""
    torch.set_num_threads(1)
    rows = []
    for m, n in shapes:
        A = gaussian_matrix(m, n)
        b, x = sfp.SparseSignals(A).sample(batch_size, 0)
        for name, kind in PLAIN.items():
            ours, plain = getattr(sfp.nets, name)(A, depth), kind(A, depth)
            step, plain_step = least_times([training_step(net, b, x) for net in (ours, plain)], repeats)
            with torch.no_grad():
                calls = [lambda net=net, one=b[:1]: net(one) for net in (ours.freeze(), plain, ours)]
                frozen, plain_call, call = least_times(calls, 5 * repeats)
                joint = getattr(sfp.nets, name)(sfp.Repeated(A, 16), depth, penalty=sfp.GroupL1(0.1, 16))
                calls = [lambda net=joint, B=b[:16].T[None]: net(B), lambda net=ours, B=b[:16]: net(B)]
                together, alone = least_times(calls, repeats)
            pairs = ((step, plain_step), (frozen, plain_call), (call, plain_call), (together, alone))
            rows.append([name, f"{m}×{n}", *(f"{1e3 * own:.3g} ({own / other:.2f}×)" for own, other in pairs)])
    header = ["ms (× plain torch)", "A", "training step", "one signal, frozen", "not frozen", "16 vectors (× alone)"]
    print_table(header, rows)
    write_csv(output, [header, *rows])
