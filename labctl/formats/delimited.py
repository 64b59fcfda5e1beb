"""Finding the table in delimited text: its delimiter, header, rows and decimal mark."""

import csv
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from labctl.common import units
from labctl.common.arrays import Array
from labctl.common.errors import InputError, Where
from labctl.common.text import read_text

_DELIMITERS = ("\t", ";", "|", " ", ",")  # the first wins a near tie; " " is any run of blanks
_SAMPLE = 60  # lines from the end, where titles and metadata are not
_LONGEST_LINE = 100_000  # characters
_MOST_COLUMNS = 1000
_LONGEST_NAME = 500
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|!|//)+")  # a spreadsheet's #VALUE! is damage, not a comment
_NUMBER = re.compile(r"[-+]?((\d+(([.,' ]\d{3})+)?([.,]\d*)?|\.\d+)(?<!,)(e[-+]?\d+)?|nan|inf)", re.I | re.ASCII)
_BRACKETS = re.compile(r"\[.*\]|\(.*\)")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' ]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' ]\d{3})+(,\d*)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # one, or a thousand


class Layout(NamedTuple):
    """What the user states about a file; the rest is found out."""

    delimiter: str | None = None
    decimal: str | None = None
    skip: int = 0


class _Line(NamedTuple):
    number: int
    text: str


def is_number(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell))


def is_unit(text: str) -> bool:
    """An ambiguous unit counts, so that it is refused and not passed over."""
    try:
        units.parse_unit(text)
    except InputError as error:
        return not isinstance(error, units.UnknownUnit)
    return True


@dataclass
class Table:
    """Cells by column. A column is converted only when it is wanted."""

    file: str
    header: list[str]  # empty text where the file names no column
    columns: list[list[str]]
    lines: list[int]
    decimal: str | None

    def error(self, cause: str, row: int | None = None) -> InputError:
        return InputError(cause, Where(self.file, 0 if row is None else self.lines[row]))

    @cached_property
    def _mark(self) -> str:
        """The decimal mark is a comma when some number shows it beyond doubt."""
        cells = (cell for column in self.columns if "," in "".join(column) for cell in column if "," in cell)
        shown = any(is_number(cell) and not _GROUPED["."].fullmatch(cell) for cell in cells)
        return self.decimal or ("," if shown else ".")

    def _without_marks(self, cells: list[str]) -> list[str]:
        mark, other = self._mark, "," if self._mark == "." else "."
        grouped = _GROUPED[mark].fullmatch
        certain = self.decimal or any(other in cell and grouped(cell) and not _EITHER.fullmatch(cell) for cell in cells)
        plain = []
        for row, cell in enumerate(cells):
            if grouped(cell):
                if other in cell and not certain:
                    cause = f"'{cell}' is ambiguous: '{other}' may mark decimals or thousands"
                    raise self.error(f"{cause}; give load `decimal: point` or `decimal: comma`", row)
                cell = re.sub(f"[{other}' ]", "", cell)
            elif other in cell and is_number(cell):
                raise self.error(f"'{cell}' does not have this file's decimal mark, which is '{mark}'", row)
            plain.append(cell.replace(",", ".") if is_number(cell) else cell)
        return plain

    def numbers(self, column: int) -> Array:
        cells = self.columns[column]
        if self._mark == "," or re.search("[,' ]", "".join(cells)):
            cells = self._without_marks(cells)
        try:
            values = np.array(cells, dtype=float)
            if "_" not in "".join(cells) and all(cells[row][-1] in "fF" for row in np.flatnonzero(np.isinf(values))):
                return values
        except ValueError:
            pass
        row = next(row for row, cell in enumerate(cells) if not _is_float(cell))
        what = f"has '{self.columns[column][row][:40]}', which is not a number" if cells[row] else "is empty"
        raise self.error(f"column {column + 1} {what}", row)


def _is_float(cell: str) -> bool:
    return is_number(cell) and not re.search("[,' ]", cell) and (cell[-1] in "fF" or not np.isinf(float(cell)))


def _split(text: str, delimiter: str) -> list[str]:
    if not text.isascii():
        text = re.sub("[\u00a0\u2009\u202f]", " ", text).replace("−", "-").replace("–", "-").replace("’", "'")
    if '"' in text and len(text) < csv.field_size_limit():
        text = " ".join(text.split()) if delimiter == " " else text
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(None if delimiter == " " else delimiter)
    return list(map(str.strip, cells))


def _filled(cells: list[str]) -> list[str]:
    """Without the empty cells that trailing delimiters make."""
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _find_delimiter(sample: list[_Line]) -> str:
    def numeric_share(delimiter: str) -> float:
        rows = ([cell for cell in _split(line.text, delimiter) if cell] for line in sample)
        return sum(sum(map(is_number, cells)) / len(cells) for cells in rows if len(cells) > 1)

    shares = {delimiter: numeric_share(delimiter) for delimiter in _DELIMITERS}
    best = next(delimiter for delimiter, share in shares.items() if share >= 0.8 * max(shares.values()))
    single = sum(is_number(line.text.strip()) and "," not in line.text for line in sample)
    return best if shares[best] > single else ";"


def _numeric_columns(rows: list[list[str]]) -> list[int]:
    rows = [cells for cells in rows if cells and is_number(cells[0])] or rows
    kinds = Counter(tuple(place for place, cell in enumerate(cells) if is_number(cell)) for cells in rows)
    return list(max(kinds, key=lambda kind: (bool(kind), kinds[kind], len(kind)), default=()))


def _names(line: _Line, delimiter: str, width: int) -> list[str]:
    """A line as a header. Between blanks a name may hold blanks itself, as in `position [mm]`."""
    text = _COMMENT.sub("", line.text, count=1) if _COMMENT.match(line.text) else line.text
    if delimiter == "," and '"' not in text:  # the comma in S[2,1] parts nothing
        return _filled([name.strip() for name in re.split(r",(?!\s*\d+[\])])", text)])
    if delimiter != " " or '"' in text:
        return _filled(_split(text, delimiter))
    ways = (
        re.findall(r"[^\s\[(]+(?:\s*(?:\[.*?\]|\(.*?\))\S*)?", text) or text.split(),
        re.split(r"\s{2,}|\t", text.strip()),
        [name.strip() for name in re.findall(r"[^\[(]+(?:\[.*?\]|\(.*?\))", text)],
    )
    return next((names for names in ways if len(names) == width), ways[0])


def _are_units(cells: list[str]) -> bool:
    return all(_BRACKETS.fullmatch(cell) or cell in ("-", "a.u.", "arb.u.") or is_unit(cell) for cell in cells)


def _with_unit(name: str, cell: str, where: Where) -> str:
    unit, stated = cell.strip("[]() "), _BRACKETS.search(name)
    if stated and unit not in ("", "-", stated[0][1:-1]):
        raise InputError(f"the unit {unit} contradicts '{name}' above it", where)
    return name if stated else f"{name} [{unit}]"


def _looks_like_row(text: str, delimiter: str, width: int) -> bool:
    cells, has_words = _filled(_split(text, delimiter)), re.search(r"[^\W\d]{3}", text)
    numbers = sum(map(is_number, cells))
    if 2 * numbers > width or (re.match(r'[-+.,;"\s]*\d', text) and not has_words):
        return True
    is_metadata = bool(cells) and cells[0][:1].isalpha()
    return len(cells) == width > 1 and (len(set(cells)) == 1 or (numbers > 0 and not is_metadata))


def _first_row(before: list[_Line], sound: int, delimiter: str, width: int) -> int:
    """The line on which the rows begin: above the first sound one if damaged ones, which must not pass for a title."""
    headings = [(line, _names(line, delimiter, width)) for line in before]
    headings = [(line, names) for line, names in headings if len(names) == width and not any(map(is_number, names))]
    with_units = [line for line, names in headings if 2 * sum(bool(_BRACKETS.search(n)) for n in names) > width]
    if with_units:
        below = [line for line, names in headings if line.number == with_units[-1].number + 1 and _are_units(names)]
        return (below or with_units)[-1].number + 1
    first, names_on = sound, {line.number for line, _ in headings}
    for count, line in enumerate(reversed(before), 1):
        if _COMMENT.match(line.text):
            continue
        if _looks_like_row(line.text, delimiter, width):
            first = line.number
        elif line.number in names_on:
            is_metadata = before[-1].number - line.number == count - 1 and before[-1].number < sound - 1
            return first if is_metadata else line.number + 1  # metadata is a block that ends in a blank line
    return first


def _header(before: list[_Line], delimiter: str, width: int, file: str) -> list[str]:
    """The names above the first row, joined with a line of units if there is one."""
    for line in reversed(before):
        names = _names(line, delimiter, width)
        if len(names) >= width and not any(map(is_number, names)) and (delimiter != " " or len(names) == width):
            above = [_names(other, delimiter, width) for other in before if other.number < line.number][-1:]
            if above and len(above[0]) == len(names) and _are_units(names):
                return [_with_unit(*pair, Where(file, line.number)) for pair in zip(above[0], names, strict=True)]
            return names
        with_units = sum(bool(_BRACKETS.search(name)) for name in names)
        if with_units > 1 or (len(names) > 1 and delimiter != " " and with_units and not is_number(names[-1])):
            cause = f"the header names {len(names)} columns, but the rows have {width}; see `delimiter` and `skip`"
            raise InputError(cause, Where(file, line.number))
        if not _COMMENT.match(line.text):
            break
    return []


def _columns(body: list[_Line], delimiter: str, width: int, file: str) -> list[list[str]]:
    flat: list[str] = []
    for line in body:
        cells = _split(line.text, delimiter)
        if len(cells) != width and (len(cells) < width or any(cells[width:])):
            cause = f"expected {width} columns, but this row has {len(_filled(cells))}: '{line.text.strip()[:60]}'"
            raise InputError(cause, Where(file, line.number))
        flat += cells[:width]
    return [flat[column::width] for column in range(width)]


def _refuse_doubtful_commas(table: Table, before: list[_Line], body: list[_Line]) -> None:
    """Whole numbers in pairs may be decimals: a leading zero or a header of half the width suggests so."""
    width, fractions = len(table.columns), table.columns[1::2]
    if width % 2 or any("." in line.text for line in body):
        return
    half_header = bool(before) and 2 * len(_names(before[-1], ",", width)) == width
    if half_header or any(re.match(r"0\d", cell) for column in fractions for cell in column):
        cause = f"'{body[0].text.strip()[:60]}' is ambiguous: the comma may part columns or mark decimals"
        raise table.error(f"{cause}; give load a `delimiter`", 0)


def read_table(path: Path, layout: Layout) -> Table:
    """Titles, metadata, comments and blank rows are passed over. Below the header, every other line must be a row."""
    file, numbered = str(path), enumerate(read_text(path).split("\n"), 1)
    lines = [_Line(number, text) for number, text in numbered if number > layout.skip and text.strip(' \t,;|"\xa0-=')]
    if long := next((line for line in lines if len(line.text) > _LONGEST_LINE), None):
        raise InputError(f"the line is longer than the limit of {_LONGEST_LINE:,} characters", Where(file, long.number))
    plain = [line for line in lines if not _COMMENT.match(line.text)]
    delimiter = layout.delimiter or _find_delimiter(plain[-_SAMPLE:])
    sample = [_split(line.text, delimiter) for line in plain[-_SAMPLE:]]
    if not (numeric := _numeric_columns(sample)):
        raise InputError("there are no rows of numbers" if lines else "the file is empty", Where(file))

    def is_row(cells: list[str]) -> bool:
        return len(cells) > numeric[-1] and all(is_number(cells[column]) for column in numeric)

    sound = next(line.number for line in plain if is_row(_split(line.text, delimiter)))
    width = Counter(len(_filled(cells)) for cells in sample if is_row(cells)).most_common(1)[0][0]
    if width > _MOST_COLUMNS:
        raise InputError(f"there are {width:,} columns; the limit is {_MOST_COLUMNS}", Where(file, sound))
    first = _first_row([line for line in lines if line.number < sound], sound, delimiter, width)
    body = [line for line in plain if line.number >= first]
    header = _header([line for line in lines if line.number < body[0].number], delimiter, numeric[-1] + 1, file)
    if any(len(name) > _LONGEST_NAME for name in header):
        raise InputError(f"a column's name is longer than the limit of {_LONGEST_NAME} characters", Where(file))
    columns = _columns(body, delimiter, len(header) or width, file)
    table = Table(file, header or [""] * width, columns, [line.number for line in body], layout.decimal)
    if delimiter == "," and not header and not layout.delimiter:
        _refuse_doubtful_commas(table, [line for line in plain if line.number < first], body)
    return table
