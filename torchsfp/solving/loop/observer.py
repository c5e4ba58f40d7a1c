"""History, callbacks and the progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Self

import torch
from torch import Tensor

from ..solution import History

Callback = Callable[[int, Tensor], bool | None]


class Observer:
    """Follows a solve. It keeps the whole batch's x, in which a finished sample stays at its last value.

    Args:
        x: the start of the samples being solved.
        measure: gives the objective and the residual of such an x, if a history is wanted.
        callback: takes the iteration count and such an x.
    """

    def __init__(
        self,
        x: Tensor,
        *,
        measure: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None,
        callback: Callback | None = None,
        progress: bool = False,
    ) -> None:
        self.x, self.measure, self.callback = x, measure, callback
        self.needs_iterates = measure is not None or callback is not None
        self.records: list[tuple[Tensor, Tensor]] = []
        self.count, self.stopped = 0, False
        self.stage_rows: Tensor | None = None
        self.units: Tensor | None = None
        self.bar = None
        if progress:
            from rich.console import Console
            from rich.progress import MofNCompleteColumn, Progress

            self.bar = Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True))
            self.task = self.bar.add_task("solving", total=len(x))

    def __enter__(self) -> Self:
        if self.bar is not None:
            self.bar.start()
        self._record()
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.stop()

    @contextmanager
    def stage(self, rows: Tensor) -> Iterator[None]:
        """A preliminary or further run on some of the present samples."""
        outer, self.stage_rows = self.stage_rows, rows if self.stage_rows is None else self.stage_rows[rows]
        yield
        self.stage_rows = outer

    @contextmanager
    def rescaled(self, units: Tensor) -> Iterator[None]:
        """A run whose iterates, times `units`, are x."""
        if self.needs_iterates:
            rows = slice(None) if self.stage_rows is None else self.stage_rows
            self.units = torch.ones_like(self.x.real)
            self.units[rows] = units
        yield
        self.units = None

    def iterated(self, rows: Tensor, x: Tensor) -> None:
        self.count += 1
        if self.needs_iterates:
            rows = rows if self.stage_rows is None else self.stage_rows[rows]
            self.x = self.x.index_copy(0, rows, x if self.units is None else x * self.units[rows])
            self._record()
        if self.callback is not None:
            self.stopped = self.callback(self.count, self.x) is True
        if self.bar is not None and self.count % 50 == 0:
            self.bar.update(self.task, description=f"solving, {self.count} steps")

    def finished(self, samples: int) -> None:
        if self.bar is not None and self.stage_rows is None:
            self.bar.advance(self.task, samples)

    def _record(self) -> None:
        if self.measure is not None:
            self.records.append(self.measure(self.x))

    def history(self) -> History | None:
        if not self.records:
            return None
        return History(*(torch.stack(values) for values in zip(*self.records, strict=True)))
