"""These tests run on the simulated device, as CUDA and as MPS, or on the real one that `DEVICE` names."""

import os

import pytest
import torch

REAL = os.environ.get("DEVICE", "cpu")


@pytest.fixture(params=["like CUDA", "like MPS"] if REAL == "cpu" else [REAL])
def device(request):
    if REAL != "cpu":
        yield torch.zeros(1, device=REAL).device
        return
    from tests.device import simulated

    # Deterministic mode only takes operators away, so what passes in it passes without it too.
    torch.use_deterministic_algorithms(request.param == "like CUDA")
    try:
        with simulated.switched_on(like_mps=request.param == "like MPS") as device:
            yield device
    finally:
        torch.use_deterministic_algorithms(False)


@pytest.fixture
def counted():
    """The simulated device's module, switched on. Real hardware cannot be counted."""
    if REAL != "cpu":
        pytest.skip("only the simulated device counts launches and waits")
    from tests.device import simulated

    with simulated.switched_on():
        yield simulated
