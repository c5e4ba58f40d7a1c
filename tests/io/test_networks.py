import json
from pathlib import Path

import pytest
import scipy.sparse
import torch
from torch import nn

import torchsfp as sfp
from tests.helpers import close, instance, randn
from torchsfp import imaging
from torchsfp.io.container import write_container
from torchsfp.io.outputs import atomic

A, b, _ = instance()
STORED = Path(__file__).parents[1] / "data"
NETS = {
    name: lambda name=name: getattr(sfp.nets, name)(A, 3)
    for name in sfp.nets.__all__
    if name not in ("Recoverer", "ConvLISTA")
} | {
    "complex": lambda: sfp.nets.LISTACP(randn(12, 20, dtype=torch.complex64), 2, selection=None),
    "learned matrix": lambda: sfp.nets.LearnedFBS(A, 2, learn_matrix=True),
    "sparse": lambda: sfp.nets.LearnedADMM(scipy.sparse.csr_array(A.numpy()), 2),
    "own stack": lambda: sfp.nets.Recoverer(
        A,
        sfp.Unrolled(sfp.FBS(alpha=sfp.schedules.Linear(0, 1, 3), step=[0.1, 0.05]), 3, learn=["step"], tied=True),
        penalty=sfp.L1MinusL2(0.1),
        C=sfp.Box(-1.0, 1.0),
    ),
    "sensing": lambda: imaging.ImagingNet(imaging.BlockSensing((8, 12), block=4), 2),
    "mri": lambda: imaging.ImagingNet(imaging.Fourier(imaging.line_mask((9, 12)), coils=randn(2, 9, 12)), 2),
    "ct": lambda: imaging.ImagingNet(imaging.Radon((1, 9, 12), 5), 2),
    "objective": lambda: sfp.nets.LISTA(A, 2, aim="objective"),
    "prior": lambda: imaging.PriorNet(imaging.Radon((9, 12), 5, fan=(30, 10), centre=11.5), 2),
    "learned sensing": lambda: imaging.PriorNet(imaging.BlockSensing((8, 12), matrix=nn.Parameter(randn(5, 16))), 2),
    "blur": lambda: imaging.ImagingNet(imaging.Convolution(randn(3, 3), (9, 12)), 2),
}


def perturbed(net):
    with torch.no_grad():
        for seed, parameter in enumerate(net.parameters()):
            parameter += 0.02 * randn(1, *parameter.shape, seed=seed)[0]
    return net


@pytest.mark.parametrize("make", NETS.values(), ids=NETS)
def test_round_trip(tmp_path, make):
    net = perturbed(make())
    sfp.save(net, tmp_path / "net.safetensors")
    loaded, measured = sfp.load(tmp_path / "net.safetensors"), randn(2, *net.A.output_shape).to(net.A.template())
    close(loaded(measured), net(measured), 1e-12)
    assert [name for name, _ in loaded.named_parameters()] == [name for name, _ in net.named_parameters()]


def test_your_own_code_is_passed_again(tmp_path):
    net = perturbed(sfp.nets.LISTA(A.float(), 2, prox=nn.Linear(20, 20)))
    sfp.save(net, tmp_path / "net")
    with pytest.raises(ValueError, match="prox=<your Linear>"):
        sfp.load(tmp_path / "net")
    assert torch.equal(sfp.load(tmp_path / "net", prox=nn.Linear(20, 20))(b.float()), net(b.float()))


def test_damaged_newer_and_foreign_files_are_refused(tmp_path):
    path = tmp_path / "net"
    sfp.save(NETS["ALISTA"](), path)
    whole = path.read_bytes()
    for content in (whole[:-9], whole[:-1] + bytes([whole[-1] ^ 1]), b"text"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            sfp.load(path)
    for version, message in ((4, "newer"), (1, "names the class 'Popen'")):
        write_container(path, "torchsfp network", version, {"class": "Popen", "arguments": {}}, {})
        with pytest.raises(ValueError, match=message):
            sfp.load(path)


KNOWN = {name: known for path in sorted(STORED.glob("*.json")) for name, known in json.loads(path.read_text()).items()}


@pytest.mark.parametrize("name", KNOWN)
def test_files_of_every_version_still_give_their_results_and_can_be_saved_again(name, tmp_path):
    sfp.save(net := sfp.load(STORED / f"{name}.safetensors"), tmp_path / "again")
    for either in (net, sfp.load(tmp_path / "again")):
        close(either(torch.tensor(KNOWN[name]["b"])), KNOWN[name]["x"], 1e-4)


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (path := tmp_path / "x.txt").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic(path) as draft:
        draft.write_text("new")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_an_intersection_is_saved_with_its_sets(tmp_path):
    net = sfp.nets.ALISTA(A, 2, C=sfp.Intersection(sfp.NonNegative(), sfp.Box(upper=0.3)))
    sfp.save(net, tmp_path / "net")
    close(sfp.load(tmp_path / "net")(b), net(b))
