"""Run by `make interop`, in the environment that has deepinv."""

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchsfp as sfp
from tests.docs import run_page
from tests.helpers import close, randn
from torchsfp import imaging

deepinv = pytest.importorskip("deepinv")
from torchsfp.interop.deepinv import Prior, Reconstructor  # noqa: E402

IMAGES = randn(4, 1, 8, 8).float().relu()


def blur(**options):
    return deepinv.physics.Blur(
        torch.tensor([[[[0, 0.1, 0], [0.1, 0.7, 0.05], [0, 0.05, 0]]]]), padding="circular", **options
    )


def test_a_noisy_physics_is_used_without_its_noise_and_agrees_with_deepinv():
    physics = blur(noise_model=deepinv.physics.GaussianNoise(0.5))
    y, options = physics.A(IMAGES), {"data_fidelity": deepinv.optim.L2(), "stepsize": 1.0, "max_iter": 300}
    ours = Reconstructor(penalty=sfp.L1(0.05), tol=1e-5)(y, physics)
    close(ours, deepinv.optim.PGD(prior=deepinv.optim.L1Prior(), lambda_reg=0.05, **options)(y, physics), 1e-3)
    close(ours, deepinv.optim.PGD(prior=Prior(sfp.L1(0.1)), lambda_reg=0.5, **options)(y, physics), 1e-3)
    close(Prior(sfp.L1())(IMAGES), deepinv.optim.L1Prior()(IMAGES), 1e-5)


def test_mri_physics_with_two_real_channels():
    physics, x = deepinv.physics.MRI(imaging.line_mask((8, 8), 2).float()), IMAGES.reshape(2, 2, 8, 8)
    solution = sfp.solve(sfp.Problem(physics, physics(x), penalty=sfp.L1(0.01)))
    assert solution.x.shape == x.shape and solution.converged.all()


@pytest.mark.parametrize("fixed", [False, True], ids=["stack", "net"])
def test_trains_in_the_trainer(fixed):
    physics = blur()
    if fixed:
        model = Reconstructor(imaging.ImagingNet(sfp.as_operator(physics, example=IMAGES), 2))
    else:
        model = Reconstructor(sfp.Unrolled(sfp.FBS(), 3, learn=("step", "threshold")), penalty=sfp.L1(0.2))
    y = physics(IMAGES)
    before = (model(y, physics) - IMAGES).norm()
    optimizer, loader = torch.optim.Adam(model.parameters(), 1e-3), DataLoader(TensorDataset(IMAGES, y), 2)
    options = {"epochs": 10, "device": "cpu", "save_path": None, "verbose": False, "show_progress_bar": False}
    deepinv.Trainer(model=model, physics=physics, optimizer=optimizer, train_dataloader=loader, **options).train()
    assert (model(y, physics) - IMAGES).norm() < before


def test_the_docs_page(tmp_path):
    assert run_page("docs/interop.md", tmp_path, deepinv=True)
