"""The LightningModule: the loss, the optimiser and the best weights so far."""

import math
from collections.abc import Callable
from typing import Any, cast

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, IterableDataset

from ..errors import warn
from ..nets import Recoverer
from ..tensors import as_count, power
from ..unrolled import Unrolled
from .data import RecoveryData
from .items import Batch, split_items
from .losses import Decibels, LossFunction, Mean
from .resuming import check_same_problem, response

CHECKPOINT_VERSION = 2
_GROWING = 0.6  # the share of a layer-by-layer run in which layers are still being added

MakeOptimizer = Callable[[list[nn.Parameter]], Optimizer]


class RecoveryModule(LightningModule):
    """The Lightning module that trains any network as `fit` does, for use with a `Trainer` of your own.

    It leaves the network with the weights that validated best.

    Args:
        net: the module to train. An item is `(*inputs, target)`, or a dict of keyword inputs and a "target".
        loss: a function of `(output, target)` that gives a scalar. By default it is in decibels: `nmse_db` where items
            hold a target, and otherwise the network's mean objective.
        optimizer: a function from the list of parameters to an optimiser, which is then used as it is. By default, Adam
            at the rates below, on gradients clipped to a length of 1.
        steps: the length of the run, over which the default rates fall to zero along a cosine.
        learning_rate: Adam's rate for the layers' scalar corrections, 0.03 by default. In a module that has none, a
            value given here is the rate for all weights.
        weight_rate: its rate for everything else, such as matrices and convolutions: 1e-4, or 3e-3 with a `loss`.
        layerwise: add the layers one by one, then train them all.
        per_sample: average the signals' own decibels, so that the hardest of a mixed set do not drown the rest. By
            default this is done for `SparseSignals` with ranges.

    Attributes:
        validations: pairs of the step and the validation loss.
        skipped: how many steps were left out because their gradient was not finite.

    Returns:
        Calling it gives what `net` gives for the same inputs.

    Example:
        >>> from pytorch_lightning import Trainer
        >>> A = torch.randn(4, 8)
        >>> module = sfp.training.RecoveryModule(sfp.nets.ALISTA(A, depth=2), steps=2)
        >>> quiet = dict(logger=False, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer = Trainer(max_steps=2, accelerator="cpu", enable_checkpointing=False, **quiet)
        >>> trainer.fit(module, sfp.training.RecoveryData(sfp.SparseSignals(A), steps=2))
        >>> [step for step, loss in module.validations]
        [0, 2]
    """

    def __init__(
        self,
        net: nn.Module,
        *,
        loss: LossFunction | None = None,
        optimizer: MakeOptimizer | None = None,
        steps: int = 400,
        learning_rate: float | None = None,
        weight_rate: float | None = None,
        layerwise: bool = False,
        per_sample: bool | None = None,
    ) -> None:
        super().__init__()
        if isinstance(net, Unrolled):
            raise TypeError("net must map b to x: wrap the stack as nets.Recoverer(A, stack, penalty=...)")
        if not any(parameter.requires_grad for parameter in net.parameters()):
            raise ValueError("net has nothing to train: name its parameters with learn=(...)")
        if optimizer is not None and not callable(optimizer):
            raise TypeError("optimizer must be a function, such as lambda parameters: torch.optim.Adam(parameters)")
        if optimizer is not None and not (learning_rate is None and weight_rate is None):
            raise ValueError("learning_rate and weight_rate are the default optimiser's: set the rate in optimizer")
        if layerwise and not hasattr(net, "depth"):
            raise ValueError(f"layerwise needs a network with layers, got {type(net).__name__}")
        self.net: Any = net
        self.steps, self.layerwise = as_count(steps, "steps", 1), layerwise
        self.criterion = Decibels(per_sample) if loss is None else Mean(loss)
        self._loss_function = loss  # if it is a module, it follows the network to the device
        self.make_optimizer, self.rates = optimizer, self._default_rates(learning_rate, weight_rate)
        self.validations: list[tuple[int, float]] = []
        self.best: dict[str, Tensor] = {}
        self.skipped = self._without_gradient = self._steps_taken = 0
        self._prepared = False
        self._sums: list[Tensor] = []
        self._tops: list[float] = []
        self._caution = 1.0  # a factor on the rates
        # The best weights' loss, and the energy of the data on which it was measured.
        self._lowest, self._energy = math.inf, math.nan

    def _default_rates(self, scalars: float | None, weights: float | None) -> tuple[float, float]:
        if weights is None and not any(_is_correction(name) for name, _ in self.net.named_parameters()):
            weights = scalars
        if weights is None:
            weights = 1e-4 if self._loss_function is None else 3e-3
        scalars = 0.03 if scalars is None else scalars
        if not (scalars > 0 and weights > 0):
            raise ValueError(f"learning_rate and weight_rate must be positive, got {scalars} and {weights}")
        return scalars, weights

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("bf16-true", "16-true"):
            raise ValueError(f"precision={self.trainer.precision!r} would round A for good; use 'bf16-mixed'")
        if stage != "fit" or self._prepared:
            return
        # Lightning has no public way to the data before it builds the optimiser, which must follow the net's design.
        source = self.trainer.fit_loop._data_source
        feed = source.instance if isinstance(source.instance, RecoveryData) else source.dataloader()
        if isinstance(feed, RecoveryData | DataLoader) and not isinstance(getattr(feed, "dataset", 0), IterableDataset):
            self.prepare(feed)

    def prepare(self, feed: RecoveryData | DataLoader) -> None:
        """Suit the network and the loss to what the data can teach."""
        self._prepared = True
        if not isinstance(self.criterion, Decibels):
            return
        if isinstance(feed, RecoveryData):
            if self.criterion.per_sample is None:
                self.criterion.per_sample = getattr(feed.data, "mixed", False)
            if getattr(self.net, "learns_to_measure", False) and getattr(feed.data, "snr_db", None) is not None:
                raise ValueError("a trainable matrix takes its own measurements, without noise, so leave snr_db out")
        if isinstance(self.net, Recoverer):
            batch = next(iter(feed.val_dataloader() if isinstance(feed, RecoveryData) else feed), None)
            if batch is None:
                raise ValueError("data is empty")
            x = split_items(batch, self.net).target
            self.net.prepare_for("objective" if x is None else "signal", x)

    def forward(self, b: Any = None, *inputs: Any, **named: Any) -> Any:
        return self.net(*(() if b is None else (b,)), *inputs, **named)

    def _terms(self, batch: Batch, estimator: Callable[..., Tensor], **options: int) -> Tensor:
        items = split_items(batch, self.net)
        if items.target is not None and getattr(self.net, "learns_to_measure", False):
            items = items._replace(inputs=(self.net.A(items.target),), named={})
        return self.criterion.terms(self.net, items, estimator(*items.inputs, **items.named, **options))

    def training_step(self, batch: Batch, _: int) -> Tensor:
        if not self._prepared:
            self._prepared = True
            if isinstance(self.net, Recoverer) and self.net.aim is None and split_items(batch, self.net).target is None:
                warn("a stream of b alone cannot be looked at before training: build the net with aim='objective'")
        options = {}
        if self.layerwise:
            options["depth"] = min(self.net.depth, 1 + int(self.net.depth * self.global_step / (_GROWING * self.steps)))
        loss = self.criterion.value(self._terms(batch, getattr(self.net, "unguarded", self.net), **options))
        self.log(f"train_{self.criterion.name}", loss, prog_bar=True, batch_size=1)
        if self.trainer.world_size > 1:  # DDP expects a gradient for every parameter, used or not
            loss = loss + 0 * sum(parameter.real.sum() for parameter in self.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        gradients = [parameter.grad for parameter in self.parameters() if parameter.grad is not None]
        if self.make_optimizer is None:
            size = float(nn.utils.clip_grad_norm_(self.parameters(), 1.0))
        else:
            size = float(sum(gradient.abs().sum() for gradient in gradients))
        self._steps_taken += 1
        self._without_gradient += size == 0
        if not math.isfinite(size):  # one overflowing batch must not poison the optimiser's averages
            self.skipped += 1
            optimizer.zero_grad()

    def validation_step(self, batch: Batch, _: int) -> None:
        terms, first = self._terms(batch, self.net), split_items(batch, self.net).first
        energy = terms.new_zeros(()) if first is None else power(first).sum().nan_to_num(0, 0).to(terms.dtype)
        self._sums.append(torch.cat([terms, energy[None]]))

    def on_validation_epoch_end(self) -> None:
        sums = torch.stack(self._sums).sum(0)
        loss, energy = (float(self.trainer.strategy.reduce(value)) for value in (self.criterion.value(sums), sums[2]))
        self._sums.clear()
        self.log(f"validation_{self.criterion.name}", loss, prog_bar=True)
        if not math.isclose(energy, self._energy, rel_tol=1e-6):  # a loss on other data is no rival
            self._lowest, self._energy = math.inf, energy
        if loss < self._lowest:
            self.best = {name: tensor.detach().cpu().clone() for name, tensor in self.net.state_dict().items()}
            self._lowest = loss
        self.validations.append((self.global_step, loss))
        diverged = not loss < max(self.validations[0][1], self.criterion.tenfold(self._lowest))
        if diverged and self.best and self.trainer.state.fn == "fit" and not (self.layerwise or self.make_optimizer):
            self._go_back()

    def _go_back(self) -> None:
        """A run that has fallen off a cliff seldom climbs back, so it goes on from its best weights, more gently."""
        self.net.load_state_dict(self.best)
        self._caution /= 2
        for optimizer in self.trainer.optimizers:
            optimizer.state.clear()

    def on_train_start(self) -> None:
        # A checkpoint brings back the rates of its own run.
        for config in self.trainer.lr_scheduler_configs:
            schedule = cast(torch.optim.lr_scheduler.LambdaLR, config.scheduler)
            for index, (group, rate) in enumerate(zip(schedule.optimizer.param_groups, self._tops, strict=False)):
                schedule.base_lrs[index] = group["initial_lr"] = rate
                group["lr"] = rate * self._decay(schedule.last_epoch)

    def on_fit_end(self) -> None:
        if self.validations and not self.best:
            raise ValueError("the validation loss was never finite: check the data for NaN and inf")
        if self.best:
            self.net.load_state_dict(self.best)
        if isinstance(self.net, Recoverer):
            self.net.end_training()
        self._report_lost_steps()

    def _report_lost_steps(self) -> None:
        taken = self._steps_taken
        cause = "the gradient was not finite: check the data for NaN and inf, or lower the rates"
        if self.skipped and self.skipped == taken:
            raise ValueError(f"all {taken} steps were skipped, since {cause}")
        if self.skipped:
            warn(f"{self.skipped} of {taken} steps were skipped, since {cause}")
        if 2 * self._without_gradient > taken:
            warn(
                f"the gradient was zero in {self._without_gradient} of {taken} steps. If every entry falls below the "
                "threshold, lower the network's weight or scale the data up"
            )
        elif len(self.validations) > 1 and not any(loss < self.validations[0][1] for _, loss in self.validations[1:]):
            warn("no validation was better than the first, so the network keeps the weights that it began with")

    def configure_optimizers(self) -> Any:
        if self.make_optimizer is not None:
            return self.make_optimizer([parameter for parameter in self.net.parameters() if parameter.requires_grad])
        groups: tuple[list, list] = ([], [])
        for name, parameter in self.net.named_parameters():
            groups[not _is_correction(name)].append(parameter)
        optimizer = torch.optim.Adam(
            [{"params": group, "lr": rate} for group, rate in zip(groups, self.rates, strict=True) if group],
            betas=(0.9, 0.99),
            foreach=True,
        )
        self._tops = [group["lr"] for group in optimizer.param_groups]
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: self._decay(step))
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def _decay(self, step: int) -> float:
        warm = min(1, (step + 1) / (0.02 * self.steps))
        return self._caution * warm * (1 + math.cos(math.pi * min(step / self.steps, 1))) / 2

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchsfp"] = {
            "version": CHECKPOINT_VERSION,
            "best": self.best,
            "validations": self.validations,
            "record": (self._lowest, self._energy),
            "caution": self._caution,
            "response": response(self.net),
            "loss": self.criterion.name,
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint.get("torchsfp", {})
        if ours.get("version") not in range(1, CHECKPOINT_VERSION + 1):
            raise ValueError(
                f"the checkpoint has version {ours.get('version')}; this release reads up to {CHECKPOINT_VERSION}"
            )
        if ours.get("loss", Decibels.name) != self.criterion.name:
            raise ValueError("the checkpoint is from a run with another loss: delete it, or name another")
        check_same_problem(self.net, checkpoint["state_dict"], ours.get("response"))
        if checkpoint.get("global_step", 0) >= self.steps:
            warn(f"the checkpoint has done all {self.steps} steps, so nothing is trained: raise steps", UserWarning)
        self.best, self.validations = ours["best"], ours["validations"]
        self._lowest, self._energy = ours.get("record", (math.inf, math.nan))
        self._caution = ours.get("caution", 1.0)


def _is_correction(name: str) -> bool:
    return "corrections." in name
