"""How the kernels are compiled and threaded."""

import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

from .cache import cache_for

# Unsigned indices spare Numba its test for negative ones, which would stop loops from vectorising.
index: Any = numba.uint64
_compile: Any = numba.njit
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}


def kernel(function: Callable) -> Any:
    """A routine for other kernels, which allocates nothing. Without reference counts, threads share arrays freely."""
    return _compile(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inline(function: Callable) -> Any:
    """A `kernel` that is copied into its callers, where passing its many arrays would cost more than its work."""
    return _compile(inline="always", **_OPTIONS)(function)


def entry(function: Callable, **options: Any) -> Any:
    """A `kernel` that Python calls. It compiles on first use, and is then cached."""
    compiled = _compile(no_cfunc_wrapper=True, **_OPTIONS | options)(function)
    compiled._cache = cache_for(function)
    return compiled


def scalar_entry(function: Callable) -> Any:
    """An `entry` whose sums are not vectorised. On many processors a vector gather is slower than its scalar loads."""
    return entry(function, fastmath={"contract"})


def in_parallel(make_worker: Callable[[], Callable[[int, int], None]], size: int, block: int) -> None:
    """Call `worker(first, last)` on blocks of `range(size)`, from as many threads as torch uses.

    Threads live for one call. Unlike Numba's pools, that is safe after a fork and from several threads at once.
    """
    starts = iter(range(0, size, block))
    errors: list[BaseException] = []

    def work() -> None:
        try:
            worker = make_worker()
            for first in starts:
                if errors:
                    return
                worker(first, min(first + block, size))
        except BaseException as error:  # Ctrl-C too: the other threads must stop
            errors.append(error)

    helpers = [threading.Thread(target=work) for _ in range(min(torch.get_num_threads(), -(-size // block)) - 1)]
    for thread in helpers:
        thread.start()
    work()
    for thread in helpers:
        thread.join()
    if errors:
        raise errors[0]
