"""Keeping what rounds produce in a folder: their reports, and the decoded files."""

import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, Self

from blake3 import blake3

from testbed._control import commands, messages
from testbed._control.messages import Message
from testbed._errors import InputError, NetworkError
from testbed._files import claim_folder, explain
from testbed._results.rounds import read_rounds, save_round

_log = logging.getLogger(__name__)


def _path_below(folder: Path, *names: str) -> Path:
    """The names come over the network, and must not lead out of `folder`."""
    parts = [part for name in names for part in name.split("/")]
    if any(part in ("", ".", "..") or "\0" in part for part in parts):
        raise NetworkError(f"refusing to write a file named {'/'.join(names)!r}")
    return folder.joinpath(*parts)


class Recorder:
    """Takes what a controller emits. Without a folder, it only passes it on to `show`."""

    def __init__(self, folder: Path | None, show: Callable[[Message], None]) -> None:
        self.last_round = 0
        """The highest number among the rounds that the folder holds."""
        self._folder, self._show = folder, show
        self._stack = ExitStack()
        self._incoming: tuple[commands.FileBegins, BinaryIO, blake3] | None = None

    def __enter__(self) -> Self:
        if self._folder:
            self.last_round = max((report.round for report in read_rounds(self._folder)), default=0)
            self._stack.enter_context(claim_folder(self._folder))
        return self

    def __exit__(self, *error: object) -> None:
        with self._stack:
            self._abandon_file()

    async def take(self, message: Message) -> None:
        if not isinstance(message, commands.FileBegins | messages.Chunk):
            self._show(message)
        if not (folder := self._folder):
            return
        try:
            match message:
                case commands.RoundOver(report):
                    save_round(folder, report)
                case commands.FileBegins():
                    self._abandon_file()
                    self._incoming = message, (folder / ".incoming").open("wb"), blake3()
                    self._write(folder, b"")
                case messages.Chunk(data) if self._incoming:
                    self._write(folder, data)
        except OSError as error:
            raise InputError(
                f"cannot keep a decoded file in {folder} ({explain(error)}). Choose another folder."
            ) from None

    def _write(self, folder: Path, data: bytes) -> None:
        assert self._incoming
        begins, file, hasher = self._incoming
        file.write(data)
        hasher.update(data)
        if file.tell() == begins.size_bytes and hasher.hexdigest() == begins.digest:
            path = _path_below(folder, f"round-{begins.round:04}", begins.peer, begins.file)
            path.parent.mkdir(parents=True, exist_ok=True)
            file.close()
            Path(file.name).replace(path)
            self._incoming = None

    def _abandon_file(self) -> None:
        if self._incoming:
            begins, file, _ = self._incoming
            _log.warning("the file of %s did not arrive here whole, and is not kept", begins.peer)
            self._incoming = None
            Path(file.name).unlink(missing_ok=True)
            file.close()
