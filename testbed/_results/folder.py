"""The guard of every folder that a command writes into: a user's own file is never replaced.

A file is ours if it is as we last wrote it, which a hidden record of digests shows. A file that
was edited since has become the user's.
"""

import hashlib
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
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


def _leads_down(name: str) -> bool:
    return "\0" not in name and not Path(name).anchor and ".." not in Path(name).parts


class OutputFolder:
    """Names are paths below the folder, with forward slashes."""

    def __init__(
        self,
        path: Path,
        *,
        force: bool = False,
        record_file: str = RECORD_FILE,
        unrecorded: Callable[[Path], Iterable[str]] = lambda folder: (),
    ) -> None:
        """`unrecorded` names our files by their content, for a release that kept no record."""
        self.path, self.force, self._record_path = path, force, path / record_file
        self._find_unrecorded = unrecorded
        self._record = self._read_record()

    def _read_record(self) -> _Record:
        """Without a sound record, no file is known to be ours."""
        path = self._record_path
        record = _RECORD.parse(path.read_bytes(), path) if path.is_file() else None
        if record is None:
            return _Record(files={})
        record.files = {name: digest for name, digest in record.files.items() if _leads_down(name)}
        return record

    def _save_record(self) -> None:
        replace_file(self._record_path, f"{to_json(self._record)}\n".encode())

    @cached_property
    def _unrecorded(self) -> dict[str, str]:
        names = self._find_unrecorded(self.path)
        return {name: digest for name in names if (digest := self._digest_of(name))}

    def _digest_of(self, name: str) -> str | None:
        return _digest_on_disk(self.path / name)

    def owns(self, name: str) -> bool:
        """Whether that file is there, as we wrote it."""
        if not (found := self._digest_of(name)):
            return False
        if name in self._record.files:
            return found in (self._record.files[name], self._record.earlier.get(name))
        return found == self._unrecorded.get(name)

    @property
    def names(self) -> list[str]:
        """The files that were written here."""
        return list(self._unrecorded | self._record.files)

    def require(self, names: Iterable[str]) -> None:
        """Raise unless all these may be written. Ask before the work, so that none is wasted."""
        names = list(names)
        for name in names:
            self._require_place(name)
        if not self.force:
            present = (name for name in names if os.path.lexists(self.path / name))
            refuse_foreign(self.path, [name for name in present if not self.owns(name)])

    def _require_place(self, name: str) -> None:
        """Not even force replaces a folder by a file, or a file by a folder."""
        path = self.path / name
        parents = [self.path / parent for parent in Path(name).parents[:-1]]
        in_the_way = [each for each in parents if os.path.lexists(each) and not each.is_dir()]
        if path.is_dir() and not path.is_symlink():
            in_the_way.append(path)
        if in_the_way:
            raise InputError(
                f"{in_the_way[0]} is in the way of the file {name}. "
                "Move it, or choose another folder with --out."
            )

    def _note(self, digests: Mapping[str, str]) -> None:
        """Call before the files change, so that they are ours whenever a crash comes."""
        # A report may have been made here while this process was at work.
        self._record = self._read_record()
        earlier = {name: self._digest_of(name) or "" for name in digests if self.owns(name)}
        self._record = _Record(files={**self._record.files, **digests}, earlier=earlier)
        self._save_record()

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
        self._record = self._read_record()
        ours = [name for name in dict.fromkeys(names) if self.owns(name)]
        for name in ours:
            (self.path / name).unlink()
            self._record.files.pop(name, None)
            for parent in Path(name).parents[:-1]:
                with suppress(OSError):
                    (self.path / parent).rmdir()
        if ours:
            self._save_record()
