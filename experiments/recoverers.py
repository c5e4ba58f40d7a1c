"""The standard benchmark for learned recoverers, and where they fail."""

from typing import Any

import torch

import torchsfp as sfp
from torchsfp.cli.arguments import find_config, read_config
from torchsfp.cli.report import print_table
from torchsfp.io.writing import figure_file, write_csv
from torchsfp.training.baseline import tuned_weight
from torchsfp.training.signals import gaussian_matrix

from .common import Draw, progress, timed

DEPTH, TEST_SEED = 16, 2**40
# For each column of the table: the SNR and A's condition number.
CASES = {
    "no noise": (None, None),
    "SNR 40": (40, None),
    "SNR 30": (30, None),
    "SNR 20": (20, None),
    "κ = 50": (None, 50),
}


def trained(config: str, data: sfp.SparseSignals, steps: int | None, **options: Any) -> tuple[Any, float]:
    """The net of a shipped config, trained as that config says, and the seconds that it took."""
    settings = read_config(find_config(config))
    net = getattr(sfp.nets, settings["net"])(data.A, DEPTH, **options)
    fitting = {key: settings[key] for key in ("steps", "learning_rate", "weight_rate", "layerwise") if key in settings}
    if data.density == 0.1:  # a config may train on denser signals than the benchmark's
        data = sfp.SparseSignals(data.A, settings["density"], data.snr_db)
    return net, timed(sfp.fit, net, data, progress=False, **(fitting | ({"steps": steps} if steps else {})))[1]


@torch.no_grad()
def curve(net: Any, data: sfp.SparseSignals, count: int) -> list[float]:
    b, x = data.sample(count, TEST_SEED)
    return sfp.nmse_db(net(b, all_layers=True), x).tolist()


def benchmark(*, runs: list[list[Any]], count: int, output: str, steps: int | None = None) -> None:
    """NMSE at 16 layers, the worst over the matrices that each net is trained for.

    Args:
        runs: each is a config's name or "FISTA", a list of cases, and a number of matrices.
        count: test signals.
    """
    scores: dict[str, dict[str, list[float]]] = {}
    longest, curves = {}, {}
    jobs = [(name, case, seed) for name, cases, matrices in runs for case in cases for seed in range(matrices)]
    for name, case, seed in progress(jobs, "training"):
        snr_db, condition = CASES[case]
        data = sfp.SparseSignals(gaussian_matrix(250, 500, condition=condition, seed=seed), 0.1, snr_db)
        if name == "FISTA":
            weight, seconds = timed(tuned_weight, data.A, sfp.FISTA(), DEPTH, *data.sample(min(count, 100), 0))
            net = sfp.nets.Recoverer(data.A, sfp.Unrolled(sfp.FISTA(), DEPTH), penalty=sfp.L1(weight))
        else:
            net, seconds = trained(name, data, steps)
            name = type(net).__name__
        errors = curve(net, data, count)
        scores.setdefault(name, {}).setdefault(case, []).append(errors[-1])
        longest[name] = max(longest.get(name, 0), seconds)
        if case == "no noise" and seed == 0:
            curves[name] = errors
    rows = [
        [name, *(f"{max(own[case]):.1f}" if case in own else "" for case in CASES), f"{longest[name]:.0f}"]
        for name, own in scores.items()
    ]
    print_table(["NMSE, dB", *CASES, "longest training, s"], rows)
    with figure_file(output, (7, 4.2)) as figure:
        axes = figure.subplots()
        for name, errors in curves.items():
            axes.plot(range(1, DEPTH + 1), errors, ".-", label=name)
        axes.set(xlabel="layer", ylabel="NMSE, dB", title="250×500, no noise")
        axes.legend()


def mismatch(*, configs: list[str], count: int, output: str, steps: int | None = None) -> None:
    """Nets trained at density 0.1 without noise, tested on other signals, and trained again on the coherent DCT."""
    A, cosines = gaussian_matrix(250, 500), Draw(0).cosines(250, 500, 5)
    coherent, plain = sfp.SparseSignals((cosines / cosines.norm(dim=0)).float(), 0.03), sfp.SparseSignals(A)
    tests = {
        "as trained": plain,
        "density 0.05": sfp.SparseSignals(A, 0.05),
        "density 0.2": sfp.SparseSignals(A, 0.2),
        "amplitude 0.1": sfp.SparseSignals(A, amplitude=0.1),
        "amplitude 10": sfp.SparseSignals(A, amplitude=10),
        "SNR 20": sfp.SparseSignals(A, 0.1, 20),
    }
    variants = [(name, "", {}) for name in configs]
    variants += [
        ("learned_fbs", f", {label}", {"learn": ("step", "threshold", "momentum", *extra)})
        for label, extra in (("α = 0", ()), ("α learned", ("alpha",)))
    ]
    rows = []
    for name, label, options in progress(variants, "training"):
        net = trained(name, plain, steps, **options)[0]
        cells = [f"{curve(net, data, count)[-1]:.1f}" for data in tests.values()]
        hard = "" if options else f"{curve(trained(name, coherent, steps)[0], coherent, count)[-1]:.1f}"
        rows.append([type(net).__name__ + label, *cells, hard])
    header = ["NMSE, dB", *tests, "DCT, F = 5"]
    print_table(header, rows)
    write_csv(output, [header, *rows])


def unknown_conditions(*, count: int, output: str, steps: int | None = None) -> None:
    """One `LearnedVAMP` for densities from 0.05 to 0.15 and SNRs from 15 to 60, tested at density 0.1."""
    A = gaussian_matrix(250, 500)
    nets = {
        "untrained": sfp.nets.LearnedVAMP(A, DEPTH),
        "trained on the ranges": trained("learned_vamp", sfp.SparseSignals(A, (0.05, 0.15), (15, 60)), steps)[0],
    }
    tests = {name: sfp.SparseSignals(A, 0.1, snr_db) for name, (snr_db, condition) in CASES.items() if not condition}
    rows = [[name, *(f"{curve(net, data, count)[-1]:.2f}" for data in tests.values())] for name, net in nets.items()]
    print_table(["NMSE, dB", *tests], rows)
    write_csv(output, [["NMSE, dB", *tests], *rows])
