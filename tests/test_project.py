"""The structure of the package, and its docs."""

import ast
import importlib.util
import re
import subprocess
import sys

import pytest

from docs.make_api import reference
from tests.docs import ROOT, run_page
from torchsfp.errors import require

LEVELS = [
    "errors tensors precision devices storable batched schedules kernels",
    "operators sets penalties",
    "problem",
    "layers",
    "solving unrolled",
    "training nets io",
    "radiotherapy imaging interop",
    "__init__",
    "cli __main__",
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names.split()}
PAGES = ["README.md", *sorted(f"docs/{path.name}" for path in (ROOT / "docs").glob("*.md"))]


def test_imports_point_only_down():
    for path in (ROOT / "torchsfp").rglob("*.py"):
        parts = path.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("torchsfp")):
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                for name in source.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert LEVEL.get(name, LEVEL["__init__"]) <= LEVEL[parts[1]], f"{path} imports {name}"


def test_importing_loads_nothing_heavy():
    code = "import sys, torchsfp; print(*{'pytorch_lightning', 'numba', 'matplotlib', 'sklearn'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip()


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"pip install .*\[hdf5\]"):
        require("h5py", "A v7.3 .mat file")


def test_the_api_reference_is_current():
    assert (ROOT / "docs/api.md").read_text() == reference(), "run make api"


@pytest.mark.parametrize("page", PAGES)
def test_a_page_s_links_lead_somewhere_and_its_code_runs(page, tmp_path):
    text = (ROOT / page).read_text()
    for link in re.findall(r"\]\((?!http|#)([\w./-]+)", text):
        assert (ROOT / page).parent.joinpath(link).exists(), link
    assert run_page(page, tmp_path) or "```python" not in text
