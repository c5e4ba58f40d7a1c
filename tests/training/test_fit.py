import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from pytorch_lightning import Callback, Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchsfp as sfp
from tests.helpers import close, instance

A = instance(20, 40)[0].float()
SIGNALS = sfp.SparseSignals(A)
DATA = {
    "signals": SIGNALS,
    "dataset": TensorDataset(*SIGNALS.sample(200)),
    "loader": DataLoader(TensorDataset(*SIGNALS.sample(200)), 32, shuffle=True),
    "b alone": TensorDataset(SIGNALS.sample(200)[0]),
}


def fitted(data=SIGNALS, **options):
    net = sfp.nets.LISTA(A, 3)
    return net, sfp.fit(net, data, **{"steps": 20, "batch_size": 16, "progress": False} | options)


def weights(net):
    return torch.nn.utils.parameters_to_vector(net.parameters()).detach()


@pytest.mark.parametrize("name", DATA)
def test_trains_repeats_and_leaves_nothing_behind(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    (net, losses), (again, _) = (
        fitted(DATA[name], layerwise=name == "dataset"),
        fitted(DATA[name], layerwise=name == "dataset"),
    )
    assert losses[-1][1] < losses[0][1] - 0.1
    assert torch.equal(weights(net), weights(again)) and torch.equal(state, torch.get_rng_state())
    assert not list(tmp_path.iterdir())


def test_the_best_weights_are_kept():
    b, x = SIGNALS.sample(32, 5)
    net, losses = fitted(validation=TensorDataset(b, x), learning_rate=3.0, weight_rate=1.0)
    assert losses[-1][1] > min(loss for _, loss in losses)
    close(sfp.nmse_db(net(b), x), min(loss for _, loss in losses), 1e-4)


class Kill(Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 11:
            raise RuntimeError("killed")


def test_a_killed_run_resumes_to_the_same_weights(tmp_path):
    with pytest.raises(RuntimeError, match="killed"):
        fitted(checkpoint=tmp_path / "run.ckpt", callbacks=[Kill()])
    (resumed, losses), (whole, expected) = fitted(checkpoint=tmp_path / "run.ckpt"), fitted()
    close(weights(resumed), weights(whole), 1e-6)
    assert losses[-1] == pytest.approx(expected[-1])


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    stored = Path(__file__).parents[1] / "data"
    shutil.copy(stored / "checkpoint_v1.ckpt", tmp_path)
    net = sfp.load(stored / "learned_fbs_v1.safetensors")
    losses = sfp.fit(
        net, sfp.SparseSignals(net.A), steps=20, checkpoint=tmp_path / "checkpoint_v1.ckpt", progress=False
    )
    assert [step for step, _ in losses][:2] == [0, 2] and losses[-1][0] == 20


def test_the_module_and_the_data_work_in_your_own_trainer():
    module = sfp.training.RecoveryModule(sfp.nets.ALISTA(A, 2), steps=6)
    trainer = Trainer(
        max_steps=6, logger=False, enable_checkpointing=False, enable_progress_bar=False, accelerator="cpu"
    )
    trainer.fit(module, sfp.training.RecoveryData(SIGNALS, steps=3))
    assert module.validations[-1][0] == 6 and weights(module).any()


def test_two_gloo_processes(tmp_path):
    script = Path(__file__).with_name("two_ranks.py")
    subprocess.run([sys.executable, script, tmp_path], check=True, timeout=300, cwd=tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert torch.equal(first["weights"], second["weights"]) and first["weights"].any()
    assert not torch.equal(first["batch"], second["batch"])
    for rank in (first, second):
        close(rank["sharded"], first["whole"], 1e-4)
        assert rank["one"].shape == (1, 16)
