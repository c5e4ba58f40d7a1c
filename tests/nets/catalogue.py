"""Every network, in each of its designs, and the kinds of A that the harness tries them on."""

import torch
from torch.nn.functional import normalize

import torchsfp as sfp
from tests.helpers import instance, randn
from torchsfp import nets

M, N = 8, 14
MATRICES = {
    "Gaussian": instance(M, N)[0],
    "coherent": normalize(
        torch.exp(-((torch.linspace(0, N - 1, M)[:, None] - torch.arange(N)) ** 2) / 6).double(), dim=0
    ),
    "complex": instance(M, N, dtype=torch.complex128)[0],
}
TIGHT = torch.linalg.qr(randn(N, M, seed=4))[0].T.contiguous()

NETS = {
    "LISTA": nets.LISTA,
    "LISTACP": lambda A, depth, **options: nets.LISTACP(A, depth, selection=(10, 20), **options),
    "ALISTA": lambda A, depth, **options: nets.ALISTA(A, depth, selection=(10, 20), **options),
    "LearnedFBS": nets.LearnedFBS,
    "LearnedADMM": nets.LearnedADMM,
    "LearnedIHT": nets.LearnedIHT,
    "LearnedVAMP": nets.LearnedVAMP,
    "annealed LISTA": lambda A, depth, **options: nets.LISTA(A, depth, design="annealed", **options),
    "guarded LearnedADMM": lambda A, depth, **options: nets.LearnedADMM(A, depth, aim="objective", **options),
    "guarded ALISTA": lambda A, depth, **options: nets.ALISTA(A, depth, aim="signal", **options),
}


def measurements(A, batch=3, seed=0):
    x = instance(*A.shape, batch, k=2, seed=seed, dtype=A.dtype)[2]
    return x @ A.T + 0.01 * randn(batch, len(A), seed=seed + 7, dtype=A.dtype)


def perturbed(net, size=0.05):
    """As if trained. A's own parameters stay as they are."""
    with torch.no_grad():
        for seed, parameter in enumerate(net.stack.parameters()):
            parameter += (
                size * randn(1, *parameter.shape, seed=seed, dtype=parameter.dtype)[0] / parameter.numel() ** 0.25
            )
    return net


def build(name, A, depth=2, **options):
    return perturbed(NETS[name](A, depth, **options))


def shifted(tensor, direction, size):
    tensor.data += size * direction


def slope_error(function, tensors, size=1e-6):
    """How far autograd's slope along a random direction is from a central difference, relative to the gradient."""
    weights = randn(*function().shape, seed=3, dtype=function().dtype)

    def loss():
        return (weights * function()).real.sum()

    gradients = torch.autograd.grad(loss(), tensors)
    assert all(gradient.isfinite().all() for gradient in gradients)
    directions = [randn(1, *part.shape, seed=seed, dtype=part.dtype)[0] for seed, part in enumerate(tensors, 10)]
    values = []
    for move in (size, -2 * size, size):
        for tensor, direction in zip(tensors, directions, strict=True):
            shifted(tensor, direction, move)
        values.append(loss().item())
    slope = sum((g.conj() * d).real.sum().item() for g, d in zip(gradients, directions, strict=True))
    return abs(slope - (values[0] - values[1]) / (2 * size)) / sum(g.norm().item() for g in gradients)


assert {name for name in sfp.nets.__all__ if name not in ("Recoverer", "ConvLISTA")} <= NETS.keys()
