"""The LightningModule: the loss, the optimiser and the best weights so far."""

import math
from typing import Any

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from ..tensors import as_count
from ..unrolled import Unrolled

CHECKPOINT_VERSION = 1
_GROWING = 0.6  # the share of a layer-by-layer run in which layers are still being added


class RecoveryModule(LightningModule):
    """Trains a network from b to x, and leaves it with the weights that validated best.

    The loss is in decibels: the NMSE where batches hold x, and otherwise the network's mean objective. A logarithm
    keeps the gradient useful while the error falls by many orders of magnitude.

    Args:
        steps: the length of the run, over which the rates fall to zero along a cosine.
        learning_rate: Adam's rate for the layers' scalar corrections.
        weight_rate: its rate for everything else, such as matrices and convolutions.
        layerwise: add the layers one by one, then train them all.

    Attributes:
        validations: pairs of the step and the validation loss.
    """

    def __init__(
        self,
        net: nn.Module,
        *,
        steps: int = 400,
        learning_rate: float = 0.03,
        weight_rate: float = 1e-4,
        layerwise: bool = False,
    ) -> None:
        super().__init__()
        if isinstance(net, Unrolled):
            raise TypeError("net must map b to x: wrap the stack as nets.Recoverer(A, stack, penalty=...)")
        if not any(parameter.requires_grad for parameter in net.parameters()):
            raise ValueError("net has nothing to train: name its parameters with learn=(...)")
        if not (learning_rate > 0 and weight_rate > 0):
            raise ValueError(f"learning_rate and weight_rate must be positive, got {learning_rate} and {weight_rate}")
        self.net: Any = net
        self.steps, self.layerwise = as_count(steps, "steps", 1), layerwise
        self.rates = (learning_rate, weight_rate)
        self.validations: list[tuple[int, float]] = []
        self.best: dict[str, Tensor] = {}
        self._sums: list[Tensor] = []

    def forward(self, b: Tensor) -> Tensor:
        return self.net(b)

    def _terms(self, batch: Any, **options: Any) -> Tensor:
        """The numerator and the denominator of the loss."""
        b, x = (*batch, None)[:2] if isinstance(batch, list | tuple) else (batch, None)
        estimate = self.net(b, **options)
        if x is None:
            objective = self.net.objective(b, estimate)
            return torch.stack([objective.sum(), objective.new_tensor(objective.numel())])
        if x.shape != estimate.shape:
            raise ValueError(
                f"items must be (b, x) with x of shape {tuple(estimate.shape[1:])}, got {tuple(x.shape[1:])}"
            )
        return torch.stack([(estimate - x).abs().square().sum(), x.abs().square().sum()])

    def training_step(self, batch: Any, _: int) -> Tensor:
        options = {}
        if self.layerwise:
            options["depth"] = min(self.net.depth, 1 + int(self.net.depth * self.global_step / (_GROWING * self.steps)))
        loss = _decibels(self._terms(batch, **options))
        self.log("train_db", loss, prog_bar=True, batch_size=1)
        if self.trainer.world_size > 1:  # DDP expects a gradient for every parameter, used or not
            loss = loss + 0 * sum(parameter.real.sum() for parameter in self.parameters())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One overflowing batch must not poison Adam's averages.
        size = nn.utils.clip_grad_norm_(self.parameters(), 1.0)
        if not size.isfinite():
            optimizer.zero_grad()

    def validation_step(self, batch: Any, _: int) -> None:
        self._sums.append(self._terms(batch))

    def on_validation_epoch_end(self) -> None:
        loss = float(self.trainer.strategy.reduce(_decibels(torch.stack(self._sums).sum(0))))
        self._sums.clear()
        self.log("validation_db", loss, prog_bar=True)
        if loss < min((past for _, past in self.validations if not math.isnan(past)), default=math.inf):
            self.best = {name: tensor.detach().cpu().clone() for name, tensor in self.net.state_dict().items()}
        self.validations.append((self.global_step, loss))

    def on_fit_end(self) -> None:
        if not self.best:
            raise ValueError("the validation loss was never finite: check the data for NaN and inf")
        self.net.load_state_dict(self.best)

    def configure_optimizers(self) -> Any:
        groups: tuple[list, list] = ([], [])
        for name, parameter in self.net.named_parameters():
            groups["corrections." not in name].append(parameter)
        optimizer = torch.optim.Adam(
            [{"params": group, "lr": rate} for group, rate in zip(groups, self.rates, strict=True) if group],
            betas=(0.9, 0.99),
            foreach=True,
        )

        def decay(step: int) -> float:
            return min(1, (step + 1) / (0.02 * self.steps)) * (1 + math.cos(math.pi * min(step / self.steps, 1))) / 2

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, decay)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["torchsfp"] = {"version": CHECKPOINT_VERSION, "best": self.best, "validations": self.validations}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        ours = checkpoint.get("torchsfp", {})
        if ours.get("version") != CHECKPOINT_VERSION:
            raise ValueError(
                f"the checkpoint has version {ours.get('version')}; this release reads {CHECKPOINT_VERSION}"
            )
        fixed = dict(self.named_buffers())
        for name, saved in checkpoint["state_dict"].items():
            if name.endswith("A.matrix") and name in fixed and not torch.equal(saved.cpu(), fixed[name].cpu()):
                raise ValueError("the checkpoint is from a run with another A: delete it, or name another")
        self.best, self.validations = ours["best"], ours["validations"]


def _decibels(terms: Tensor) -> Tensor:
    tiny = torch.finfo(terms.dtype).tiny
    return 10 * (terms[0].clamp(min=tiny).log10() - terms[1].clamp(min=tiny).log10())
