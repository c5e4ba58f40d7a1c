"""`fit` on modules, losses and optimisers of the user's own."""

import copy

import pytest
import torch
from pytorch_lightning import Trainer
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, TensorDataset

import torchsfp as sfp
from tests.helpers import close, instance, randn

LEFT, RIGHT = randn(40, 3).float(), randn(40, 3, seed=1).float()
TARGET = 2 * LEFT - RIGHT
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}


class Mixer(nn.Module):
    def __init__(self):
        super().__init__()
        self.shares = nn.Parameter(torch.zeros(2))

    def forward(self, left, right):
        return self.shares[0] * left + self.shares[1] * right


ITEMS = {
    "tuples": TensorDataset(LEFT, RIGHT, TARGET),
    "dicts": [{"right": r, "target": t, "left": a} for a, r, t in zip(LEFT, RIGHT, TARGET, strict=True)],
}


@pytest.mark.parametrize("loss", [None, F.mse_loss], ids=["decibels", "own"])
@pytest.mark.parametrize("name", ITEMS)
def test_items_of_several_inputs(name, loss):
    sfp.fit(model := Mixer(), ITEMS[name], loss=loss, steps=60, batch_size=16, learning_rate=0.2, progress=False)
    close(model.shares.detach(), [2, -1], 0.05)


def test_a_given_optimiser_takes_the_steps_of_a_plain_loop():
    def sgd(parameters):
        return torch.optim.SGD(parameters, 0.1, momentum=0.2)

    fitted, plain = Mixer(), Mixer()
    losses = sfp.fit(fitted, DataLoader(ITEMS["tuples"], 40), loss=F.mse_loss, optimizer=sgd, steps=5, progress=False)
    optimizer = sgd(plain.parameters())
    for _ in range(5):
        optimizer.zero_grad()
        F.mse_loss(plain(LEFT, RIGHT), TARGET).backward()
        optimizer.step()
    close(fitted.shares.detach(), plain.shares.detach(), 1e-6)
    assert losses[-1][1] == pytest.approx(F.mse_loss(plain(LEFT, RIGHT), TARGET).item(), 1e-5)


def test_labels_after_a_pair_are_passed_over():
    A = instance()[0].float()
    b, x = sfp.SparseSignals(A).sample(40, 0)
    runs = [
        sfp.fit(copy.deepcopy(sfp.nets.ALISTA(A, 2)), TensorDataset(b, x, *more), steps=3, progress=False)
        for more in ((), (torch.arange(40),))
    ]
    assert runs[0] == runs[1]


def test_skipped_steps_are_reported():
    spoiled = LEFT.clone()
    spoiled[0] = torch.nan
    options = {"validation": ITEMS["tuples"], "loss": F.mse_loss, "steps": 8, "progress": False}
    with pytest.warns(UserWarning, match="2 of 8 steps were skipped"):
        sfp.fit(model := Mixer(), DataLoader(TensorDataset(spoiled, RIGHT, TARGET), 10), **options)
    assert model.shares.isfinite().all() and model.shares.any()
    with pytest.raises(ValueError, match="all 8 steps were skipped"):
        sfp.fit(Mixer(), DataLoader(TensorDataset(spoiled, RIGHT, TARGET), 40), **options)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (LEFT, {"loss": F.mse_loss}, "loss needs a target"),
        (LEFT, {}, "Linear has no objective"),
        (TensorDataset(LEFT, RIGHT), {"loss": lambda a, b: a - b}, "one real number"),
        (TensorDataset(LEFT, RIGHT[:, 0]), {}, "pass loss="),
        (TensorDataset(LEFT, RIGHT), {"optimizer": torch.optim.Adam, "learning_rate": 0.1}, "set the rate in"),
        (TensorDataset(LEFT, RIGHT), {"layerwise": True}, "needs a network with layers"),
    ],
)
def test_what_cannot_work_is_refused(data, options, message):
    with pytest.raises(ValueError, match=message):
        sfp.fit(nn.Linear(3, 3), data, steps=1, progress=False, **options)


@pytest.mark.parametrize("wrap", [lambda b: sfp.training.RecoveryData(b, steps=1), lambda b: DataLoader(b, 8)])
def test_your_own_trainer_prepares_the_net_as_fit_does(wrap):
    A, b, _ = instance(20, 40, 32, dtype=torch.float32)
    by_fit, by_trainer = sfp.nets.LearnedFBS(A, 2), sfp.nets.LearnedFBS(A, 2)
    sfp.fit(by_fit, b, steps=10, progress=False)
    feed = wrap(b)
    Trainer(max_steps=10, accelerator="cpu", **QUIET).fit(sfp.training.RecoveryModule(by_trainer, steps=10), feed)
    assert (by_trainer.design, by_trainer.aim) == (by_fit.design, by_fit.aim) == ("annealed", "objective")
    if not isinstance(feed, DataLoader):
        close(by_trainer(b), by_fit(b), 1e-6)


def test_signals_are_new_unless_seeded():
    signals = sfp.SparseSignals(instance()[0])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = signals.sample(9)[1], signals.sample(9)[1]
        torch.manual_seed(0)
        assert torch.equal(signals.sample(9)[1], first) and not torch.equal(first, second)
