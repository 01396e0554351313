"""Writing a project into a folder that may hold an earlier one, or a user's own files."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

from testbed._errors import InputError
from testbed._files import claim_folder, explain

_RECORD = ".testbed-compose.json"
"""The digest of each file as it was last written, by which edits are told from older output."""
_RECORD_VERSION = 1


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _digest_on_disk(path: Path) -> str | None:
    """None if nothing is there, and "" for what is not a regular file."""
    if not os.path.lexists(path):
        return None
    return _digest(path.read_bytes()) if path.is_file() else ""


def _read_record(folder: Path) -> dict[str, object]:
    """Without a sound record, every file counts as the user's."""
    try:
        stored = json.loads((folder / _RECORD).read_bytes())
        record = dict(stored["files"]) if stored["version"] == _RECORD_VERSION else {}
        inside = folder.resolve()
        return {n: d for n, d in record.items() if (inside / n).resolve().is_relative_to(inside)}
    except (FileNotFoundError, ValueError, TypeError, KeyError):
        return {}


def _write(folder: Path, name: str, content: bytes) -> None:
    """The containers run as other users, and must read their files whatever the umask."""
    for parent in reversed(Path(name).parents):
        if not (folder / parent).is_dir():
            (folder / parent).mkdir()
            (folder / parent).chmod(0o755)
    (folder / name).unlink(missing_ok=True)  # A link is replaced, not written through.
    (folder / name).write_bytes(content)
    (folder / name).chmod(0o644)


def _update(folder: Path, files: Mapping[str, bytes], force: bool) -> None:
    record = _read_record(folder)
    wanted = {name: _digest(content) for name, content in files.items()}
    found = {name: _digest_on_disk(folder / name) for name in (*files, *record)}
    changed = [name for name in files if found[name] != wanted[name]]
    foreign = sorted(name for name in changed if found[name] not in (None, record.get(name)))
    if foreign and not force:
        more = f" and {len(foreign) - 3} more" if len(foreign) > 3 else ""
        raise InputError(
            f"{folder} holds files that this command did not write, or that were edited since: "
            f"{', '.join(foreign[:3])}{more}. Choose another folder with --out, "
            "or replace them with --force."
        )
    for name in changed:
        _write(folder, name, files[name])
    # What only an earlier release had would otherwise be built into the image.
    for name in record.keys() - files.keys():
        if found[name] and found[name] == record[name]:
            (folder / name).unlink()
    # A file that merely happened to be right, as in a checkout, remains the user's.
    ours = {name: wanted[name] for name in files if name in changed or name in record}
    if ours:
        stored = {"version": _RECORD_VERSION, "files": ours}
        _write(folder, _RECORD, json.dumps(stored, indent=1).encode() + b"\n")


def write_folder(folder: Path, files: Mapping[str, bytes], *, force: bool) -> None:
    """Unless forced, nothing is written if that would replace a file of the user's."""
    with claim_folder(folder):
        try:
            _update(folder, files, force)
        except OSError as error:
            raise InputError(
                f"cannot write the project ({explain(error)}). Choose another folder with --out."
            ) from None
