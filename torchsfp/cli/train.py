"""`torchsfp train`."""

from typing import Any, Literal

import torch
from torch.utils.data import TensorDataset

from .. import nets, training
from ..io import save
from ..io.arrays import split_source
from ..io.outputs import check_output
from ..io.tables import Layout
from ..training.signals import gaussian_matrix
from .arguments import find_config
from .inputs import Orientation, as_device, by_name, read_matrix, read_signals
from .report import DONE, say

_NETS = {name: getattr(nets, name) for name in nets.__all__ if name not in ("Recoverer", "ConvLISTA")}


def train(
    config: str | None = None,
    *,
    output: str | None = None,
    net: str = "LearnedFBS",
    depth: int = 16,
    net_options: dict[str, Any] | None = None,
    matrix: str | None = None,
    rows: int = 250,
    columns: int = 500,
    density: float | list[float] = 0.1,
    snr_db: float | list[float] | None = None,
    b: str | None = None,
    x: str | None = None,
    signals: Orientation | None = None,
    steps: int | None = None,
    batch_size: int = 64,
    learning_rate: float = 0.03,
    weight_rate: float = 1e-4,
    layerwise: bool = False,
    seed: int = 0,
    checkpoint: str | None = None,
    device: str = "auto",
    trainer: dict[str, Any] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    header: bool | None = None,
    index_column: bool | None = None,
    encoding: str | None = None,
) -> int:
    """Train a network and save it. Options on the command line override those in the config.

    Args:
        config: a YAML file with any of the options below as keys, or the name of a shipped one, such as learned_fbs.
        output: the saved network, NET.safetensors by default.
        net: LISTA, LISTACP, ALISTA, LearnedFBS, LearnedADMM, LearnedIHT or LearnedVAMP.
        depth: its layers.
        net_options: more arguments for its constructor.
        matrix: a file that holds A. By default A is Gaussian with unit columns.
        rows: of the Gaussian A.
        columns: of the Gaussian A.
        density: the share of non-zeros in the synthetic signals, or a range such as [0.05,0.15].
        snr_db: their signal-to-noise ratio, or a range. By default there is no noise.
        b: a file of measurements to train on, in place of synthetic signals.
        x: the signals behind them. Without it, training lowers the objective.
        signals: whether they are the rows or the columns of a square b or x.
        steps: of the optimiser: 400 by default, and 1200 for LISTA.
        batch_size: signals in each step, in each process.
        learning_rate: for the layers' scalars.
        weight_rate: for matrices.
        layerwise: add the layers one by one.
        seed: for A and the signals.
        checkpoint: a file from which a killed run resumes.
        device: such as cpu or cuda. By default the accelerator, if there is one.
        trainer: options for Lightning's Trainer, such as {devices: 2, strategy: ddp}.
    """
    kind, layout = by_name("net", net, _NETS), Layout(delimiter, decimal, header, index_column, encoding)
    as_device(device)  # an unknown one is refused before any work
    inputs = [split_source(name)[0] for name in (matrix, b, x) if name] + ([find_config(config)] if config else [])
    path = check_output(output or f"{kind.__name__}.safetensors", inputs=inputs)
    if checkpoint is not None and check_output(checkpoint, inputs=inputs).resolve() == path.resolve():
        raise ValueError("checkpoint and output must be different files")
    if (x is not None and b is None) or (b is not None and matrix is None):
        raise ValueError("x needs b, and b needs the matrix that measured it")
    A = gaussian_matrix(rows, columns, seed=seed) if matrix is None else read_matrix(matrix, layout)
    model = kind(A, depth, **(net_options or {}))
    target = as_device(device, model.A.dtype)
    model.to(target)
    data: training.SparseSignals | TensorDataset = training.SparseSignals(A, density, snr_db)
    if b is not None:
        files = [(b, model.A.output_shape), *([(x, model.A.input_shape)] if x else [])]
        parts = [torch.atleast_2d(read_signals(file, shape, layout, signals)) for file, shape in files]
        if len(parts[0]) != len(parts[-1]):
            raise ValueError(f"{b} holds {len(parts[0])} signals, but {x} holds {len(parts[-1])}")
        data = TensorDataset(*parts)
    options: dict[str, Any] = {"learning_rate": learning_rate, "weight_rate": weight_rate}
    options |= {
        "steps": steps,
        "batch_size": batch_size,
        "layerwise": layerwise,
        "seed": seed,
        "checkpoint": checkpoint,
    }
    losses = [loss for _, loss in training.fit(model, data, **(options | (trainer or {})))]
    if not (torch.distributed.is_initialized() and torch.distributed.get_rank()):
        save(model, path)
        place = (trainer or {}).get("accelerator", target.type)
        say(
            f"{kind.__name__} on {place}: validation loss from {losses[0]:.1f} dB to {min(losses):.1f} dB; saved {path}"
        )
    return DONE
