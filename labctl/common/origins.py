"""Where in its file a piece of text stood, so that an error inside it can name the line and the column."""

import difflib
from collections.abc import Sequence
from typing import NamedTuple

from labctl.common.errors import Where, WhereInLine

_LONGEST = 5000  # characters that are worth aligning


class Origin(NamedTuple):
    """From `start` to `end`, each a line and a column from 0."""

    file: str
    lines: Sequence[str]
    start: tuple[int, int]
    end: tuple[int, int]

    def place_of(self, text: str, offset: int) -> Where:
        """The text may have lost its quotes and line breaks, and gained parameters, so it is aligned with the file."""
        (first, column), (last, end) = self.start, self.end
        lines = list(self.lines[first : last + 1])
        if len(lines) > last - first:
            lines[-1] = lines[-1][:end]
        written = "\n".join(lines)
        found = column + _aligned(text[:_LONGEST], written[column : column + _LONGEST], offset)
        return WhereInLine(self.file, first + 1 + written.count("\n", 0, found), found - written.rfind("\n", 0, found))


def _aligned(text: str, written: str, offset: int) -> int:
    if (start := written.find(text)) >= 0:
        return start + offset
    for tag, low, high, begins, _ in difflib.SequenceMatcher(None, text, written, autojunk=False).get_opcodes():
        if low <= offset < high:
            return begins + (offset - low if tag == "equal" else 0)
    return len(written)
