"""The one way in which results become files: whole or not at all, and over nothing unless that was asked for."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable
from pathlib import Path

from labctl.common.errors import InputError, LabctlError

Content = str | bytes | Callable[[Path], None]
"""Text, bytes, or a function that writes the file that it is given."""


def check_target(path: Path, overwrite: bool) -> None:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder" if path.is_dir() else f"cannot write {path}: it is not a file")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists already; choose another name, or replace it with --overwrite")


def check_own(path: Path, mark: str, what: str) -> None:
    """For a file that every run writes afresh: it may replace only an empty file, or one with `mark` near its top."""
    check_target(path, overwrite=True)
    if path.exists():
        with path.open("rb") as file:
            if (head := file.read(200)) and mark.encode() not in head:
                raise InputError(f"{path} is not {what}, and would be overwritten")


def write_files(files: Iterable[tuple[Path, Content]], *, overwrite: bool = False) -> list[Path]:
    """None appears until all are whole. Missing folders are made, and a link is written through."""
    drafts: dict[Path, Path] = {}
    target = Path()
    try:
        for target, content in files:
            check_target(target, overwrite)
            folder = target.resolve().parent
            folder.mkdir(parents=True, exist_ok=True)
            draft = drafts[target] = folder / f".{uuid.uuid4().hex}.part"
            if callable(content):
                content(draft)
            else:
                draft.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        for target in drafts:
            check_target(target, overwrite)  # it may have appeared meanwhile
        for target, draft in drafts.items():
            draft.replace(target.resolve())
    except OSError as error:
        raise LabctlError(f"cannot write {target}: {error.strerror or error}") from None
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
    return list(drafts)
