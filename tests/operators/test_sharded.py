import subprocess
import sys

import pytest
import torch

import torchsfp as sfp
from tests.docs import ROOT


def test_two_ranks_with_uneven_shares_act_as_one_process_and_neither_hangs(tmp_path):
    command = [sys.executable, "-m", "tests.operators.two_ranks"]
    ranks = [subprocess.Popen([*command, str(rank), tmp_path], cwd=ROOT) for rank in range(2)]
    try:
        assert [rank.wait(300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    assert len(first) == 8 and all(map(torch.equal, first, second))


def test_it_asks_for_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        sfp.RowSharded(torch.eye(2))
