"""Delimited text of no known layout: one table, or several blocks, perhaps with closing lines."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Iterator
from functools import partial

from labctl.common.errors import InputError, Where
from labctl.common.lazy import xr
from labctl.datasets import with_warnings
from labctl.formats.blocks import Block, DifferentAxes, combined
from labctl.formats.columns import Table
from labctl.formats.delimited import find_table
from labctl.formats.rows import COMMENT, delimiter_of, uncommented
from labctl.formats.sections import END_MARKER, ROW, WORD, Section, closing_warnings, end_of_rows, is_damaged_row
from labctl.formats.source import Line, Passage, Source
from labctl.formats.tables import to_dataset

_MAYBE_WORDS = re.compile(r'\n(?=[ \t"]*+[^-+.\d\n])')
_FEWEST_ROWS = 3  # fewer lines of numbers above a table may be its metadata


def _cut(text: Passage) -> Iterator[Passage]:
    """The blocks, each of which ends where words follow rows, and then what is left after the last."""
    for match in _MAYBE_WORDS.finditer(text.whole, text.start, text.stop):
        words = text.whole[match.end() : match.end() + 200].partition("\n")[0]
        if COMMENT.match(words) or ROW.match(words) or not WORD.search(words):
            continue
        block = text.before(match.end())
        last = list(itertools.islice(uncommented(block.lines_backwards()), 2))
        if len(last) == 2 and all(ROW.match(line.text) for line in last):
            line = next(text.since(match.end()).lines())
            # Between blanks, a title such as `Scan 2` cannot be told from a damaged row. The axes will tell.
            if not is_damaged_row(line, last[0]) or (delimiter_of(last[0].text) == " " and _has_rows(text, line)):
                yield text.before(last[0].end)
                text = text.since(last[0].end)
    if any(ROW.match(line.text) for line in text.lines()):
        yield (block := text.before(end_of_rows(text)))
        text = text.since(block.stop)
    yield text


def _has_rows(text: Passage, after: Line) -> bool:
    return any(ROW.match(line.text) for line in text.since(after.end).lines())


def _without_end_marker(text: Passage) -> Passage:
    last = next(text.lines_backwards(), None)
    return text.before(last.start) if last and END_MARKER.fullmatch(last.text) else text


def _rows_above(text: Passage, table: Table) -> list[str]:
    """A narrower block above a table passes for its metadata."""
    for is_row, group in itertools.groupby(
        text.before(table.rows.text.start).lines(), lambda x: bool(ROW.match(x.text))
    ):
        if is_row and len(lines := list(group)) >= _FEWEST_ROWS:
            return [f"the rows from line {lines[0].number} are passed over; to read them, give load a `block`"]
    return []


def _blocks(source: Source, amend: Callable[[Table, Section], None] | None = None) -> tuple[list[Block], list[str]]:
    """The blocks of delimited text, and a warning if anything but an end marker follows the last."""
    *passages, closing = _cut(source.text)

    def read(passage: Passage) -> xr.Dataset:
        table = _table(passage, source, amend)
        if passage is not passages[0] and not any(column.heading for column in table.columns):
            first = _table(passages[0], source, amend)
            table = table._replace(columns=first.columns) if len(first.columns) == len(table.columns) else table
        return to_dataset(table, source.picks)

    blocks = [Block("", Where(part.file, next(part.lines()).number), partial(read, part)) for part in passages]
    return blocks, closing_warnings(closing)


def _table(text: Passage, source: Source, amend: Callable[[Table, Section], None] | None) -> Table:
    table = find_table(text, source.layout)
    if amend:
        amend(table, Section(text.before(table.rows.text.start), table.rows.text))
    return table


def read_delimited(source: Source, amend: Callable[[Table, Section], None] | None = None) -> xr.Dataset:
    """As one table if that can be done, or else in blocks. `amend` adds what an instrument's metadata say."""
    text, wanted = _without_end_marker(source.text), source.layout.block
    refusal = text.error("there are no rows of numbers")
    if wanted is None:
        try:
            table = _table(text, source, amend)
            return with_warnings(to_dataset(table, source.picks), _rows_above(text, table))
        except InputError as error:
            refusal = error
    blocks, warnings = _blocks(source._replace(text=text), amend)
    if not blocks or (wanted is None and len(blocks) == 1 and not warnings):
        raise refusal
    try:
        return with_warnings(combined(blocks, wanted), warnings)
    except DifferentAxes:
        hint = f"if the file has {len(blocks)} blocks, whose axes differ, give load a `block`, by its number from 1"
        raise InputError(f"{refusal.cause}; {hint}", refusal.where) from None
    except InputError as error:
        if wanted is not None or len(blocks) == 1:
            raise
        cut = f"line {blocks[1].where.line} is no row, and is taken to begin another block"
        raise InputError(f"{error.cause} ({cut})", error.where) from None
