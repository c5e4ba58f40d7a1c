"""Solves from threads and from forked workers. It is a script, since it changes torch's number of threads."""

import multiprocessing
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

import torchsfp as sfp
from tests.helpers import instance
from torchsfp.precision import _Shortcuts


def solve(seed):
    A, b, _ = instance(batch=64, seed=seed)
    pairs = [(A, b), (A.float(), b.float())]
    return np.stack([sfp.solve(sfp.Problem(*pair, penalty=sfp.L1(0.05))).x.double() for pair in pairs])


if __name__ == "__main__":
    torch.set_num_threads(2)
    expected = np.stack([solve(seed) for seed in range(4)])
    # The pool outlives the fork. A thread that is just ending holds a lock in MKL, on which the child would hang.
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_allclose(np.stack(list(pool.map(solve, range(4)))), expected, atol=1e-10)
        if "fork" in multiprocessing.get_all_start_methods():
            options = {"num_workers": 2, "timeout": 120, "multiprocessing_context": "fork"}
            with _Shortcuts.lock:  # as if another thread were just starting a solve
                workers = iter(torch.utils.data.DataLoader(range(4), batch_size=None, collate_fn=solve, **options))
            np.testing.assert_allclose(np.stack(list(workers)), expected, atol=1e-10)
