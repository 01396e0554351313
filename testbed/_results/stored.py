"""Reading the versioned JSON that experiments leave in their folders."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import TypeVar

import msgspec

from testbed._errors import InputError
from testbed._files import explain

_Record = TypeVar("_Record")
RELEASE = version("d2d-testbed")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the saved results ({explain(error)}).") from None


def parse_record(text: bytes, kind: type[_Record], latest: int, place: object) -> _Record | None:
    """None if `text` is damaged. Fields that this release does not know are passed over."""
    try:
        content = json.loads(text)
        if content["version"] <= latest:
            return msgspec.convert(content, kind)
    except (ValueError, LookupError, TypeError, RecursionError, msgspec.MsgspecError):
        return None
    raise InputError(f"{place} was written by a later release. Upgrade d2d-testbed.")


def read_record(path: Path, kind: type[_Record], latest: int) -> _Record:
    record = parse_record(read_bytes(path), kind, latest, path)
    if record is None:
        raise InputError(
            f"{path} is damaged, or was not written by testbed. Restore it, or use another folder."
        )
    return record


def to_json(record: object) -> str:
    """One line of ASCII, so that file names that are not UTF-8 survive."""
    return json.dumps(msgspec.to_builtins(record))
