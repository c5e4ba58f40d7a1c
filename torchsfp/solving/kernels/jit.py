"""How the kernels are compiled and threaded."""

import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

# Unsigned indices spare Numba its test for negative ones, which would stop loops from vectorising.
index: Any = numba.uint64


def kernel(function: Callable) -> Any:
    """Compile a function that allocates nothing. Without reference counts, threads share arrays at no cost."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False}
    options["fastmath"] = {"reassoc", "contract", "nsz", "arcp"}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # nowhere to write the cache
        return numba.njit(**options)(function)
    # Before it reads its cache, Numba spends a second importing a runtime that these kernels do not use.
    cache = getattr(compiled, "_cache", None)
    if cache is not None and hasattr(cache, "_load_overload"):
        cache.load_overload = cache._load_overload
    return compiled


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
