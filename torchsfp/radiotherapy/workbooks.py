"""An `.xlsx` workbook's cells, as the text that its reader sees."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import require, warn
from ..io.limits import check_fits
from ..io.outputs import FilePath

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell import Cell
    from openpyxl.worksheet.worksheet import Worksheet


def is_workbook(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise ValueError(f"{path} is an old .xls workbook, or one with a password: save it as plain .xlsx or as CSV")
    return start == b"PK\x03\x04"


def workbook_rows(path: FilePath, wanted: str | None) -> dict[str, list[tuple[str, list[str]]]]:
    """For each worksheet, or for the wanted one, its rows' places and cells."""
    values, formulas = (_load(path, data_only=data_only) for data_only in (True, False))
    names = [sheet.title for sheet in values.worksheets]
    if wanted is not None and wanted not in names:
        raise ValueError(f"{path} has no worksheet {wanted!r}, only {names}")
    return {name: _rows(path, values[name], formulas[name]) for name in names if wanted in (None, name)}


def _load(path: FilePath, *, data_only: bool) -> "Workbook":
    openpyxl = require("openpyxl", "An .xlsx protocol")
    try:
        with zipfile.ZipFile(path) as archive:
            check_fits(sum(part.file_size for part in archive.infolist()), Path(path))
        with Path(path).open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and validation rules that openpyxl leaves out
            return openpyxl.load_workbook(file, data_only=data_only)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError, EOFError) as error:
        raise ValueError(f"{path} is damaged, or is an archive but no .xlsx workbook: {error}") from None


def _rows(path: FilePath, sheet: "Worksheet", formulas: "Worksheet") -> list[tuple[str, list[str]]]:
    # iter_rows would build every empty cell up to the last one that has a style.
    cells = {place: cell for place, cell in sheet._cells.items() if cell.value is not None}
    for place, cell in formulas._cells.items():
        if cell.data_type == "f" and place not in cells and sheet.cell(*place).data_type == "n":
            advice = "open the workbook in a spreadsheet program and save it"
            raise ValueError(f"{path}: the formula in {sheet.title}!{cell.coordinate} has no stored value: {advice}")
    for merged in sheet.merged_cells.ranges:  # a cell that spans rows holds for each of them
        if (first := cells.get((merged.min_row, merged.min_col))) is not None:
            cells |= {(row, merged.min_col): first for row in range(merged.min_row, merged.max_row + 1)}
    texts: dict[int, list[str]] = {}
    remarks: dict[int, list[str]] = {}
    width = max((column for _, column in cells), default=0)
    for (row, column), cell in sorted(cells.items()):
        texts.setdefault(row, [""] * width)[column - 1] = _shown(cell)
        if cell.font.strike or sheet.row_dimensions[row].hidden:
            remarks[row] = ["it is hidden or struck out, but is read like any other"]
        elif cell.comment is not None:
            remarks.setdefault(row, []).append(f"the comment {cell.comment.text!r} is not applied")
    for row, said in remarks.items():
        warn(f"{path}, {sheet.title} row {row}: {'; '.join(said)}")
    return [(f"{sheet.title} row {row}", own) for row, own in texts.items()]


def _shown(cell: "Cell") -> str:
    """A number's format may hold its unit: 0.95 is shown as 95%, or 4500 as 4500 cGy."""
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float):
        return str(cell.value)
    layout = cell.number_format.partition(";")[0]
    if "%" in re.sub(r'"[^"]*"|\\.', "", layout):
        return f"{100 * cell.value:.12g}%"
    unit = re.search(r"c?gy(?:\s?/\s?\w+)?|cc|%", re.sub(r'["\\]', "", layout), re.IGNORECASE)
    return f"{cell.value:.12g}{unit[0] if unit else ''}"
