"""The guard of every folder that a command writes into: a user's own file is never replaced.

A file is ours if it is as we last wrote it, which a hidden record of digests shows. A file that
was edited since has become the user's.
"""

import hashlib
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from testbed._errors import InputError
from testbed._files import replace_file, replacing
from testbed._results.stored import Format, to_json

RECORD_FILE = ".testbed-files.json"
_MOST_NAMED = 3


@dataclass(kw_only=True)
class _Record:
    version: int = 1
    files: dict[str, str]
    """The digest of each file, by its path below the folder."""
    earlier: dict[str, str] = field(default_factory=dict)
    """The same before the last change, which a crash may have cut short."""


_RECORD = Format(_Record, 1, "record of files")


def refuse_foreign(folder: Path, names: Collection[str], option: str = "--out") -> None:
    """Raise if there are any `names`: files in `folder` that are in the way, and not ours."""
    if names:
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        raise InputError(
            f"{folder} holds files that this command did not write, or that were edited since: "
            f"{', '.join(sorted(names)[:_MOST_NAMED])}{more}. Choose another folder with "
            f"{option}, or replace them with --force."
        )


def _digest_on_disk(path: Path) -> str | None:
    """None if nothing is there, and "" for what is not a regular file."""
    if not os.path.lexists(path):
        return None
    if path.is_symlink() or not path.is_file():
        return ""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class OutputFolder:
    """For a caller that has claimed the folder. Names are paths below it, with forward slashes."""

    def __init__(
        self,
        path: Path,
        *,
        force: bool = False,
        record_file: str = RECORD_FILE,
        unrecorded: Callable[[Path], Iterable[str]] = lambda folder: (),
    ) -> None:
        """`unrecorded` names our files in a folder of a release that kept no record of them."""
        self.path, self._force, self._record_path = path, force, path / record_file
        self._record = self._read_record() or _Record(
            files={name: digest for name in unrecorded(path) if (digest := self._digest_of(name))}
        )

    def _read_record(self) -> _Record | None:
        if not self._record_path.is_file():
            return None
        record = _RECORD.parse(self._record_path.read_bytes(), self._record_path)
        if record:
            inside = self.path.resolve()
            record.files = {
                name: digest
                for name, digest in record.files.items()
                if "\0" not in name and (inside / name).resolve().is_relative_to(inside)
            }
        return record

    def _digest_of(self, name: str) -> str | None:
        return _digest_on_disk(self.path / name)

    def _is_ours(self, name: str) -> bool:
        if (digest := self._record.files.get(name)) is None:
            return False
        return self._digest_of(name) in (digest, self._record.earlier.get(name, digest))

    @property
    def names(self) -> list[str]:
        """The files that were written here."""
        return list(self._record.files)

    def require(self, names: Iterable[str]) -> None:
        """Raise unless all these may be written. Ask before the work, so that none is wasted."""
        if not self._force:
            present = (name for name in names if os.path.lexists(self.path / name))
            refuse_foreign(self.path, [name for name in present if not self._is_ours(name)])

    def _note(self, digests: Mapping[str, str]) -> None:
        files = self._record.files
        earlier = {name: files[name] for name in digests if name in files}
        self._record = _Record(files={**files, **digests}, earlier=earlier)
        replace_file(self._record_path, f"{to_json(self._record)}\n".encode())

    def write(self, files: Mapping[str, bytes]) -> None:
        """Nothing is written if one would replace a file of the user's.

        A file that merely happens to be right already, as in a checkout, remains the user's.
        """
        wanted = {name: hashlib.sha256(content).hexdigest() for name, content in files.items()}
        changed = {name: new for name, new in wanted.items() if self._digest_of(name) != new}
        self.require(changed)
        if changed:
            self._note(changed)
        for name in changed:
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.path / name, sync=False) as file:
                file.write(files[name])

    @contextmanager
    def writing(self, name: str) -> Iterator[BinaryIO]:
        """For a file too large to hold in memory. It gets its name if the block succeeds."""
        self.require([name])
        with replacing(self.path / name) as file:
            yield file
            file.flush()
            self.require([name])
            self._note({name: _digest_on_disk(Path(file.name)) or ""})

    def remove(self, names: Iterable[str]) -> None:
        """Remove those of these that are ours, and the folders that this leaves empty."""
        ours = [name for name in names if self._is_ours(name)]
        for name in ours:
            (self.path / name).unlink()
            del self._record.files[name]
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):
                    (self.path / parent).rmdir()
        if ours:
            self._note({})
