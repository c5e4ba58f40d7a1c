"""Numbers in CSV, TSV or plain text. What can be read in two ways is refused, never guessed."""

import csv
import re
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from .outputs import FilePath
from .text import read_text

_DIGITS = r"(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?"
_UNSIGNED = rf"(?:{_DIGITS}|inf(?:inity)?|nan)"
_NUMBER = re.compile(rf"[+-]?{_UNSIGNED}(?:j|[+-]{_UNSIGNED}?j)?", re.IGNORECASE)
_SPACED_COMPLEX = re.compile(r"(?<=[\d.]) *([+-]) +(?=[\d.][\d.,eEdD+-]*[ij]\b)")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[.,]\d{3})+")
_MISSING = ("", "na", "n/a", "#n/a", "null", "none", "-", "?")
_INDEX_NAMES = ("", "#", "index", "idx", "id", "row", "no", "no.", "nr", "unnamed: 0")
_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLE = 40


@dataclass(frozen=True)
class Layout:
    """What settles an ambiguous text file. None means that it is worked out."""

    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    header: bool | None = None
    index_column: bool | None = None
    encoding: str | None = None


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _Ambiguous(ValueError):
    """The table can be read in two ways, and the message names the option that settles which."""


class _MayHoldThousands(_Ambiguous):
    """The cells are numbers, but of doubtful size."""


def read_table(path: FilePath, layout: Layout) -> np.ndarray:
    """The file's numbers as a matrix."""
    text = read_text(path, layout.encoding)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip(" \t;,|\xa0")]
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(layout.delimiter or "", layout.delimiter)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?', lines[0][1])):  # Excel's way to name the delimiter
        delimiter, lines = delimiter or declared[1], lines[1:]
    lines = [(number, line) for number, line in lines if not re.match(r"\s*(%|#(?![,;\t]|[A-Z/0]+[!?]|N/A))", line)]
    try:
        if not lines:
            raise ValueError("it holds no numbers")
        if delimiter is not None and len(delimiter) != 1:
            raise ValueError(f"--delimiter must be one character, tab or space, got {delimiter!r}")
        return _read(lines, delimiter, layout)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _read(lines: list[tuple[int, str]], delimiter: str | None, layout: Layout) -> np.ndarray:
    sample = [line for _, line in lines[len(lines) // 2 :][-_SAMPLE:]]
    if not any("," in line for line in sample):  # a few decimals may lie among whole numbers
        sample += [line for _, line in lines if "," in line and not re.search(r"[^\d\s,;|+-]", line)][:1]
    present = [mark for mark in _DELIMITERS if any(mark in line.strip(" ") for line in sample)]
    dialects = [
        (mark, decimal)
        for mark in ([delimiter] if delimiter else dict.fromkeys([*present, " "]))
        for decimal in ([layout.decimal] if layout.decimal else ".,")
        if mark != decimal or any('"' in line for line in sample)
    ]
    if not dialects:
        raise ValueError("--delimiter and --decimal must differ")

    def share_of_numbers(dialect: tuple[str, str]) -> float:
        cells = [cell for line in sample for cell in _split(line, dialect[0])[:_SAMPLE] if cell.lower() not in _MISSING]
        return sum(_number(cell, dialect[1]) is not None for cell in cells) / max(len(cells), 1)

    shares = [share_of_numbers(dialect) for dialect in dialects]
    tables: list[np.ndarray] = []
    errors = []
    for mark, decimal in (dialect for dialect, share in zip(dialects, shares, strict=True) if share == max(shares)):
        rival = "," in (mark, decimal) and tables and any("," in line for line in sample)
        if tables and not rival:
            continue
        try:
            tables.append(_table([_Row(number, _split(line, mark)) for number, line in lines], mark, decimal, layout))
        except ValueError as error:
            errors.append(error)
            if mark in "\t;|" and "," not in "".join(line for _, line in lines):
                break
    if errors and (not tables or (tables[0].shape[1] > 1 and present[:1] in (["\t"], [";"]) and max(shares) < 1)):
        raise next((error for error in errors if isinstance(error, _Ambiguous)), errors[0])
    grouped = (
        any(isinstance(error, _MayHoldThousands) for error in errors) and present == [","] and tables[0].shape[1] == 2
    )
    if grouped or any(not np.array_equal(table, tables[0], equal_nan=True) for table in tables[1:]):
        raise ValueError("its commas may separate columns or be decimal commas: pass --delimiter , or --decimal ,")
    return tables[0]


def _split(line: str, delimiter: str) -> list[str]:
    if "i" in line or "j" in line:
        line = _SPACED_COMPLEX.sub(r"\1", line)
    if delimiter == " ":
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|[^ \xa0]+', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]


def _number(cell: str, decimal: str) -> complex | float | None:
    if decimal == ",":
        if "." in cell and not _GROUPED.fullmatch(cell.partition(",")[0]):
            return None
        cell = cell.replace(".", "").replace(",", ".")
    elif "," in cell and "." in cell and _GROUPED.fullmatch(cell.partition(".")[0]):
        cell = cell.replace(",", "")
    try:
        return None if "_" in cell else float(cell)
    except ValueError:
        cell = re.sub(r"^\((.*[ij])\)$", r"\1", cell)  # NumPy's complex numbers; in (1.5) the brackets mean a minus
        cell = cell.replace("−", "-").replace("+-", "-")
        cell = re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", re.sub(r"i$", "j", cell))
        if not _NUMBER.fullmatch(cell):
            return None
        return complex(cell) if cell[-1] in "jJ" else float(cell)


def _is_label(cell: str, decimal: str) -> bool:
    """Whether a cell is text on purpose, and not a mistyped or missing number."""
    return cell.lower() not in _MISSING and not re.match(r"[-+.#]?\d\S*$|#\w", cell) and _number(cell, decimal) is None


def _table(rows: list[_Row], delimiter: str, decimal: str, layout: Layout) -> np.ndarray:
    if all(row.cells[-1] == "" for row in rows[len(rows) // 2 :]) and not _uses_last_column(rows):
        rows = [row._replace(cells=row.cells[:-1]) if len(row.cells) > 1 and not row.cells[-1] else row for row in rows]
    header, rows = _take_header(rows, decimal, layout.header)
    width = len(rows[0].cells)
    for row in rows:
        if len(row.cells) != width:
            raise ValueError(f"line {row.line} has {len(row.cells)} cells, but line {rows[0].line} has {width}")
    first = int(_has_index(header, rows, decimal) if layout.index_column is None else layout.index_column)
    if layout.decimal is None:
        _refuse_thousands(rows, delimiter, decimal)
    values = []
    for row in rows:
        numbers = [_number(cell, decimal) for cell in row.cells[first:]]
        for column, number in enumerate(numbers, first):
            if number is None or number != number:
                cell = row.cells[column]
                fault = "is missing" if not cell else f"is {cell[:30]!r}, not a number"
                raise ValueError(f"line {row.line}, column {column + 1} {fault}")
        values.append(np.array(numbers))
    return np.stack(values)


def _uses_last_column(rows: list[_Row]) -> bool:
    """Whether the last column is in use, and not just what follows a trailing delimiter."""
    return any(len(row.cells) == len(rows[-1].cells) and row.cells[-1] for row in rows)


def _take_header(rows: list[_Row], decimal: str, declared: bool | None) -> tuple[list[str] | None, list[_Row]]:
    """The last line above the numbers, if there is one, and the lines of numbers."""
    header, width = None, len(rows[-1].cells)
    labelled = width > 1 and _is_label(rows[-1].cells[0], decimal)
    while rows and declared is not False:
        cells = rows[0].cells
        labels = [_is_label(cell, decimal) for cell in cells]
        numeric = any(_number(cell, decimal) is not None for cell in cells)
        title = labels[0] and (len(cells) != width or sum(labels) > 1)
        corner = (
            width > 1 and cells[0].lower() in _INDEX_NAMES and (labelled or _counts([r.cells[0] for r in rows[1:]]))
        )
        if not ((any(labels) and not numeric) or title or corner):
            break
        header, rows = cells, rows[1:]
    if declared and rows and (header is None or len(header) < width - 1):
        header, rows = rows[0].cells, rows[1:]
    if not rows:
        raise ValueError("it holds no numbers")
    if declared is None and (header is None or len(header) < width - 1) and _looks_like_numbering(rows, across=True):
        raise _Ambiguous(f"line {rows[0].line} may number the columns or be data: pass --header true or false")
    return header, rows


def _has_index(header: list[str] | None, rows: list[_Row], decimal: str) -> bool:
    column, width = [row.cells[0] for row in rows], len(rows[0].cells)
    if width == 1:
        return False
    if all(_is_label(cell, decimal) for cell in column) and (len(rows) > 1 or header is not None):
        return True
    if header is not None and len(header) == width and header[0].lower() in _INDEX_NAMES and any(header[1:]):
        return True
    if _looks_like_numbering(rows, across=False):
        if header is not None and len(header) == width - 1 > 1:  # R leaves the corner out
            return True
        raise _Ambiguous("its first column may number the rows or be data: pass --index_column true or false")
    return False


def _counts(cells: list[str]) -> bool:
    return bool(cells) and any(cells == [str(start + i) for i in range(len(cells))] for start in (0, 1))


def _looks_like_numbering(rows: list[_Row], *, across: bool) -> bool:
    cells = rows[0].cells if across else [row.cells[0] for row in rows]
    if len(cells) < 2 or len(rows if across else rows[0].cells) < 2 or not _counts(cells):
        return False
    return len(cells) > 3 or not all(cell.lstrip("+-").isdecimal() for row in rows for cell in row.cells)


def _refuse_thousands(rows: list[_Row], delimiter: str, decimal: str) -> None:
    """1,234 may be a decimal or a thousand, except where the delimiter makes the decimal mark the usual one."""
    if (delimiter == ";") == (decimal == ","):
        return
    marked = [cell for row in rows for cell in row.cells if decimal in cell]
    if marked and all(_GROUPED.fullmatch(cell) for cell in marked):
        raise _MayHoldThousands(
            f"{marked[0]} may be a decimal or hold thousands: pass --decimal {decimal} if it is a decimal"
        )
