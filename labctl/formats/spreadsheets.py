"""Excel workbooks (.xlsx), through openpyxl. A sheet is read as the tab-delimited text that Excel would save."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from labctl.common.errors import InputError, Where
from labctl.common.lazy import xr
from labctl.common.text import LARGEST_FILE, one_line
from labctl.formats.long_table import LongTable
from labctl.formats.rows import COMMENT

_MOST_ROWS = 1_048_575  # below the header
_MOST_COLUMNS = 16_384


def _cell_text(value: object, *, among_numbers: bool) -> str:
    if value is None:
        return ""
    if isinstance(value, float | int):
        return repr(int(value) if isinstance(value, bool) else value)
    text = one_line(value)
    needs_quotes = '"' in text or (among_numbers and COMMENT.match(text))  # a label such as #3 is no comment
    return '"' + text.replace('"', '""') + '"' if needs_quotes else text


def _sheet_text(rows: Iterable[Sequence[object]]) -> str:
    """Without the empty columns to the left. Each row stays on the line of its number."""
    cells = []
    for row in rows:
        among_numbers = any(isinstance(value, float | int) for value in row)
        cells.append([_cell_text(value, among_numbers=among_numbers) for value in row])
    margin = min((next(place for place, cell in enumerate(row) if cell) for row in cells if any(row)), default=0)
    width = max(map(len, cells), default=0)
    return "\n".join("\t".join(row[margin:] + [""] * (width - max(margin, len(row)))) for row in cells)


def sheet_texts(data: bytes, file: str) -> dict[str, str]:
    """Each sheet by its name. A formula gives the result that was saved with it."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_FILE:
                raise InputError(f"unpacked, the workbook is larger than the limit of {LARGEST_FILE / 1e6:g} MB")
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some writers state too few rows
            return {sheet.title: _sheet_text(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}
    except InputError as error:
        raise error.at(Where(file)) from None
    except Exception as error:  # damage surfaces from zipfile, zlib, the XML parser or openpyxl itself
        raise InputError(f"the workbook is damaged or cut short ({one_line(error)[:80]})", Where(file)) from None


def write_workbook(dataset: xr.Dataset, path: Path) -> None:
    """One sheet with the table of a CSV export."""
    import openpyxl
    from openpyxl.cell import WriteOnlyCell

    table = LongTable(dataset)
    if len(table) > _MOST_ROWS or len(table.header) > _MOST_COLUMNS:
        cause = f"a sheet holds {_MOST_ROWS:,} rows of {_MOST_COLUMNS:,}, and this has {len(table):,} of"
        raise InputError(f"{cause} {len(table.header):,}; use .csv or .nc, or choose a part with --at")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("data")
    sheet.freeze_panes = "A2"

    def cell(value: object) -> Any:
        """The type is set here: openpyxl would round a number to 16 digits, and take text with = for a formula."""
        is_number = isinstance(value, int | float) and math.isfinite(value)
        made = WriteOnlyCell(sheet, repr(value) if is_number else one_line(value))
        made.data_type = "n" if is_number else "s"
        return made

    sheet.append([cell(heading) for heading in table.header])
    for columns in table.batches(lambda values: values.tolist()):
        for row in zip(*columns, strict=True):
            sheet.append([None if value == "" else cell(value) for value in row])
    with path.open("wb") as file:
        book.save(file)
