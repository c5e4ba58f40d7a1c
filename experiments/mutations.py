"""Breaks the core on purpose, one fault at a time, to find what the tests miss: `python -m experiments.mutations`.

The faults go into a copy of the checkout. A first run without any notes which lines each test reaches, so that a
mutant meets only tests that could kill it. Each run is a fork, which spares it the import of torch. For that reason
this module must not import torchsfp, and is not among the experiments of `__main__`.
"""

import argparse
import ast
import hashlib
import importlib
import json
import os
import re
import shutil
import signal
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
SOLVING = [f"tests/solving/test_{name}.py" for name in ("certificate", "statuses", "solve", "twins", "multipliers")]
# Each area's sources, and its own tests.
AREAS = {
    "layers": (["layers/**/*.py"], ["tests/layers"]),
    "penalties": (["penalties/*.py"], ["tests/penalties"]),
    "sets": (["sets/*.py"], ["tests/sets"]),
    "certificate": (["problem/certificate.py", "problem/gap.py"], SOLVING),
}
HEAVY = ["torch", "torch._dynamo", "numba", "cvxpy", "scipy.sparse.linalg", "matplotlib", "pytest"]
SIGNS = {ast.Add: ast.Sub, ast.Sub: ast.Add}
OPPOSITES = {ast.Lt: ast.GtE, ast.LtE: ast.Gt, ast.Gt: ast.LtE, ast.GtE: ast.Lt}
# Faults in shapes and indices only crash, which says nothing of the tests.
NOT_ARITHMETIC = re.compile(r"\.shape|\.ndim|len\(|['\"]|^-\d+$")
SKIPPED_FIELDS = {"annotation", "returns", "slice", "decorator_list"}


class Mutant(NamedTuple):
    key: str
    area: str
    path: str
    node: Any
    lines: range
    replacement: str

    def __str__(self) -> str:
        return f"{self.key} {self.path}:{self.node.lineno}  {ast.unparse(self.node)}  ->  {self.replacement}"

    def applied_to(self, source: bytes) -> bytes:
        lines, node = source.splitlines(keepends=True), self.node
        before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
        after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
        return before + f"({self.replacement})".encode() + after


def faults(node: ast.AST, parent: ast.AST) -> Iterator[ast.AST]:
    """What could stand in a node's place: a flipped sign, a dropped term, a shifted constant, a swapped comparison."""
    match node:
        case ast.BinOp(left, ast.Add() | ast.Sub() as op, right):
            yield ast.BinOp(left, SIGNS[type(op)](), right)
            yield left
        case ast.BinOp(left, ast.Mult(), right):
            yield right
        case ast.BinOp(left, ast.Div(), _):
            yield left
        case ast.UnaryOp(ast.USub(), operand):
            yield operand
        case ast.Compare(left, [op], comparators) if type(op) in OPPOSITES:
            yield ast.Compare(left, [OPPOSITES[type(op)]()], comparators)
        case ast.Constant(float(value)):
            yield ast.Constant(1.5 * value or 0.1)
        case ast.Constant(int(value)) if isinstance(parent, ast.BinOp | ast.Compare):
            yield ast.Constant(value + 1 if value else 0.1)


def sites(parent: ast.AST, lines: range) -> Iterator[tuple[ast.AST, range, ast.AST]]:
    """Each fault, with the lines that a test must reach to meet it."""
    for field, value in ast.iter_fields(parent):
        for node in value if isinstance(value, list) else [value]:
            if field in SKIPPED_FIELDS or not isinstance(node, ast.AST) or isinstance(node, ast.Raise | ast.JoinedStr):
                continue
            within = lines
            if isinstance(node, ast.stmt):
                # A test meets a default or a module's constant without running its line.
                indirect = isinstance(node, ast.FunctionDef) or isinstance(parent, ast.Module | ast.ClassDef)
                within = range(sys.maxsize) if indirect else range(node.lineno, (node.end_lineno or 0) + 1)
            for fault in faults(node, parent):
                if not NOT_ARITHMETIC.search(ast.unparse(parent if isinstance(node, ast.Constant) else node)):
                    yield node, within, fault
            yield from sites(node, within)


def draw(root: Path, count: int, seed: int) -> list[Mutant]:
    """As many from each area. The order is that of a hash, so an edit elsewhere leaves a mutant and its key alone."""
    drawn = []
    for area, (patterns, _) in AREAS.items():
        found, seen = [], Counter[str]()
        for path in sorted(path for pattern in patterns for path in (root / "torchsfp").glob(pattern)):
            name = path.relative_to(root).as_posix()
            for node, lines, fault in sites(ast.parse(path.read_bytes()), range(0)):
                seen[label := f"{seed} {name} {ast.unparse(node)} {ast.unparse(fault)}"] += 1
                key = hashlib.sha256(f"{label} {seen[label]}".encode()).hexdigest()[:6]
                found.append(Mutant(key, area, name, node, lines, ast.unparse(fault)))
        drawn += sorted(found, key=lambda mutant: mutant.key)[: count // len(AREAS)]
    return drawn


class Session:
    """A pytest plugin. It runs the `chosen` tests in order, or else all of them while it notes the lines they reach."""

    def __init__(self, chosen: Sequence[str] | None, watched: Sequence[str] = ()) -> None:
        self.chosen, self.watched = chosen, {str(Path(path).resolve()): path for path in watched}
        self.tests: dict[str, dict] = {}
        self.failed: list[str] = []

    def pytest_collection_modifyitems(self, items: list) -> None:
        if self.chosen is not None:
            by_name = {item.nodeid: item for item in items}
            items[:] = [by_name[name] for name in self.chosen if name in by_name]

    def pytest_runtest_logstart(self, nodeid: str) -> None:
        self.reached: set[tuple[str, int]] = set()
        self.began = time.process_time()
        if self.watched:
            sys.settrace(lambda frame, *_: self.note if frame.f_code.co_filename in self.watched else None)

    def note(self, frame: Any, *_: Any) -> Callable:
        self.reached.add((self.watched[frame.f_code.co_filename], frame.f_lineno or 0))
        return self.note

    def pytest_runtest_logfinish(self, nodeid: str) -> None:
        sys.settrace(None)
        self.tests[nodeid] = {"seconds": time.process_time() - self.began, "lines": sorted(self.reached)}

    def pytest_runtest_logreport(self, report: Any) -> None:
        self.failed += [report.nodeid] * report.failed

    pytest_collectreport = pytest_runtest_logreport


def run_forked(session: Session, paths: Sequence[str], timeout: float) -> dict | None:
    """The session's results, or None if it ran out of time or crashed."""
    results = Path("session.json")
    results.unlink(missing_ok=True)
    if (child := os.fork()) == 0:
        try:
            signal.alarm(int(timeout))
            log = os.open("pytest.log", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
            os.dup2(log, 1)
            os.dup2(log, 2)
            # Bytecode is stamped to the second, so a mutant's could be taken for the original's.
            sys.dont_write_bytecode = session.chosen is not None
            sys.modules["pytest"].main(["-xq", "--tb=line", "-p", "no:cacheprovider", *paths], [session])
            results.write_text(json.dumps({"tests": session.tests, "failed": session.failed}))
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    return json.loads(results.read_text()) if results.exists() else None


def tests_for(mutant: Mutant, tests: dict[str, dict], seconds: float) -> list[str]:
    """Those that reach the fault and fit in the time: its area's first, and every function before its other cases."""
    own, cases, ranked = tuple(AREAS[mutant.area][1]), Counter[str](), []
    for name, test in sorted(tests.items(), key=lambda item: item[1]["seconds"]):
        if any(path == mutant.path and line in mutant.lines for path, line in test["lines"]):
            cases[function := name.partition("[")[0]] += 1
            ranked.append((not name.startswith(own), cases[function], test["seconds"], name))
    chosen = []
    for *_, cost, name in sorted(ranked):
        if cost <= seconds:
            chosen.append(name)
            seconds -= cost
    return chosen


def verdict(mutant: Mutant, chosen: Sequence[str], timeout: float) -> tuple[str, str]:
    if not chosen:
        return "survived", "no test reaches it in the time"
    path = Path(mutant.path)
    original = path.read_bytes()
    for bytecode in path.parent.glob(f"__pycache__/{path.stem}.*.pyc"):
        bytecode.unlink()
    try:
        path.write_bytes(mutant.applied_to(original))
        results = run_forked(Session(chosen), sorted({name.partition("::")[0] for name in chosen}), timeout)
    finally:
        path.write_bytes(original)
    if results is None:
        return "stopped", "out of time, or a crash"
    return ("killed", results["failed"][0]) if results["failed"] else ("survived", f"{len(results['tests'])} tests")


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments.mutations", description=__doc__)
    parser.add_argument("--count", type=int, default=52)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=20, help="how much testing a mutant must survive")
    parser.add_argument("--only", nargs="+", metavar="KEY", help="run just these of the mutants")
    parser.add_argument("--tests", nargs="+", default=[path for _, paths in AREAS.values() for path in paths])
    parser.add_argument("--copy", type=Path, default=ROOT / "results" / "mutations", help="a folder to work in")
    options = parser.parse_args(arguments)

    copy = options.copy.resolve()
    marker = copy / ".copy-for-mutations"
    if copy == ROOT.resolve() or (copy.exists() and any(copy.iterdir()) and not marker.exists()):
        sys.exit(f"error: {copy} holds other files, which would be overwritten")
    copy.mkdir(parents=True, exist_ok=True)
    marker.touch()
    # The compiled kernels come along, in __pycache__.
    for folder in ("torchsfp", "tests", "experiments"):
        shutil.rmtree(copy / folder, ignore_errors=True)
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(ROOT / "pyproject.toml", copy)
    os.chdir(copy)
    sys.path.insert(0, str(copy))
    sys.modules.pop("experiments", None)
    for name in HEAVY:
        importlib.import_module(name)

    mutants = [m for m in draw(copy, options.count, options.seed) if not options.only or m.key in options.only]
    clean = run_forked(Session(None, [mutant.path for mutant in mutants]), options.tests, timeout=1800)
    if clean is None or clean["failed"] or not clean["tests"]:
        sys.exit(f"error: the tests must pass without a fault: see {copy / 'pytest.log'}")
    counts = Counter[str]()
    for mutant in mutants:
        outcome, reason = verdict(mutant, tests_for(mutant, clean["tests"], options.seconds), 2 * options.seconds + 15)
        counts[outcome] += 1
        print(f"{outcome:8} {mutant}  ({reason})", flush=True)
    print(f"{len(mutants)} mutants:", ", ".join(f"{count} {outcome}" for outcome, count in sorted(counts.items())))


if __name__ == "__main__":
    main(sys.argv[1:])
