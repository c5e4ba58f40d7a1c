"""Goals from a text file, a spreadsheet or PortPy's JSON."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from ..errors import warn
from ..io.outputs import FilePath
from ..io.text import existing, read_text
from .formats import refuse_dicom
from .goals import Goal, joined_prescriptions, parse_prescription, states_dose_unit
from .portpy import portpy_entries
from .prescriptions import Prescription, as_prescriptions, overridden
from .sheets import OTHER_DOSE, Entry, Sheet
from .workbooks import is_workbook, workbook_rows

_DELIMITERS = ";\t,|"
_COMMENT = re.compile(r"^\s*#.*|\s#\s.*|^\"?sep=.\"?$")
_STATES_A_LIMIT = r"[<>≤≥]|\b(?:dc?|c?v)_?\d|\b(?:d_?)?(?:min|max|mean|median|g?eud)\w*\W.*\d"
_MIGHT_BE_A_GOAL = re.compile(rf"=|\d\s*(?:c?gy|%|cc)|{_STATES_A_LIMIT}", re.IGNORECASE)
_NOT_GRAY = re.compile(r"(?<![\d\s])\s*(?:\bcgy|%)|^\s*(?:cgy|%)|centigray|\bper ?cent|relative dose", re.IGNORECASE)

Rows = Iterable[tuple[str, list[str]]]  # each row's place in the file, and its cells


def read_goals(
    path: FilePath, *, prescription: Prescription = None, encoding: str | None = None, sheet: str | None = None
) -> list[Goal]:
    """Reads a clinical protocol's goals from a file.

    Empty lines, # comments and a title are passed over, but nothing that might be a goal or change the meaning of one.

    Args:
        path: a text file with one goal a line, a CSV or `.xlsx` sheet whose header names its columns, or PortPy's JSON.
        prescription: in Gy, for doses in percent: a number, or a dict with one for each target. It takes the place of
            the file's own, which are lines such as `PTV prescription 60 Gy`.
        encoding: the code page of a file that is neither Unicode nor Windows-1252.
        sheet: the name of the worksheet, if a workbook has goals on several.

    Returns:
        A list of `Goal`, in the file's order.

    Example:
        >>> with open("goals.txt", "w") as file:
        ...     print("PTV D95 >= 95%", file=file)
        ...     print("Cord Dmax <= 4500 cGy", file=file)
        >>> [goal.dose for goal in rt.read_goals("goals.txt", prescription=60)]
        [57.0, 45.0]
    """
    file = existing(path)
    refuse_dicom(file)
    if is_workbook(file):
        entries = _from_workbook(path, sheet)
    elif sheet is not None:
        raise ValueError(f"sheet={sheet!r} names a worksheet, but {path} is no .xlsx workbook")
    else:
        text = read_text(path, encoding, has_names=True)
        is_json = file.suffix.lower() == ".json" or text.lstrip().startswith("{")
        entries = portpy_entries(path, text) if is_json else _from_text(path, text)
    return _parsed(path, entries, as_prescriptions(prescription))


@contextmanager
def _located(path: FilePath, place: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}, {place}: {error}") from None


def _parsed(path: FilePath, entries: Sequence[Entry], given: dict[str, float]) -> list[Goal]:
    stated, written, goals = dict[str, float](), [], []
    for entry in (entry for entry in entries if not entry.is_note):
        with _located(path, entry.place):
            found = parse_prescription(entry.text)
            stated = joined_prescriptions([stated, found])
        written += [] if found else [entry]
    known = overridden(stated, given)
    for entry in written:
        with _located(path, entry.place):
            goals.append(replace(Goal.parse(entry.text, prescription=known), aliases=entry.aliases))
    if not goals:
        raise ValueError(f"{path} holds no goals: write one a line, such as 'PTV D95 >= 50'")
    bare = next((entry for entry in written if not states_dose_unit(entry.text)), None)
    for place, note, *_ in (entry for entry in entries if entry.is_note):
        if bare is not None and _NOT_GRAY.search(note):
            advice = f"but {bare.text!r} has none, which would mean Gy: write the unit in each goal, or in a header"
            raise ValueError(f"{path}, {place}: {note.strip()!r} speaks of a unit, {advice}")
        if OTHER_DOSE.search(note):
            warn(f"{path}, {place}: {note.strip()!r} is not applied: goals are physical doses for the whole course")
    return goals


def _from_text(path: FilePath, text: str) -> list[Entry]:
    lines = text.split("\n")
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line[:10_000]], delimiter=delimiter, skipinitialspace=True), [])
            is_comment = _COMMENT.match(line) and cells[0] != "#"  # which may head the rows' numbers
            if not is_comment and Sheet.is_header(cells):
                titles = [(f"line {place}", [title]) for place, title in enumerate(lines[:number], 1)]
                rows = [(f"line {number + 1}", cells), *_records(path, lines, number + 1, delimiter)]
                return _from_table(path, titles, rows, commas=delimiter == ",")
    return _from_lines(path, [(f"line {place}", [line]) for place, line in enumerate(lines, 1)])


def _records(path: FilePath, lines: list[str], first: int, delimiter: str) -> Rows:
    """The rows from line `first` on. A quote that is never closed would swallow those after it."""
    rest = [line.replace('"', "") if line.lstrip().startswith("#") else line for line in lines[first:]]
    reader, done = csv.reader(io.StringIO("\n".join(rest)), delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > done + 1 and "".join(rest[done : reader.line_num]).count('"') % 2:
                raise csv.Error("a quotation mark is never closed")
            yield f"line {first + done + 1}", cells
            done = reader.line_num
    except csv.Error as error:
        raise ValueError(f"{path}, line {first + done + 1}: {error}") from None


def _from_workbook(path: FilePath, wanted: str | None) -> list[Entry]:
    sheets = workbook_rows(path, wanted)
    used = [name for name, rows in sheets.items() if any(_is_about_goals(cells) for _, cells in rows)]
    if len(used) > 1:
        raise ValueError(f"{path} has goals on the worksheets {used}: choose one with --sheet or sheet=")
    rows = sheets.pop(used[0]) if used else []
    notes = [Entry(place, " ".join(cells), is_note=True) for other in sheets.values() for place, cells in other]
    start = next((number for number, (_, cells) in enumerate(rows) if Sheet.is_header(cells)), None)
    return notes + (_from_lines(path, rows) if start is None else _from_table(path, rows[:start], rows[start:]))


def _is_about_goals(cells: list[str]) -> bool:
    return Sheet.is_header(cells) or any(re.search("[<>≤≥]", cell) for cell in cells)


def _from_table(path: FilePath, titles: Rows, rows: Rows, *, commas: bool = False) -> list[Entry]:
    (place, header), *body = rows
    entries = _from_lines(path, titles, above_header=True)
    with _located(path, place):
        sheet = Sheet(f"{path}, {place}", header, commas=commas)
    for place, cells in body:
        with _located(path, place):
            entries += sheet.entries(place, cells)
    return entries


def _from_lines(path: FilePath, rows: Rows, *, above_header: bool = False) -> list[Entry]:
    entries, started = [], False
    for place, cells in rows:
        whole = "\t".join(cell for cell in cells if cell)
        entries += [Entry(place, comment, is_note=True) for comment in _COMMENT.findall(whole)]
        line = _COMMENT.sub("", whole).strip(f" {_DELIMITERS}")
        if not line.strip(f' {_DELIMITERS}"'):
            continue
        with _located(path, place):
            is_goal = re.search(_STATES_A_LIMIT, line, re.IGNORECASE) if above_header else _MIGHT_BE_A_GOAL.search(line)
            if parse_prescription(line):
                entries.append(Entry(place, line))
            elif started or is_goal:
                entries, started = [*entries, Entry(place, _without_decoration(line))], not above_header
            else:
                entries.append(Entry(place, line, is_note=True))
    return entries


def _without_decoration(line: str) -> str:
    line = re.sub(r"^\s*(?:[-*•]\s+|\d+[;,\t|]\s*(?=.*\w[\s,;|]+[DVdv]))", "", line)  # a bullet, or a row's number
    if re.search(r"[<>≤≥=]\"?,\s*\d+,\d", line) or re.search(r"(?:(?<!\d),|,(?!\d))[^,]*[<>≤≥][^,]*\d,\d", line):
        raise ValueError(
            "the last comma is ambiguous, as a decimal mark or a new column: add a header that names the columns"
        )
    return line.replace("|", ";") if re.search(r"[<>≤≥=]\s*\||\|\s*[<>≤≥=]", line) else line
