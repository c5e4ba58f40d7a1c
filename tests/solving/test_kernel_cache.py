"""The cache of compiled kernels, on a copy of the package's cache code and two tiny kernels."""

import shutil
import subprocess
import sys

from tests.docs import ROOT

CALLER = "from .callee import value\nfrom .jit import entry\n\n@entry\ndef answer():\n    return value()\n"
CALLEE = "from .jit import kernel\n\n@kernel\ndef value():\n    return {}\n"
UNWRITABLE = """
from numba.core import caching
def refuse(self): raise OSError
caching._CacheLocator.ensure_cache_path = refuse
"""


def test_a_changed_callee_is_recompiled_and_each_compile_is_announced(tmp_path):
    package = tmp_path / "tiny"
    package.mkdir()
    for name in ("cache.py", "jit.py"):
        shutil.copy(ROOT / "torchsfp/kernels" / name, package)
    (package / "caller.py").write_text(CALLER)

    def run(value, before=""):
        (package / "callee.py").write_text(CALLEE.format(value))
        code = f"import sys; sys.modules['torch'] = sys\n{before}\nfrom tiny.caller import answer; print(answer())"
        done = subprocess.run(
            [sys.executable, "-B", "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
        )
        assert int(done.stdout) == value
        return done.stderr.splitlines()

    (first,) = run(1)
    assert "compiling" in first and run(1) == [] and run(2) == [first]
    (complaint,) = run(2, UNWRITABLE)
    assert "NUMBA_CACHE_DIR" in complaint
