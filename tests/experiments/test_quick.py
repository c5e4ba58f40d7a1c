"""Each experiment in its quick mode. Those that read public data run with `make experiments`, which sets DATA."""

import importlib.util
import inspect
import os
import re
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from safetensors.torch import load_file

from experiments.__main__ import CONFIGS, NAMES, main
from torchsfp.cli.arguments import read_config
from torchsfp.imaging.data import sample_images
from torchsfp.imaging.denoisers import WEIGHTS

DATA = os.environ.get("DATA") and Path(os.environ["DATA"]).resolve()
PEERS = {
    "bench_convolution": "sporco",
    "bench_equilibrium": "deepinv",
    "bench_filters": "sporco",
    "bench_iterations": "deepinv",
    "bench_lasso": "pyproximal",
    "bench_planning": "pyRadPlan",
    "bench_real": "spams",
    "bench_scans": "sigpy",
    "dictionary_learning": "spams",
    "tg119": "pyRadPlan",
}
OWN_DATA = ("bench_specialists", "recoverers_real")  # their quick modes read no file
LONG = ("bench_sharding", "bench_specialists", *PEERS)

# What must hold even in a quick run, given the first number of each printed row.
CLAIMS = {
    "campaign": lambda t: t["CONVERGED"] == 3,
    "dose_predictor": lambda t: t["trained"] < t["the prescription itself"],
    "iht": lambda t: t["IHT"] == t["solve, C = Sparse(k)"] == 100,
    "lou_yan_figure2": lambda t: t["solve"] == 100,
    "lou_yan_figure3": lambda t: max(t["L1−L2, FBS"], t["L1−L2, ADMM"], t["oracle"]) < t["L1"],
    "moudafi_gibali_figure2": lambda t: t["L1"] == t["L1−L2"] == 100,
    "q_lasso_path": lambda t: t["0.5"] == pytest.approx(7.2528, rel=1e-3),  # the least ‖x‖₁ with Ax in Q
    "recoverers": lambda t: t["ALISTA"] < t["FISTA"] - 20 < -25,
    "recoverers_mismatch": lambda t: t["LearnedFBS, α learned"] < -20,
    "recoverers_ranges": lambda t: t["trained on the ranges"] <= t["untrained"] + 0.1 < -80,
}


def first_numbers(printed):
    rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in printed.splitlines() if line[:2] == "| ")
    return {row[0]: float(number[0]) for row in rows if (number := re.match(r"-?\d+\.?\d*", row[1]))}


@pytest.mark.parametrize("name", NAMES)
def test_quick_mode(name, tmp_path, monkeypatch, capsys):
    folder = None if name in OWN_DATA else read_config(CONFIGS / f"{name}.yaml").get("data")
    if not DATA and (folder or name in LONG):
        pytest.skip("it runs with `make experiments`")
    if name in PEERS and not importlib.util.find_spec(PEERS[name]):
        pytest.skip(f"it needs {PEERS[name]}")
    monkeypatch.chdir(tmp_path)
    main([name, "--quick", *(["--data", str(DATA / Path(folder).relative_to("data"))] if folder else [])])
    printed = capsys.readouterr().out
    saved = Path(printed.rpartition("saved ")[2].strip())
    assert not re.search(r"\b(nan|inf)\b", printed) and saved.stat().st_size > 0
    assert name not in CLAIMS or CLAIMS[name](first_numbers(printed)), printed
    if saved.suffix == ".png":
        assert np.asarray(Image.open(saved).convert("L")).std() > 5
    if saved.suffix == ".csv" and name != "campaign":  # which lists only what went wrong
        assert re.search(r",[\"']?-?\d", saved.read_text())


@pytest.mark.parametrize("name", NAMES)
def test_a_config_suits_its_function(name):
    settings = read_config(CONFIGS / f"{name}.yaml")
    module, _, function = settings.pop("run").rpartition(".")
    try:
        run = getattr(importlib.import_module(f"experiments.{module}"), function)
    except ModuleNotFoundError as error:
        if error.name.startswith(("torchsfp", "experiments")):
            raise
        pytest.skip(f"it needs {error.name}")
    quick = settings.pop("quick", {})
    inspect.signature(run).bind(**{"output": ""} | settings | quick)


def test_a_few_steps_of_conv_lista_denoise(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for folder in ("train400", "set68"):
        Path(folder).mkdir()
        picture = next(iter(sample_images().values()))[:96, :96]
        Image.fromarray((255 * picture).byte().numpy()).save(f"{folder}/picture.png")
    main(["conv_denoising", "--quick", "--data", "."])
    assert float(re.search(r"([\d.]+) dB", capsys.readouterr().out)[1]) > 22  # the noisy picture has 20.2


def test_training_the_prior_writes_weights_like_the_shipped_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, picture in sample_images().items():
        Image.fromarray((255 * picture).byte().numpy()).save(f"{name}.png")
    main(["train_prior", "--quick", "--data", "."])
    assert load_file("results/prior.safetensors").keys() == load_file(WEIGHTS).keys()
    assert WEIGHTS.stat().st_size < 2e6
