import numpy as np
import pytest
import torch

from torchsfp.cli import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs `reconstruct` in an empty folder, checks its exit code, and returns the picture and what was printed."""
    monkeypatch.chdir(tmp_path)

    def run(arguments, code=0):
        found = main(f"reconstruct {arguments}{'' if ' -o ' in arguments else ' -o out.npy'}".split())
        said = "".join(capsys.readouterr())
        assert found == code, said
        return torch.from_numpy(np.load("out.npy")) if code != 2 and " -o " not in arguments else None, said

    return run
