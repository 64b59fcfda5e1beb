"""Why a number must not be taken at face value. The bits are stored, so they never change."""

import enum

from labctl.common.errors import InputError, suggest


class Flag(enum.IntFlag):
    NONE = 0
    OVERLOAD = 1
    UNLOCKED = 2
    COMPLIANCE = 4
    GAP = 8  # the point was attempted and skipped
    NOT_MEASURED = 16  # a cell of the grid that the run never reached
    UNTRUSTED = 32  # a correction failed its own checks here
    LOWER_BOUND = 64  # the truth is at least this
    OUT_OF_BAND = 128  # beyond the range in which the method holds
    NOT_SETTLED = 256  # a setting did not reach its target
    SETTINGS_CHANGED = 512  # somebody else changed a setting, perhaps before this point was taken
    LATE = 1024  # a break in the run delayed the point beyond the period that it is labelled with


def describe_flags(bits: int) -> str:
    """'overload unlocked', or '' for a good point."""
    return " ".join(str(flag.name).lower() for flag in Flag if flag & int(bits))


def parse_flags(words: str) -> Flag:
    """The inverse of `describe_flags`."""
    known = {str(flag.name).lower(): flag for flag in Flag}
    flags = Flag.NONE
    for word in words.lower().split():
        if word not in known:
            raise InputError(f"unknown flag '{word}'{suggest(word, known)}")
        flags |= known[word]
    return flags
