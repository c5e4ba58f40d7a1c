"""Any text gives the right value or a ValueError."""

import contextlib
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from torchsfp.io.cfl import parse_header
from torchsfp.io.tables import Layout, read_table
from torchsfp.radiotherapy import Goal

pytestmark = pytest.mark.filterwarnings("ignore:.*ambiguous")
many = settings(max_examples=300)


def soup(*words):
    """Text that is nearly right, and so reaches further into a parser than random characters do."""
    numbers = st.sampled_from(["0", "1", "95", "0.5", "1,5", "1,000", "1e3", "1e999", "9" * 400, "٣", "²", "-", "."])
    return st.lists(st.sampled_from([*words, " ", "\t", ",", ";"]) | numbers | st.text(max_size=2), max_size=14).map(
        "".join
    )


def table(folder, text):
    (path := folder.getbasetemp() / "table.csv").write_bytes(text.encode())
    return read_table(path, Layout())


@many
@given(
    text=soup("PTV ", "D", "V", "DC", "gEUD", "Dmean", " >= ", "<", "Gy", "cGy", "%", "cc", " weight ", " priority ")
)
def test_any_goal_is_sound_or_refused(text):
    for attempt in (text, f"PTV D{text} >= 50", f"PTV V20Gy < {text}", f"PTV Dmax < {text}"):
        with contextlib.suppress(ValueError):
            goal = Goal.parse(attempt, prescription=60)
            assert 0 <= goal.dose < math.inf and 0 < goal.weight < math.inf and (goal.absolute or goal.volume <= 100)


@many
@given(
    name=st.from_regex(r"[A-Za-zа-я][\w-]{0,8}( [LR0-9])?", fullmatch=True),
    dose=st.integers(1, 999),
    volume=st.integers(1, 999),
    unit=st.sampled_from(["%", "cc"]),
    gap=st.sampled_from(["", " "]),
    mark=st.sampled_from(".,"),
    relation=st.sampled_from(["<", "<=", ">", ">="]),
)
def test_a_written_goal_reads_back(name, dose, volume, unit, gap, mark, relation):
    amount, expected = (
        f"{volume // 10}{mark}{volume % 10}{unit}",
        (relation, dose / 10, Fraction(volume, 10), unit == "cc"),
    )
    assert Goal.parse(f"{name} D{amount}{gap}{relation}{gap}{10 * dose}{gap}cGy") == Goal(name, "D", *expected)
    assert Goal.parse(f"{name} V{dose / 10}Gy{gap}{relation}{gap}{amount}") == Goal(name, "V", *expected)


@many
@given(text=soup("\n", "\n", '"', "|", "a", "nan", "i", "+", "#", "sep=", "(", ")"))
def test_any_table_is_a_matrix_or_refused(tmp_path_factory, text):
    with contextlib.suppress(ValueError):
        found = table(tmp_path_factory, text)
        assert found.ndim == 2 and found.size and not np.isnan(found).any()


@many
@given(
    values=arrays(float, array_shapes(min_dims=2, max_dims=2), elements=st.integers(-9999, 9999).map(lambda k: k / 8)),
    dialect=st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", " ,", "|."]),
    header=st.booleans(),
)
@example(values=np.array([[1.125]]), dialect=";,", header=False)
def test_a_written_table_is_never_misread(tmp_path_factory, values, dialect, header):
    rows = [["a"] * values.shape[1]] * header + [
        [f"{value:.10g}".replace(".", dialect[1]) for value in row] for row in values
    ]
    try:
        found = table(tmp_path_factory, "\n".join(map(dialect[0].join, rows)))
    except ValueError as error:
        assert "pass --" in str(error)
    else:
        np.testing.assert_array_equal(found, values)


@many
@given(text=soup("# Dimensions\n", "\n", "#"), sizes=st.lists(st.integers(2, 999), min_size=1, max_size=8))
def test_any_cfl_header_gives_its_sizes_or_is_refused(text, sizes):
    assert parse_header(f"# Dimensions\n{' '.join(map(str, sizes))} 1 1 \n# Files\n 7", Path()) == tuple(sizes)
    with contextlib.suppress(ValueError):
        assert min(parse_header(f"# Dimensions\n{text}", Path())) > 0


@pytest.mark.parametrize("piece", ["1", "1,", "1.", " ", "1 +", '"', "D1 "])
def test_long_runs_end_without_backtracking(tmp_path_factory, piece):
    for parse in (Goal.parse, lambda text: table(tmp_path_factory, text), lambda text: parse_header(text, Path())):
        for count in (90, 100_000):
            with pytest.raises(ValueError):
                parse(f"{piece * count}i!x\n1;2;3x")
