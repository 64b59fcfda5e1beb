"""Numbers that remember how they were written, since `1.10` and `12E3` may be the names of samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_spelling_kept: ContextVar[bool] = ContextVar("spelling of numbers is kept", default=True)


class Written:
    """A number wherever one is wanted, and its own spelling wherever text is."""

    text: str

    def __str__(self) -> str:
        return self.text


class _WrittenReal(Written, float):
    pass


class _WrittenWhole(Written, int):
    pass


def as_written(number: float, text: str) -> Any:
    if str(number) == text or not _spelling_kept.get():
        return number
    written = _WrittenWhole(number) if isinstance(number, int) else _WrittenReal(number)
    written.text = text
    return written


@contextmanager
def spelling_kept(wanted: bool) -> Iterator[None]:
    """Release 0.1 spelt numbers afresh, so that `cal_$n.s2p` in its runs is `cal_1.1.s2p` for `n: 1.10`."""
    token = _spelling_kept.set(wanted)
    try:
        yield
    finally:
        _spelling_kept.reset(token)
