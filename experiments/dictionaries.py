"""Learned solvers on real dictionaries, and learning the dictionary itself."""

from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningModule, Trainer
from torch import Tensor, nn
from torch.nn.functional import normalize
from torch.utils.data import DataLoader

import torchsfp as sfp
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file, write_csv
from torchsfp.training.fitting import quiet_lightning

from .bench.real_data import load
from .bench.workloads import best_time
from .common import progress, timed

DEPTH = 16


def coding_task(folder: str, name: str) -> tuple[Tensor, Tensor, Tensor, float]:
    """A, the signals to train and to test on, and γ: 0.1 for patches, and else a hundredth of the usual γmax."""
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = normalize(torch.tensor(load_digits().data))
        A, b = digits[:256].T, digits[256:]
    else:
        A, b = map(torch.tensor, load(folder, name))
    A, b = A.float().contiguous(), b.float()
    if name == "patches":
        return A, torch.tensor(np.load(f"{folder}/patches.npz")["train"]).float(), b, 0.1
    b, held = b[torch.randperm(len(b), generator=torch.Generator().manual_seed(0))], min(len(b) // 4, 500)
    return A, b[held:], b[:held], float((b @ A).abs().amax(-1).median()) / 100


@torch.no_grad()
def _in_equal_time(net: sfp.nets.Recoverer, problem: sfp.Problem, best: Tensor) -> Tensor:
    """FISTA's excess objective. It is charged for its iterations alone, and not for finding its step."""

    def fista(count: int) -> sfp.Solution:
        return sfp.solve(problem, sfp.FISTA(), tol=0, max_iter=count)

    each = (best_time(lambda: fista(104)) - best_time(lambda: fista(4))) / 100
    return fista(max(1, round(best_time(lambda: net(problem.Q.b)) / each))).objective.mean() / best - 1


def coding(*, data: str, names: list[str], nets: list[str], output: str, steps: int | None = None) -> None:
    """The mean objective above the optimum, as a share of it, after 16 layers that were trained on b alone.

    In brackets is FISTA's excess over the net's, after 16 iterations and after as many as take the net's time.
    """
    rows = []
    for name in progress(names, "dictionaries"):
        A, training, b, weight = coding_task(data, name)
        problem = sfp.Problem(A, b, penalty=sfp.L1(weight))
        best = sfp.solve(sfp.Problem(A.double(), b.double(), penalty=sfp.L1(weight))).objective.mean()
        fista = sfp.solve(problem, sfp.FISTA(), tol=0, max_iter=DEPTH).objective.mean() / best - 1
        rows.append([name, f"{fista:.2g}"])
        for kind in nets:
            design = "annealed" if kind.startswith(("annealed", "Learned")) else None
            net = getattr(sfp.nets, kind.removeprefix("annealed "))(A, DEPTH, weight=weight, design=design)
            sfp.fit(net, training, steps=steps, progress=False)
            excess = problem.objective(net(b).detach()).mean() / best - 1
            rows[-1].append(
                f"{excess:.2g} ({fista / excess:.0f}×; {_in_equal_time(net, problem, best) / excess:,.1f}×)"
            )
        cold, warm = sfp.solve(problem, sfp.FISTA(), tol=1e-3), net.solve(b, sfp.FISTA(), tol=1e-3)
        rows[-1].append(" → ".join(f"{run.iterations.float().mean():.0f}" for run in (cold, warm)))
    header = ["excess objective", "FISTA", *nets, f"FISTA's iterations to 1e-3, from zero → from {nets[-1]}"]
    print_table(header, rows)
    write_csv(output, [header, *rows])


class DictionaryLearner(LightningModule):
    """Lowers the lasso's optimal value, whose gradient in the dictionary `solve` provides."""

    def __init__(self, start: Tensor, weight: float, rate: float = 0.05) -> None:
        super().__init__()
        self.atoms, self.penalty, self.rate = nn.Parameter(normalize(start, dim=0)), sfp.L1(weight), rate

    @property
    def dictionary(self) -> Tensor:
        return normalize(self.atoms, dim=0)

    def training_step(self, b: Tensor) -> Tensor:
        problem = sfp.Problem(self.dictionary, b, penalty=self.penalty)
        return problem.objective(sfp.solve(problem).x).mean()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), self.rate, betas=(0.7, 0.99))
        schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, self.trainer.max_steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def learned_dictionary(signals: Tensor, atoms: int, weight: float, steps: int, batch_size: int) -> Tensor:
    draws = torch.randint(len(signals), (steps, batch_size), generator=torch.Generator().manual_seed(0))
    learner = DictionaryLearner(signals[:: len(signals) // atoms][:atoms].T, weight)
    silent = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    with quiet_lightning():
        trainer = Trainer(max_steps=steps, accelerator="cpu", enable_model_summary=False, **silent)
        trainer.fit(learner, DataLoader(signals, batch_size=None, sampler=list(draws)))
    return learner.dictionary.detach()


def learning(*, data: str, atoms: int, weight: float, budgets: list[int], output: str) -> None:
    """Learn a dictionary of patches beside SPAMS's `trainDL`, on the same threads, and judge both on other pictures.

    Args:
        budgets: numbers of batches, of 512 patches each.
    """
    import spams

    _, training, b, _ = coding_task(data, "patches")

    def judged(dictionary: Any, seconds: float) -> str:
        problem = sfp.Problem(torch.as_tensor(dictionary).double(), b.double(), penalty=sfp.L1(weight))
        return f"{sfp.solve(problem).objective.mean():.5f} in {seconds:.1f} s"

    columns, rows = np.asfortranarray(training.T), []
    settings = {"K": atoms, "lambda1": weight, "batchsize": 512, "numThreads": torch.get_num_threads()}
    learned_dictionary(training, atoms, weight, 2, 512)  # loads the kernels
    for steps in budgets:
        ours, theirs = (
            timed(learned_dictionary, training, atoms, weight, steps, 512),
            timed(spams.trainDL, columns, iter=steps, verbose=False, **settings),
        )
        rows.append([str(steps), judged(*ours), judged(*theirs)])
    print_table(["batches", "held-out objective: torchsfp", "SPAMS"], rows)
    with figure_file(output, (6, 6)) as figure:
        tiles = nn.functional.pad(ours[0].T.reshape(-1, 16, 8, 8), (0, 1, 0, 1), value=-0.3)
        axes = figure.subplots()
        axes.imshow(tiles.transpose(1, 2).flatten(0, 1).flatten(1), cmap="gray", vmin=-0.3, vmax=0.3)
        axes.axis("off")
