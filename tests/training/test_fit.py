import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.sparse
import torch
from pytorch_lightning import Callback, Trainer
from torch.utils.data import DataLoader, TensorDataset

import torchsfp as sfp
from tests.helpers import close, instance

A = instance(20, 40)[0].float()
SIGNALS = sfp.SparseSignals(A)
DATA = {
    "signals": SIGNALS,
    "dataset": TensorDataset(*SIGNALS.sample(200, 0)),
    "loader": DataLoader(TensorDataset(*SIGNALS.sample(200, 0)), 32, shuffle=True),
    "b alone": TensorDataset(SIGNALS.sample(200, 0)[0]),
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


def test_resuming_takes_new_rates_and_new_data(tmp_path):
    first, _ = fitted(checkpoint=tmp_path / "a.ckpt", steps=10)
    for name in "bc":
        shutil.copy(tmp_path / "a.ckpt", tmp_path / f"{name}.ckpt")
    frozen, _ = fitted(checkpoint=tmp_path / "b.ckpt", learning_rate=1e-9, weight_rate=1e-9)
    close(weights(frozen), weights(first), 1e-5)
    harder, _ = fitted(sfp.SparseSignals(A, 0.4), checkpoint=tmp_path / "c.ckpt")
    assert (weights(harder) - weights(first)).abs().max() > 0.01


@pytest.mark.parametrize("form", [torch.clone, scipy.sparse.csr_array])
def test_a_checkpoint_of_another_matrix_is_refused(form, tmp_path):
    options = {"checkpoint": tmp_path / "run.ckpt", "progress": False}
    sfp.fit(sfp.nets.LearnedADMM(form(A), 2), SIGNALS, steps=2, **options)
    with pytest.raises(ValueError, match="another A"):
        sfp.fit(sfp.nets.LearnedADMM(form(A.flip(0)), 2), SIGNALS, steps=4, **options)


def test_accumulated_batches_all_differ():
    seen = []

    class Watch(Callback):
        def on_train_batch_start(self, trainer, module, batch, _):
            seen.append(float(batch[0].sum()))

    fitted(accumulate_grad_batches=3, callbacks=[Watch()])
    assert len(set(seen)) == len(seen) == 60


def test_sixteen_bit_weights_are_refused():
    with pytest.raises(ValueError, match="round A"):
        fitted(precision="bf16-true")


def test_each_signal_draws_its_own_density_and_noise():
    b, x = sfp.SparseSignals(instance(200, 400)[0], (0.05, 0.3), (15, 60)).sample(200, 0)
    density, snr = (
        (x != 0).double().mean(-1),
        20 * (b.norm(dim=-1) / (b - x @ instance(200, 400)[0].T).norm(dim=-1)).log10(),
    )
    close(torch.stack([density.min(), density.max()]), [0.05, 0.3], 0.05)
    close(torch.stack([snr.min(), snr.max()]), [15, 60], 0.1)


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_forked_processes_report_their_validations(tmp_path):
    code = (
        "import torch, torchsfp as sfp; A = torch.randn(8, 16); net = sfp.nets.LISTA(A, 2); "
        "losses = sfp.fit(net, sfp.SparseSignals(A), steps=4, devices=2, strategy='ddp_fork', progress=False); "
        "print(losses[-1][0], any(p.any() for p in net.parameters()))"
    )
    job = {"SLURM_JOB_NAME": "job", "SLURM_NTASKS": "1", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}  # of one task
    settings = {"cwd": tmp_path, "env": os.environ | job | {"GLOO_SOCKET_IFNAME": "lo"}, "timeout": 300}
    assert subprocess.check_output([sys.executable, "-c", code], text=True, **settings).split()[-2:] == ["4", "True"]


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


def test_a_run_that_diverges_goes_on_from_its_best_weights():
    class Shock(Callback):
        def on_train_batch_end(self, trainer, module, *_):
            if trainer.global_step == 6:
                module.net.weight.data += 1e3

    net, b = torch.nn.Linear(3, 3, bias=False), torch.eye(3).repeat(20, 1)
    torch.nn.init.zeros_(net.weight)
    data = torch.utils.data.TensorDataset(b, b)
    losses = [loss for _, loss in sfp.fit(net, data, steps=40, weight_rate=0.1, callbacks=Shock(), progress=False)]
    assert losses[2] > 40 and losses[-1] < losses[1] - 6


@pytest.mark.parametrize("tasks", [{"SLURM_NTASKS": "4"}, {"SLURM_NTASKS": "4", "SLURM_NTASKS_PER_NODE": "4"}])
def test_one_process_trains_alike_inside_a_slurm_job(tasks, monkeypatch):
    expected = fitted(steps=4)[1]
    for name, value in ({"SLURM_JOB_NAME": "job", "SLURM_PROCID": "2", "SLURM_LOCALID": "2"} | tasks).items():
        monkeypatch.setenv(name, value)
    assert fitted(steps=4)[1] == expected


def test_a_run_that_never_improves_says_so():
    with pytest.warns(UserWarning, match="keeps the weights that it began with"):
        net, _ = fitted(steps=4, optimizer=lambda parameters: torch.optim.Adam(parameters, 0.01, maximize=True))
    b = SIGNALS.sample(4, 0)[0]
    close(net(b), sfp.nets.LISTA(A, 3)(b), 1e-5)
