"""Synthetic signals, a Dataset or a DataLoader, as rounds of batches that differ between ranks."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import cast

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch.utils.data import DataLoader, Dataset, DistributedSampler, IterableDataset, random_split

from ..tensors import as_count, as_tensor
from .items import Batch
from .signals import Signals

_VALIDATION_BATCHES = 8

Data = Signals | Dataset | DataLoader | list | torch.Tensor | np.ndarray


class _Items(Dataset, Sized):
    """What a DataLoader can index: a Dataset with a length, a list or a tensor."""


class RecoveryData(LightningDataModule):
    """The Lightning data module that feeds `RecoveryModule`, for use with a `Trainer` of your own.

    One epoch is one round of `steps` batches, and each process gets different ones. Items are as for `fit`.

    Args:
        data: `SparseSignals`, a Dataset, a DataLoader, a list of items, or a tensor of b `(count, m)`.
        validation: the same kinds. By default: fresh signals, a tenth of a Dataset, or a DataLoader's first batches.
        batch_size: items in each batch, unless `data` is a DataLoader.
        steps: batches in each epoch.
        seed: decides the signals, their order, and which items are held out.

    Example:
        >>> data = sfp.training.RecoveryData(sfp.SparseSignals(torch.randn(4, 8)), batch_size=16)
        >>> b, x = next(iter(data.val_dataloader()))
        >>> b.shape, x.shape
        (torch.Size([16, 4]), torch.Size([16, 8]))
    """

    def __init__(
        self, data: Data, validation: Data | None = None, *, batch_size: int = 64, steps: int = 100, seed: int = 0
    ) -> None:
        super().__init__()
        self.batch_size, self.steps = as_count(batch_size, "batch_size", 1), as_count(steps, "steps", 1)
        self.seed = as_count(seed, "seed")
        self.data = whole = self._accept(data, "data")
        self.validation = None if validation is None else self._accept(validation, "validation")
        if validation is None and not isinstance(whole, Signals | DataLoader) and len(whole) > 1:
            held = min(max(1, len(whole) // 10), 1000)
            parts = random_split(whole, [len(whole) - held, held], torch.Generator().manual_seed(seed))
            self.data, self.validation = cast("list[_Items]", parts)
        self._stream: Iterator[Batch] | None = None
        self._validation_batches: list[Batch] | None = None

    def _accept(self, data: Data, name: str) -> Signals | DataLoader | _Items:
        if isinstance(data, IterableDataset):
            return DataLoader(data, self.batch_size)
        if isinstance(data, np.ndarray):
            data = as_tensor(data, name)
        if not isinstance(data, Signals | DataLoader | Dataset | torch.Tensor | list):
            raise TypeError(f"{name} must be SparseSignals, a Dataset or a DataLoader, got {type(data).__name__}")
        if isinstance(data, Signals | DataLoader):
            return data
        if not len(items := cast(_Items, data)):
            raise ValueError(f"{name} is empty")
        return items

    def _seed(self, *place: int) -> int:
        return int(np.random.SeedSequence([self.seed, *place]).generate_state(1)[0])

    def batches(self, epoch: int, rank: int = 0, ranks: int = 1) -> Iterator[Batch]:
        """One rank's batches in one round. Except from a DataLoader, they depend only on these and the seed."""
        data = self.data
        if isinstance(data, Signals):
            return (data.sample(self.batch_size, self._seed(1, epoch, step, rank)) for step in range(self.steps))
        if isinstance(data, DataLoader):
            if self._stream is None:
                sharded = isinstance(data.sampler, DistributedSampler)
                self._stream = _forever(data) if sharded else itertools.islice(_forever(data), rank, None, ranks)
            return itertools.islice(self._stream, self.steps)
        generator, wanted = torch.Generator().manual_seed(self._seed(1, epoch)), self.steps * ranks * self.batch_size
        order = torch.cat([torch.randperm(len(data), generator=generator) for _ in range(-(-wanted // len(data)))])
        mine = order[:wanted].reshape(self.steps, ranks, self.batch_size)[:, rank]
        return iter(DataLoader(data, batch_sampler=mine.tolist()))

    @property
    def supervised(self) -> bool:
        """Whether the items hold x."""
        batch = next(iter(self.val_dataloader()), None)
        return "target" in batch if isinstance(batch, Mapping) else isinstance(batch, list | tuple) and len(batch) > 1

    def train_dataloader(self) -> Iterable[Batch]:
        return _Rounds(self)

    def val_dataloader(self) -> Iterable[Batch]:
        if self._validation_batches is None:
            data = self.data if self.validation is None else self.validation
            if isinstance(data, Signals):
                batches: Iterable[Batch] = (
                    data.sample(self.batch_size, self._seed(0, i)) for i in range(_VALIDATION_BATCHES)
                )
            else:
                batches = data if isinstance(data, DataLoader) else DataLoader(data, self.batch_size)
            limit = _VALIDATION_BATCHES if self.validation is None else None
            self._validation_batches = list(itertools.islice(batches, limit))
        return DataLoader(self._validation_batches, batch_size=None)  # type: ignore[arg-type]


class _Rounds:
    def __init__(self, data: RecoveryData) -> None:
        self.data = data

    def __len__(self) -> int:
        return self.data.steps

    def __iter__(self) -> Iterator[Batch]:
        trainer = self.data.trainer
        assert trainer is not None
        # A generator, so that the round is read when the first batch is wanted: after a resume has restored it.
        updates = -(-self.data.steps // trainer.accumulate_grad_batches)
        yield from self.data.batches(trainer.global_step // updates, trainer.global_rank, trainer.world_size)


def _forever(loader: DataLoader) -> Iterator[Batch]:
    for epoch in itertools.count():
        if isinstance(loader.sampler, DistributedSampler):
            loader.sampler.set_epoch(epoch)
        empty = True
        for batch in loader:
            empty = False
            yield batch
        if empty:
            raise ValueError("data is empty")
