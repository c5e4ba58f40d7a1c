"""Scans and photographs give on a device the pictures that they give on the CPU."""

import numpy as np
import pytest
import torch

from tests.helpers import close, randn
from tests.imaging.subjects import HEAD, coils, to_kspace
from torchsfp import imaging
from torchsfp.cli import main, reconstruct
from torchsfp.imaging import reconstruction
from torchsfp.imaging.data import resize

SMALL = resize(HEAD, (16, 16))


@pytest.fixture(autouse=True)
def shallow(monkeypatch):
    """The simulated device is slow, and two stages run the same code as twelve."""
    monkeypatch.setattr(reconstruction, "DEPTH", 2)


@pytest.mark.parametrize("name", ["blur", "seam", "hole"])
@pytest.mark.filterwarnings("ignore:the edges of b", "ignore:the picture does not")
def test_photographs(name, device):
    A, kernel = imaging.Inpainting(torch.ones(16, 16).tril(4)), torch.ones(3, 3) / 9
    A = A if name == "hole" else imaging.Blur(kernel, (16, 16))
    b = A(SMALL + torch.linspace(0, 2, 16))
    A = imaging.Convolution(kernel, (16, 16)) if name == "seam" else A
    here = imaging.reconstruct(A, b)
    there = imaging.reconstruct(A.to(device), b.to(device))
    assert there.device == device
    assert (there.cpu() - here).norm() < 1e-2 * here.norm()


@pytest.mark.parametrize(
    "scan", ["mri k.npy --noise_scan noise.npy", "ct counts.npy --flat 1000 --span 180 --centre 5.5"]
)
def test_the_command(scan, device, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("k.npy", to_kspace(coils((16, 16), 2) * SMALL))
    np.save("noise.npy", randn(2, 50, dtype=torch.complex64))
    np.save("counts.npy", 1000 * (-imaging.Radon((16, 16), 16, detectors=12)(SMALL / 8 + 0.05)).exp())
    codes = set()
    for name, place in (("here", torch.device("cpu")), ("there", device)):
        monkeypatch.setattr(reconstruct, "as_device", lambda _, place=place: place)
        codes.add(main(f"reconstruct {scan} -o {name}.npy".split()))
    assert len(codes) == 1
    close(*(torch.from_numpy(np.load(f"{name}.npy")) for name in ("there", "here")), 2e-2)
