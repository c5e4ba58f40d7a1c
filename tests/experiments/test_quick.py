from pathlib import Path

import pytest

from experiments.__main__ import NAMES, main

NEED_PEERS = ("bench_lasso", "bench_real", "bench_patients", "bench_iterations", "bench_planning", "tg119")


@pytest.mark.parametrize("name", [name for name in NAMES if name not in NEED_PEERS])
def test_quick_mode(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    main([name, "--quick"])
    saved = capsys.readouterr().out.rpartition("saved ")[2].strip()
    assert Path(saved).stat().st_size > 0
