"""The structure of the package, and its docs."""

import ast
import graphlib
import importlib.util
import re
import subprocess
import sys

import pytest

from tests.docs import ROOT, run_page
from torchsfp.errors import require

LEVELS = [
    "errors tensors precision portable devices storable batched schedules renamed limits linalg anderson kernels",
    "operators sets penalties",
    "problem",
    "layers",
    "solving unrolled equilibrium data_consistency",
    "training nets io",
    "radiotherapy imaging interop",
    "__init__",
    "cli __main__",
]
LEVEL = {name: level for level, names in enumerate(LEVELS) for name in names.split()}
PAGES = ["README.md", "CONTRIBUTING.md", *sorted(str(path.relative_to(ROOT)) for path in ROOT.glob("docs/**/*.md"))]


def imports(package):
    """For each module, the project's modules that it imports, even inside a function or only for types."""
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in (ROOT / package).rglob("*.py")}
    graph = {}
    for name, path in names.items():
        found = graph[name] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), name.rpartition(".")[0])
                for part in (f"{source}.{alias.name}" for alias in node.names):
                    found.add(part if {part, f"{part}.__init__"} & names.keys() else source)
    return {
        name: {f"{other}.__init__" if f"{other}.__init__" in names else other for other in found} - {name}
        for name, found in graph.items()
    }


def test_imports_point_only_down():
    for name, sources in imports("torchsfp").items():
        for source in (source for source in sources if source.startswith("torchsfp.")):
            assert LEVEL[source.split(".")[1]] <= LEVEL[name.split(".")[1]], f"{name} imports {source}"


@pytest.mark.parametrize("package", ["torchsfp", "experiments"])
def test_no_import_circles_and_no_imports_of_tests(package):
    graph = imports(package)
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(graph) > 10
    assert not {name for name, sources in graph.items() if any(source.split(".")[0] == "tests" for source in sources)}


def test_importing_loads_nothing_heavy():
    code = "import sys, torchsfp; print(*{'pytorch_lightning', 'numba', 'matplotlib', 'sklearn'} & set(sys.modules))"
    assert not subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip()


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"pip install .*\[hdf5\]"):
        require("h5py", "A v7.3 .mat file")


@pytest.mark.parametrize("page", PAGES)
def test_a_page_s_links_lead_somewhere_and_its_code_runs(page, tmp_path):
    text = (ROOT / page).read_text()
    for link in re.findall(r"\]\((?!http|#)([\w./-]+)", text):
        assert (ROOT / page).parent.joinpath(link).exists(), link
    assert run_page(page, tmp_path) or "```python" not in text
