"""Trains and solves in two processes, each of which saves what it saw."""

import os
import sys

import torch
from pytorch_lightning import Callback

import torchsfp as sfp
from torchsfp.training.signals import gaussian_matrix

seen = {}


class Watch(Callback):
    def on_train_batch_start(self, trainer, module, batch, _):
        seen["batch"] = batch[0]


if __name__ == "__main__":
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
    signals = sfp.SparseSignals(gaussian_matrix(8, 16), 0.3)
    net, (b, _) = sfp.nets.LISTA(signals.A, 2), signals.sample(5, 0)
    sfp.fit(net, signals, steps=6, devices=2, strategy="ddp", callbacks=[Watch()], progress=False)
    problem = sfp.Problem(signals.A, b, penalty=sfp.L1(torch.linspace(0.05, 0.2, 5)))
    seen["weights"] = torch.nn.utils.parameters_to_vector(net.parameters()).detach()
    seen["sharded"], seen["whole"] = (solve(problem, sfp.FISTA()).x for solve in (sfp.solve_sharded, sfp.solve))
    seen["one"] = sfp.solve_sharded(problem.rows(slice(1)), sfp.FISTA()).x
    torch.save(seen, f"{sys.argv[1]}/{torch.distributed.get_rank()}.pt")
    torch.distributed.barrier()
    torch.distributed.destroy_process_group()
