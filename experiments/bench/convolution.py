"""Convolutional sparse coding beside SPORCO, in CPU time: `python -m experiments.bench.convolution [size] [batch]`."""

import sys
import time

import numpy as np
import torch

import torchsfp as sfp

WEIGHT = 0.05


def timed(function):
    start = time.process_time()
    return function(), time.process_time() - start


def main(size=128, batch=1):
    from sporco import fft, signal, util
    from sporco.admm.cbpdn import ConvBPDN

    torch.set_num_threads(1)
    fft.pyfftw_threads = 1
    filters = util.convdicts()["G:8x8x64"].astype(np.float32)
    picture = util.ExampleImages().image("barbara.png", scaled=True, gray=True).astype(np.float32)
    crops = np.stack([picture[64 * i : 64 * i + size, 100 : 100 + size] for i in range(batch)], -1)
    detail = signal.tikhonov_filter(crops, 5, 16)[1].astype(np.float32)
    A = sfp.ConvDictionary(torch.tensor(filters).permute(2, 0, 1)[:, None].contiguous(), (size, size))
    problem = sfp.Problem(A, torch.tensor(detail).permute(2, 0, 1)[:, None], penalty=sfp.L1(WEIGHT))

    def peer(**options):
        return ConvBPDN(filters, detail, WEIGHT, ConvBPDN.Options({"FastSolve": True, **options}), dimK=1).solve()

    peer(MaxMainIter=2), sfp.solve(problem, tol=1.0)  # neither pays for planning its FFTs
    codes, theirs = timed(peer)
    target = problem.objective(torch.tensor(codes[:, :, 0]).permute(2, 3, 0, 1).flatten(1)).sum()
    print(f"SPORCO: {theirs:.2f} s, objective {target:.5f}")
    for tol in (3e-2, 2e-2, 1e-2, None):
        found, ours = timed(lambda tol=tol: sfp.solve(problem, tol=tol))
        reached = found.objective.sum()
        print(f"tol={tol}: {ours:.2f} s, objective {reached:.5f}, SPORCO's time over ours {theirs / ours:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
