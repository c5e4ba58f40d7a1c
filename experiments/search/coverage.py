"""Reaching both sides of each size limit with problems that CVXPY can judge, and counting the methods that ran."""

import collections
import contextlib
import sys
from unittest import mock

import numpy as np

from torchsfp import limits
from torchsfp.solving.choice import METHODS

LIMITS = sorted(name for name in vars(limits) if name.isupper())


@contextlib.contextmanager
def lowered(names):
    """Make every problem count as too large for these limits."""
    import torchsfp.kernels.working_set  # noqa: F401  (`solve` imports it only when it needs it)

    users = [module for name, module in sys.modules.items() if name.startswith("torchsfp.") and module is not limits]
    with contextlib.ExitStack() as stack:
        for module in users:
            for name in vars(module).keys() & set(names):
                stack.enter_context(mock.patch.object(module, name, 1))
        yield


def limits_for(seed):
    """None for two seeds in three, and else about half of them."""
    rng = np.random.default_rng([seed, 1])
    return [name for name in LIMITS if rng.random() < 0.5] if rng.random() < 1 / 3 else []


@contextlib.contextmanager
def counting_methods():
    """Gives a Counter of how often each method has run, in which every method has an entry."""
    counts = collections.Counter(dict.fromkeys((kind.__name__ for kind in METHODS), 0))

    def counted(run, kind):
        def wrapper(self, *arguments):
            counts[kind.__name__] += type(self) is kind
            return run(self, *arguments)

        return wrapper

    with contextlib.ExitStack() as stack:
        for kind in METHODS:
            stack.enter_context(mock.patch.object(kind, "run", counted(kind.run, kind)))
        yield counts
