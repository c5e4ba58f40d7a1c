"""Earlier names of modules and parameters keep working."""

import importlib
import pickle
import subprocess
import sys

import pytest
import torch

import torchsfp as sfp
from tests.helpers import instance

# Earlier homes of the public names, and of the classes that a pickled stack holds.
PATHS = {
    "imaging.sinograms": "find_centre line_integrals",
    "layers.accelerated_fbs": "AcceleratedFBS",
    "layers.admm": "ADMM",
    "layers.annealed": "AnnealedADMM AnnealedLISTA RelaxedADMM",
    "layers.base": "Layer Setting counter",
    "layers.cq": "CQ SelfAdaptiveCQ",
    "layers.dca": "DCA",
    "layers.douglas_rachford": "DouglasRachford",
    "layers.extended_cq": "ExtendedCQ GradientCQ SplitForwardBackward TightFrameCQ",
    "layers.fista": "FISTA",
    "layers.forward_backward": "FBS ISTA",
    "layers.iht": "IHT is_l_stationary",
    "layers.judging": "Judged",
    "layers.lbfgs": "LBFGS",
    "layers.learned": "AdaptiveFBS CoupledISTA FreeISTA SelectiveISTA",
    "layers.mine_fukushima": "MineFukushima",
    "layers.modified_cq": "ModifiedCQ",
    "layers.multipliers": "ProximalMultipliers",
    "layers.newton": "Newton",
    "layers.omp": "OMP",
    "layers.parameters": "Tunable",
    "layers.passty": "Barycentric Passty",
    "layers.plug_and_play": "PlugAndPlay",
    "layers.primal_dual": "PrimalDual",
    "layers.proximal": "ProximalLayer",
    "layers.pursuit": "AdaptivePursuit",
    "layers.split": "SplitLayer",
    "layers.vamp": "VAMP",
    "operators.adjoint_test": "adjoint_error",
}


@pytest.mark.parametrize("path", PATHS)
def test_an_old_path_imports_and_unpickles_the_same_object(path):
    module, (package, name) = importlib.import_module(f"torchsfp.{path}"), path.split(".")
    assert getattr(getattr(sfp, package), name) is module
    for member in PATHS[path].split():
        found = getattr(module, member)
        assert found is getattr(getattr(sfp, package), member, found)
        assert pickle.loads(f"ctorchsfp.{path}\n{member}\n.".encode()) is found


def test_an_old_path_may_be_a_program_s_first_import():
    code = "from torchsfp.layers.newton import Newton; import torchsfp.operators.adjoint_test as m; m.adjoint_error"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pull_is_dual_weight_in_arguments_states_and_pickles():
    problem = sfp.Problem(*instance()[:2], penalty=sfp.L1(0.05))
    net, other = (sfp.Unrolled(sfp.AnnealedADMM(4), 4, learn=(name, "rho")) for name in ("dual_weight", "pull"))
    with torch.no_grad():
        for layer in net.layers:
            layer.corrections["dual_weight"] += 0.3
    expected = net(problem)
    assert not torch.allclose(other(problem), expected)

    other.load_state_dict({name.replace("dual_weight", "pull"): value for name, value in net.state_dict().items()})
    assert torch.equal(other(problem), expected)

    for layer in net.layers:
        layer.corrections = torch.nn.ParameterDict(list(zip(("pull", "rho"), layer.parameters(), strict=True)))
        layer.learned = ("pull", "rho")
    assert torch.equal(pickle.loads(pickle.dumps(net))(problem), expected)


def test_your_own_layer_keeps_a_parameter_named_pull():
    class Own(sfp.FBS):
        learnable = ("pull",)

    assert list(sfp.Unrolled(Own(), 1, learn="pull").state_dict()) == ["layers.0.corrections.pull"]
