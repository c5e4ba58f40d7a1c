"""One example of every set, penalty and layer. The harnesses run on these, and fail if an export has none."""

from collections.abc import Callable
from typing import NamedTuple

import pytest
import torch

import torchsfp as sfp
from experiments.search.oracle import l1_norm
from tests.helpers import instance, randn

N = 6
SIZES = torch.tensor([0.3, 0.7, 1.2], dtype=torch.float64)


def orthonormal_rows(m, n, dtype=torch.float64):
    return torch.linalg.qr(randn(n, m, seed=9, dtype=dtype))[0].T


# Each takes a dtype, and has data for each of three samples of N entries.
SETS = {
    "Point": lambda d: sfp.Point(randn(3, N, seed=1, dtype=d)),
    "Box": lambda d: sfp.Box(-SIZES[:, None], torch.tensor([0.1, 0.2, torch.inf, 1, 0, 0.5])),
    "NonNegative": lambda d: sfp.NonNegative(),
    "L1Ball": lambda d: sfp.L1Ball(randn(3, N, seed=1, dtype=d), SIZES),
    "L2Ball": lambda d: sfp.L2Ball(randn(3, N, seed=1, dtype=d), SIZES),
    "LinfBall": lambda d: sfp.LinfBall(randn(3, N, seed=1, dtype=d), SIZES),
    "HalfSpace": lambda d: sfp.HalfSpace(randn(3, N, seed=1, dtype=d), -SIZES),
    "Affine": lambda d: sfp.Affine(randn(2, N, seed=1, dtype=d), randn(3, 2, seed=2, dtype=d)),
    "Simplex": lambda d: sfp.Simplex(SIZES),
    "Sparse": lambda d: sfp.Sparse(2),
    "DoseVolume": lambda d: sfp.DoseVolume(-SIZES[:, None], 2),
    "LevelSet": lambda d: sfp.LevelSet(l1_norm, level=SIZES),
    "Intersection": lambda d: sfp.Intersection(sfp.L2Ball(0.0, SIZES), sfp.LinfBall(0.0, 0.5)),
    "Preimage": lambda d: sfp.Preimage(2 * orthonormal_rows(3, N, d), sfp.L2Ball(randn(3, 3, dtype=d), SIZES)),
}

PENALTIES = {
    "L1": lambda: sfp.L1(SIZES),
    "weighted L1": lambda: sfp.L1(SIZES, entry_weights=torch.arange(N, dtype=torch.float64) / 3),
    "ElasticNet": lambda: sfp.ElasticNet(SIZES, 0.5),
    "OSCAR": lambda: sfp.OSCAR(0.1, SIZES / 5),
    "L1MinusL2": lambda: sfp.L1MinusL2(SIZES, alpha=SIZES.flip(0)),
    "GroupL1": lambda: sfp.GroupL1(SIZES, [2, 0, 2, 7, 0, 2], group_weights=[1.0, 0.0, 2.0]),
    "group L1-L2": lambda: sfp.GroupL1(SIZES, 2, alpha=SIZES.flip(0) / 2),
    "LHalf": lambda: sfp.LHalf(SIZES),
    "total variation": lambda: sfp.TrendFilter(SIZES, 0),
    "TrendFilter": lambda: sfp.TrendFilter(SIZES / 2, 1),
}


def lasso(A, b):
    return sfp.Problem(A, b, penalty=sfp.L1(0.05))


def difference(A, b):
    return sfp.Problem(A, b, penalty=sfp.L1MinusL2(0.05))


def feasibility(A, b):
    return sfp.Problem(A, sfp.L2Ball(b, 0.1), C=sfp.L2Ball(0.0, 20.0))


class Example(NamedTuple):
    """A layer, and a problem that it solves, built from A and b."""

    layer: Callable
    problem: Callable = lasso
    matrix: str = "any"
    never_waits: bool = False
    real_only: bool = False

    def data(self, dtype=torch.float64, **sizes):
        if self.real_only and dtype.is_complex:
            pytest.skip("it needs real entries")
        A, b, x = instance(dtype=dtype, **sizes)
        if self.matrix == "any":
            return A, b
        A = orthonormal_rows(*A.shape, dtype) if self.matrix == "tight" else torch.eye(A.shape[1], dtype=dtype)
        return A, x @ A.T

    def build(self, dtype=torch.float64, **sizes):
        return self.problem(*self.data(dtype, **sizes))


LAYERS = {
    "ISTA": Example(sfp.ISTA, never_waits=True),
    "FISTA": Example(sfp.FISTA, never_waits=True),
    "FBS": Example(sfp.FBS, difference, never_waits=True),
    "AcceleratedFBS": Example(sfp.AcceleratedFBS, difference, never_waits=True),
    "ADMM": Example(sfp.ADMM, never_waits=True),
    "ADMM on a ball": Example(
        sfp.ADMM, lambda A, b: sfp.Problem(A, sfp.L2Ball(b, 0.1), penalty=sfp.L1(0.05)), never_waits=True
    ),
    "AnnealedADMM": Example(lambda: sfp.AnnealedADMM(16), never_waits=True),
    "PrimalDual": Example(sfp.PrimalDual, never_waits=True),
    "PlugAndPlay": Example(sfp.PlugAndPlay, never_waits=True),
    "IHT": Example(lambda: sfp.IHT(3), sfp.Problem, never_waits=True),
    "OMP": Example(lambda: sfp.OMP(3), sfp.Problem, never_waits=True),
    "forward selection": Example(lambda: sfp.OMP(3, forward_selection=True), sfp.Problem, never_waits=True),
    "Newton": Example(sfp.Newton, never_waits=True),
    "Newton on groups": Example(
        sfp.Newton, lambda A, b: sfp.Problem(A, b, penalty=sfp.GroupL1(0.05, 1 + (A.shape[-1] == 20))), never_waits=True
    ),
    "LBFGS": Example(
        sfp.LBFGS,
        lambda A, b: sfp.Problem(A, b, sfp.NonNegative(), penalty=sfp.ElasticNet(0.05, 0.1)),
        never_waits=True,
        real_only=True,
    ),
    "CQ": Example(sfp.CQ, feasibility, never_waits=True),
    "SelfAdaptiveCQ": Example(sfp.SelfAdaptiveCQ, feasibility, never_waits=True),
    "ModifiedCQ": Example(sfp.ModifiedCQ, feasibility),
    "DCA": Example(lambda: sfp.DCA(inner_steps=5), difference, never_waits=True),
    "DouglasRachford": Example(lambda: sfp.DouglasRachford(inner_steps=3), never_waits=True),
    "MineFukushima": Example(sfp.MineFukushima, difference),
    "ExtendedCQ": Example(sfp.ExtendedCQ, feasibility, never_waits=True),
    "GradientCQ": Example(sfp.GradientCQ, feasibility, never_waits=True),
    "TightFrameCQ": Example(sfp.TightFrameCQ, feasibility, "tight"),
    "SplitForwardBackward": Example(sfp.SplitForwardBackward, feasibility, never_waits=True),
    "Passty": Example(sfp.Passty, feasibility, "identity"),
    "Barycentric": Example(sfp.Barycentric, feasibility, "identity"),
    "VAMP": Example(sfp.VAMP, sfp.Problem, never_waits=True),
}
