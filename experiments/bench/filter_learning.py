"""Learning filters beside SPORCO, in CPU time: `python -m experiments.bench.filter_learning [picture.png]`."""

import sys

import numpy as np
import torch

import torchsfp as sfp

from .convolution import timed

WEIGHT, ATOMS, SIZE, SIDE, PEER_STEPS = 0.1, 32, 8, 128, 200


def main(picture=None):
    from sporco import fft, signal, util
    from sporco.dictlrn.cbpdndl import ConvBPDNDictLearn

    torch.set_num_threads(1)
    fft.pyfftw_threads = 1
    source = util.ExampleImages(scaled=True, gray=True)
    wholes = [source.image(f"{name}.png")[::2, ::2] for name in ("barbara", "kodim23", "monarch", "sail", "tulips")]

    def detail(crops):
        return signal.tikhonov_filter(np.stack(crops, -1), 5, 16)[1].astype(np.float32)

    def batch(array):
        return torch.tensor(array).permute(2, 0, 1)[:, None].contiguous()

    train = detail([whole[:SIDE, 100 : 100 + SIDE] for whole in wholes])
    held_out = batch(detail([whole[160:224, 128:192] for whole in wholes]))

    def report(name, filters, seconds):
        problem = sfp.Problem(sfp.ConvDictionary(filters, (64, 64)), held_out, penalty=sfp.L1(WEIGHT))
        print(f"{name}: {seconds:.1f} s, held-out objective {sfp.solve(problem, tol=1e-2).objective.sum():.3f}")

    D, seconds = timed(lambda: sfp.learn_filters(batch(train), ATOMS, SIZE, WEIGHT, progress=False))
    report("learn_filters", D.filters, seconds)
    if picture is not None:
        D.plot().figure.savefig(picture, dpi=60, bbox_inches="tight")
    # Its consensus update, with filters of zero mean.
    coding, update = {"rho": 50 * WEIGHT + 0.5}, {"rho": 10.0, "ZeroMean": True}
    options = ConvBPDNDictLearn.Options({"MaxMainIter": PEER_STEPS, "CBPDN": coding, "CCMOD": update}, dmethod="cns")
    start = np.random.default_rng(0).standard_normal((SIZE, SIZE, ATOMS)).astype(np.float32)
    filters, seconds = timed(lambda: ConvBPDNDictLearn(start, train, WEIGHT, options, dmethod="cns").solve())
    report("SPORCO", batch(filters.squeeze().astype(np.float32)), seconds)


if __name__ == "__main__":
    main(*sys.argv[1:])
