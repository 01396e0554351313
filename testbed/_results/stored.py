"""Versioned JSON: the one way in which records are written and read."""

import codecs
import json
import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any, Generic, TextIO, TypeVar

import msgspec

from testbed._errors import InputError
from testbed._files import explain

_Record = TypeVar("_Record")
_log = logging.getLogger(__name__)
_MOST_WARNINGS = 3


@cache
def release() -> str:
    from importlib.metadata import version  # slow to load, and most commands do without

    return version("d2d-testbed")


def to_json(record: object) -> str:
    """One line of ASCII, so that file names that are not UTF-8 survive."""
    return json.dumps(msgspec.to_builtins(record))


def _top_level_version(content: Any) -> Any:
    return content["version"]


@dataclass(frozen=True)
class Format(Generic[_Record]):
    """A kind of stored record.

    A field may be added within a version if it has a default, which then means "not recorded".
    Fields that this release does not know are passed over.
    """

    kind: type[_Record]
    version: int
    noun: str
    """What a user calls one record."""
    version_of: Callable[[Any], Any] = _top_level_version

    def parse(self, text: bytes | str, place: object) -> _Record | None:
        """None if `text` is damaged, or is some other program's."""
        try:
            content = json.loads(text)
            if self.version_of(content) <= self.version:
                return msgspec.convert(content, self.kind)
        except (ValueError, LookupError, TypeError, RecursionError, msgspec.MsgspecError):
            return None
        raise InputError(f"{place} was written by a later release. Upgrade d2d-testbed.")

    def read(self, path: Path) -> _Record:
        try:
            record = self.parse(path.read_bytes(), path)
        except OSError as error:
            raise InputError(f"cannot read the saved {self.noun} ({explain(error)}).") from None
        if record is None:
            raise InputError(
                f"{path} is damaged, or was not written by testbed. "
                "Restore it, or use another folder."
            )
        return record

    def read_lines(self, path: Path) -> Iterator[_Record]:
        """One record a line. A line that a crash cut short is skipped with a warning."""
        if not path.exists():
            return
        skipped = 0
        try:
            with _open_text(path) as file:
                for number, line in enumerate(file, start=1):
                    place = f"{path}, line {number}"
                    if (record := self.parse(line, place)) is not None:
                        yield record
                    elif line.strip() and (skipped := skipped + 1) <= _MOST_WARNINGS:
                        _log.warning("%s is not a whole %s, and is skipped", place, self.noun)
        except OSError as error:
            raise InputError(f"cannot read the saved {self.noun}s ({explain(error)}).") from None
        if skipped > _MOST_WARNINGS:
            _log.warning("%d more lines of %s are skipped", skipped - _MOST_WARNINGS, path)


def _open_text(path: Path) -> TextIO:
    """PowerShell's > saves a command's output as UTF-16."""
    with path.open("rb") as file:
        is_utf16 = file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    return path.open(encoding="utf-16" if is_utf16 else "utf-8-sig", errors="replace")
