"""Earlier names of modules and of learned parameters, which programs and pickles still use."""

import importlib
import sys

MODULES = {
    "layers.accelerated_fbs": "layers.nonconvex.accelerated_fbs",
    "layers.annealed": "layers.learned.annealed",
    "layers.dca": "layers.nonconvex.dca",
    "layers.extended_cq": "layers.feasibility.extended_cq",
    "layers.judging": "layers.base.judging",
    "layers.lbfgs": "layers.second_order.lbfgs",
    "layers.mine_fukushima": "layers.nonconvex.mine_fukushima",
    "layers.modified_cq": "layers.feasibility.modified_cq",
    "layers.multipliers": "layers.second_order.multipliers",
    "layers.newton": "layers.second_order.newton",
    "layers.parameters": "layers.base.parameters",
    "layers.passty": "layers.feasibility.passty",
    "layers.plug_and_play": "layers.learned.plug_and_play",
    "layers.primal_dual": "layers.adaptive.primal_dual",
    "layers.proximal": "layers.base.proximal",
    "layers.pursuit": "layers.adaptive.pursuit",
    "layers.split": "layers.feasibility.split",
    "layers.vamp": "layers.learned.vamp",
    "operators.adjoint_test": "operators.adjoints",
}

# A public name that left a module which still exists, and the module that has it now.
MEMBERS = {
    "imaging.sinograms.find_centre": "imaging.ct_geometry",
    "imaging.sinograms.line_integrals": "imaging.counts",
}

PARAMETERS = {"pull": "dual_weight"}


def install_aliases() -> None:
    """Make each old path a second name of the same module or function."""
    for old, new in MODULES.items():
        package, _, name = f"torchsfp.{old}".rpartition(".")
        module = sys.modules[f"{package}.{name}"] = importlib.import_module(f"torchsfp.{new}")
        setattr(sys.modules[package], name, module)
    for old, new in MEMBERS.items():
        home, _, name = f"torchsfp.{old}".rpartition(".")
        setattr(importlib.import_module(home), name, getattr(importlib.import_module(f"torchsfp.{new}"), name))
