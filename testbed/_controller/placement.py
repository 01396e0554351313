"""A plan applied to a library: what each peer should hold, and getting it there."""

import json
import logging
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import msgspec
import numpy as np
import trio
from blake3 import blake3
from numpy.typing import NDArray
from trio.to_thread import run_sync

from testbed._control import messages
from testbed._controller.library import Source
from testbed._controller.links import PeerLink
from testbed._delivery.cut import Cut, Cutter
from testbed._errors import InputError
from testbed._files import explain, replace_file
from testbed._results.stored import to_json
from testbed._theory.plan import Plan
from testbed._theory.problem import problem_of
from testbed._topology import Listed, Topology, to_document

_log = logging.getLogger(__name__)
_FORMAT_VERSION = 1
_FILE = "placement.json"
# With names as long as a path can be, that is 4 MiB.
_FILES_PER_MESSAGE = 1000


def _digest(*values: object) -> str:
    return blake3(to_json(values).encode()).hexdigest(16)


def identify(plan: Plan, *content: object) -> str:
    """Names all that decides what the caches hold. Schemes that place alike share a name."""
    subfiles = [(subfile.holders, subfile.size) for subfile in plan.subfiles]
    return _digest(subfiles, plan.caches, plan.max_uploads, content)


@dataclass(frozen=True)
class Placement:
    plan: Plan
    lower_bound: float
    names: tuple[str, ...]
    files: list[Listed]
    digests: list[str]
    identity: str
    segment_bytes: list[list[int]] | None = None
    """Each file's size in each subfile, where the plan's fractions do not decide it."""

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self.plan)

    @cached_property
    def _held_bytes(self) -> NDArray[np.int64]:
        """By file and peer."""
        return np.array([self.cut(file).cached_bytes for file in range(len(self.files))])

    def cut(self, file: int) -> Cut:
        if self.segment_bytes is not None:
            return Cut(self._cutter.held, self.segment_bytes[file])
        return self._cutter.cut(self.files[file].size_bytes)

    def cache_id(self, peer: int) -> str:
        """Names the content of one peer's cache: equal names need no new push."""
        return _digest(self.identity, peer)

    async def push(
        self,
        source: Source,
        reader: trio.CapacityLimiter,
        link: PeerLink,
        on_sent: Callable[[int], Awaitable[None]],
    ) -> None:
        peer, hasher = self.names.index(link.name), blake3()
        await link.ask(messages.BeginCache(self.cache_id(peer)), messages.Done)
        listing = await run_sync(self._listing, peer, limiter=reader)
        for start in range(0, len(listing), _FILES_PER_MESSAGE):
            files = listing[start : start + _FILES_PER_MESSAGE]
            await link.ask(messages.ListFiles(files), messages.Done)
        chunks = self._content(source, peer)
        while chunk := await run_sync(lambda: next(chunks, b""), limiter=reader):
            hasher.update(chunk)
            await link.ask(messages.Chunk(chunk), messages.Done, len(chunk))
            await on_sent(len(chunk))
        held_bytes = sum(file.held_bytes for file in listing)
        await link.ask(messages.CommitCache(hasher.hexdigest()), messages.Audited, held_bytes)

    def _listing(self, peer: int) -> list[messages.CachedFile]:
        return [
            messages.CachedFile(file.name, file.size_bytes, digest, int(held[peer]))
            for file, digest, held in zip(self.files, self.digests, self._held_bytes, strict=True)
        ]

    def _content(self, source: Source, peer: int) -> Iterator[bytes]:
        chunk = bytearray()
        for file in range(len(self.files)):
            for data in source.read(file, self.cut(file).held_spans(peer)):
                chunk += data
                if len(chunk) >= messages.CHUNK_BYTES:
                    yield bytes(chunk)
                    chunk.clear()
        yield bytes(chunk)


def origin_of(topology: Topology, scheme: str) -> str:
    """Names what a controller was started with, as far as that decides the placement."""
    problem, library = problem_of(topology), to_document(topology)["library"]
    asked = problem.caches, problem.max_uploads, problem.survive
    return _digest(scheme, topology.names, asked, library, topology.seed)


def save_placement(folder: Path, origin: str, placement: Placement) -> None:
    content = {"version": _FORMAT_VERSION, "origin": origin, "placement": placement}
    try:
        replace_file(folder / _FILE, to_json(content).encode())
    except OSError as error:
        raise InputError(f"cannot save the placement ({explain(error)}). Make room.") from None


def load_placement(folder: Path, origin: str) -> Placement | None:
    """The saved placement, if it was made by a controller started in the same way."""
    path = folder / _FILE
    if not path.exists():
        return None
    try:
        content = json.loads(path.read_bytes())
        if content["version"] != _FORMAT_VERSION:
            raise ValueError(f"its format has version {content['version']}")
        if content["origin"] == origin:
            return msgspec.convert(content["placement"], Placement)
        _log.info("the topology has changed since the last placement")
    except (OSError, ValueError, LookupError, TypeError, msgspec.MsgspecError) as error:
        _log.warning("cannot use %s (%s), so the placement is planned again", path, error)
    return None
