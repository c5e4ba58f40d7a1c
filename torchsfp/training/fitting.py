"""`fit`: one call that sets up Lightning and trains."""

import json
import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch import nn

from ..io.outputs import check_output
from ..tensors import as_count
from .cluster import with_cluster
from .data import Data, RecoveryData
from .losses import LossFunction
from .module import MakeOptimizer, RecoveryModule

_ROUNDS = 10


def fit(
    net: nn.Module,
    data: Data,
    *,
    validation: Data | None = None,
    loss: LossFunction | None = None,
    optimizer: MakeOptimizer | None = None,
    steps: int | None = None,
    batch_size: int = 64,
    learning_rate: float | None = None,
    weight_rate: float | None = None,
    layerwise: bool = False,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
    **trainer_options: Any,
) -> list[tuple[int, float]]:
    """Trains any module in place with Lightning, and leaves it with the weights that validated best.

    It validates before training and ten times during it.

    Args:
        net: one of `sfp.nets`, or a module of your own.
        data: `SparseSignals`, a Dataset, a DataLoader or a list. An item is `(*inputs, target)`, or a dict of keyword
            inputs and a "target". For one of `sfp.nets` it may be b alone, which trains on the objective.
        validation: the same kinds. By default: fresh signals, a tenth of a Dataset, or a DataLoader's first batches.
        loss: a function of `(output, target)` that gives a scalar. By default, the normalised mean squared error
            (`nmse_db`) or the objective, in decibels.
        optimizer: a function from the list of parameters to an optimiser, which is then used as it is. By default, Adam
            with rates that fall to zero along a cosine.
        steps: of the optimiser. 400 by default, or more for a network whose `training_steps` says so.
        batch_size: items in each step, unless `data` is a DataLoader.
        learning_rate: the default optimiser's rate for the layers' scalars, 0.03 by default. In a module that has none,
            a value given here is the rate for all weights. Pass about 0.03 for a scalar, such as a log-weight.
        weight_rate: its rate for every other parameter, your own included: 1e-4, or 3e-3 with a `loss`.
        layerwise: add the layers one by one, then train them all.
        seed: the same seed repeats a run.
        progress: show a bar.
        checkpoint: a file that is rewritten at each validation. If it exists, the run resumes from it.
        **trainer_options: passed to Lightning's `Trainer`, such as `devices=2, strategy="ddp"`.

    Returns:
        A list with each validation's step and loss.

    Example:
        >>> model = torch.nn.Sequential(sfp.nets.LISTA(torch.randn(8, 16), depth=2), torch.nn.Linear(16, 3))
        >>> data = torch.utils.data.TensorDataset(torch.randn(50, 8), torch.arange(50) % 3)
        >>> history = sfp.fit(model, data, loss=torch.nn.functional.cross_entropy, steps=2, progress=False)
        >>> [step for step, loss in history]
        [0, 1, 2]
    """
    steps = getattr(net, "training_steps", 400) if steps is None else steps
    steps = as_count(trainer_options.pop("max_steps", steps), "steps", 1)
    batches = -(-steps // min(_ROUNDS, steps)) * trainer_options.get("accumulate_grad_batches", 1)
    module = RecoveryModule(
        net,
        loss=loss,
        optimizer=optimizer,
        steps=steps,
        learning_rate=learning_rate,
        weight_rate=weight_rate,
        layerwise=layerwise,
    )
    with _host_as_default(), torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        feed = RecoveryData(data, validation, batch_size=batch_size, steps=batches, seed=seed)
        module.prepare(feed)  # here, and not only in the processes that Lightning may start
    progress = trainer_options.pop("enable_progress_bar", progress)
    extra = trainer_options.pop("callbacks", None) or []
    callbacks = [*(extra if isinstance(extra, list) else [extra]), *([_Bar()] if progress else [])]
    resume = None
    if checkpoint is not None:
        callbacks.append(_KeepLast(check_output(checkpoint)))
        resume = Path(checkpoint) if Path(checkpoint).exists() else None
    device = next(net.parameters()).device
    options: dict[str, Any] = {
        "max_steps": steps,
        "max_epochs": -1,
        "accelerator": device.type,
        "devices": 1 if device.index is None else [device.index],
        "logger": False,
        "enable_checkpointing": any(type(callback).__name__ == "ModelCheckpoint" for callback in callbacks),
        "enable_model_summary": False,
        "enable_progress_bar": False,
        "num_sanity_val_steps": -1,
        "use_distributed_sampler": False,
        "inference_mode": False,
        "callbacks": callbacks,
    }
    if device.type not in ("cpu", "cuda", "mps") and not trainer_options.keys() & {"accelerator", "strategy"}:
        options |= {"accelerator": _AnyAccelerator(), "devices": 1, "strategy": SingleDeviceStrategy(device)}
    # Batches are drawn and shuffled on the CPU, whatever the default device.
    with quiet_lightning(), torch.random.fork_rng(devices=[]), _host_as_default(), TemporaryDirectory() as folder:
        torch.default_generator.manual_seed(seed)
        callbacks.append(report := _Report(Path(folder, "validations.json")))
        trainer = Trainer(**with_cluster(options | trainer_options))
        trainer.fit(module, datamodule=feed, ckpt_path=resume, weights_only=True)
        validations = module.validations or report.read()
    net.to(device)
    return validations


class _Report(Callback):
    """Brings the validations back from a forked or spawned process, of which Lightning keeps only the weights."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.is_global_zero:
            self.path.write_text(json.dumps(pl_module.validations))

    def read(self) -> list[tuple[int, float]]:
        return [(step, loss) for step, loss in json.loads(self.path.read_text())] if self.path.exists() else []


def _host_as_default() -> AbstractContextManager:
    return nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu")


class _AnyAccelerator(CPUAccelerator):
    """For one device of a kind that Lightning does not know, which needs no setting up."""

    def setup_device(self, device: torch.device) -> None:
        return None


class _Bar(Callback):
    """One bar for the whole run, where Lightning's would count rounds as epochs."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        columns = *Progress.get_default_columns(), MofNCompleteColumn()
        self.bar = Progress(*columns, console=Console(stderr=True), disable=not trainer.is_global_zero)
        self.task = self.bar.add_task("training", total=trainer.max_steps)
        self.bar.start()

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *_: object) -> None:
        module = cast(RecoveryModule, pl_module)
        score = f", validation {module.validations[-1][1]:.3g}" if module.validations else ""
        score += module.criterion.unit if score else ""
        self.bar.update(self.task, completed=trainer.global_step, description=f"training{score}")

    def on_train_end(self, *_: object, **__: object) -> None:
        if hasattr(self, "bar"):
            self.bar.stop()

    on_exception = on_train_end


class _KeepLast(Callback):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        draft = self.path.with_name(f".{self.path.name}.partial")
        try:
            trainer.save_checkpoint(draft, weights_only=False)  # here the flag means: with the optimiser's state
            if trainer.is_global_zero:
                draft.replace(self.path)
        finally:
            if trainer.is_global_zero:
                draft.unlink(missing_ok=True)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hold back Lightning's banners and its tips, which do not apply here."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for tip in ("does not have many workers", "LeafSpec", "sync_dist=True", "GPU available but not used"):
            warnings.filterwarnings("ignore", f".*{tip}")
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
