"""What a peer does while it is connected to a controller."""

import logging
import math
from contextlib import closing
from dataclasses import dataclass, field

import trio
from trio.to_thread import run_sync

from testbed._control import messages
from testbed._control.connection import Connection, Disconnected, expect
from testbed._control.messages import Message, Tally
from testbed._errors import NetworkError
from testbed._files import explain
from testbed._peer import jobs
from testbed._peer.cache import Cache, CacheDraft, open_cache
from testbed._peer.output import Output
from testbed._peer.plane import DataPlane
from testbed._peer.round import Round
from testbed._peer.settings import PeerSettings, choose_interface
from testbed._tasks import background
from testbed._topology.units import format_size
from testbed._transport import parity
from testbed._transport.sockets import Sockets

_log = logging.getLogger(__name__)


@dataclass
class PeerState:
    """What outlives a connection."""

    settings: PeerSettings
    tally: Tally = field(default_factory=Tally)
    cache: Cache | None = None
    connected: bool = False

    def use(self, cache: Cache | None) -> None:
        self.cache, self.tally.cache_bytes = cache, len(cache.data) if cache else 0

    async def audit(self) -> None:
        self.use(await run_sync(open_cache, self.settings.folder))

    @property
    def placement(self) -> str | None:
        return self.cache.placement if self.cache else None


async def serve_controller(state: PeerState, connection: Connection) -> None:
    """Join, and follow orders until the connection fails."""
    settings = state.settings
    interface = choose_interface(settings.address, connection.local_host)
    async with background() as nursery:
        if not settings.local:
            nursery.start_soon(connection.watch, 10)
        await connection.send(messages.Join(settings.name))
        welcome = expect(await connection.receive(), messages.Welcome)
    sockets = Sockets(
        interface[0], settings.port, welcome.mtu, settings.offload, settings.buffer_bytes
    )
    with closing(sockets), closing(_Session(state, connection, welcome, sockets)) as session:
        await connection.send(
            messages.Joined(
                host=interface[0],
                data_port=sockets.data_port,
                report_port=sockets.report_port,
                buffer_bytes=sockets.buffer_bytes,
                parity=parity.available(),
                placement=state.placement,
                tally=state.tally,
            )
        )
        _log.info(
            "joined, with data on %s:%d, receive buffers of %s, offload %s",
            interface[0],
            sockets.data_port,
            format_size(sockets.buffer_bytes),
            "on" if sockets.offload else "off",
        )
        state.connected = True
        await session.run(interface)


class _Session:
    def __init__(
        self, state: PeerState, connection: Connection, welcome: messages.Welcome, sockets: Sockets
    ) -> None:
        self._state, self._connection, self._welcome = state, connection, welcome
        self._sockets, self._folder = sockets, state.settings.folder
        self._outbox, self._outgoing = trio.open_memory_channel[Message](math.inf)
        self._inbox, self._requests = trio.open_memory_channel[Message](math.inf)
        self._post = self._outbox.send_nowait
        self._plane = DataPlane(sockets, welcome.mtu, state.tally, self._post)
        self._draft: CacheDraft | None = None
        self._output: Output | None = None
        self._assembly = trio.CancelScope()
        self._assembling = trio.Lock()

    def close(self) -> None:
        self._discard_draft()
        if self._output:
            self._output.close()

    async def run(self, interface: tuple[str, int | None]) -> None:
        async with background() as nursery:
            if not self._state.settings.local:
                nursery.start_soon(self._connection.watch, self._welcome.deadline_seconds)
            nursery.start_soon(self._beat, interface)
            nursery.start_soon(self._write)
            nursery.start_soon(self._answer, nursery)
            nursery.start_soon(self._plane.run)
            while True:
                match message := await self._connection.receive():
                    case messages.Pulse():
                        pass
                    case messages.GrantAirtime(token, size_bytes):
                        if (round := self._plane.round) and round.token == token:
                            round.airtime.grant(size_bytes)
                            self._plane.wake()
                    case _:
                        self._inbox.send_nowait(message)

    async def _beat(self, interface: tuple[str, int | None]) -> None:
        while True:
            await trio.sleep(min(self._welcome.deadline_seconds / 10, 1))
            self._post(messages.Heartbeat(self._state.tally))
            if (
                choose_interface(self._state.settings.address, self._connection.local_host)
                != interface
            ):
                raise Disconnected("the interface for data has changed")

    async def _write(self) -> None:
        async for message in self._outgoing:
            await self._connection.send(message)

    async def _answer(self, nursery: trio.Nursery) -> None:
        async for request in self._requests:
            try:
                reply = await self._handle(request, nursery)
            except (OSError, NetworkError) as error:
                self._discard_draft()
                reply = messages.Failed(
                    explain(error) if isinstance(error, OSError) else str(error)
                )
                _log.error("%s failed: %s", type(request).__name__, reply.reason)
            self._plane.wake()
            if reply:
                self._post(reply)

    async def _handle(self, request: Message, nursery: trio.Nursery) -> Message | None:
        state, round, output = self._state, self._plane.round, self._output
        match request:
            case messages.Probe():
                return await self._plane.probe(request)
            case messages.BeginCache(placement):
                self._discard_draft()
                self._draft = CacheDraft(self._folder, placement)
            case messages.ListFiles(files) if self._draft:
                self._draft.list_files(files)
            case messages.Chunk(data) if self._draft:
                self._draft.write(data)
                state.tally.traffic_bytes["placement"] += len(data)
            case messages.CommitCache(digest) if self._draft:
                state.use(await run_sync(self._draft.commit, digest))
                self._draft = None
                _log.info("placed: the cache holds %s", format_size(state.tally.cache_bytes))
                return messages.Audited(state.placement, state.tally)
            case messages.Audit():
                await state.audit()
                return messages.Audited(state.placement, state.tally)
            case messages.Prepare():
                await self._prepare(request, nursery)
                return messages.Counted(state.tally)
            case messages.Orders() if round:
                groups = {order.group for order in request.receives if order.group}
                self._sockets.join(groups, leave_others=not request.recovery)
                round.take_orders(request)
            case messages.Start():
                if round:
                    round.start()
                return None
            case messages.Drop() if round:
                return round.drop(request)
            case messages.Halt():
                await self._finish()
                return None
            case messages.Finish():
                await self._finish()
                return messages.Counted(state.tally, list(self._plane.waited_seconds.items()))
            case messages.Fetch(offset) if output and output.verified:
                return messages.Chunk(output.chunk(offset))
            case messages.MapInput() if state.cache:
                cache, mapped = await run_sync(jobs.map_input, request, state.cache, self._folder)
                state.use(cache)
                return mapped
            case messages.Reduce(job) if output and output.verified:
                await run_sync(jobs.reduce_values, job, output)
            case _:
                raise NetworkError(f"it is in no state for {type(request).__name__}")
        return messages.Done()

    def _discard_draft(self) -> None:
        if self._draft:
            self._draft.discard()
        self._draft = None

    async def _finish(self) -> None:
        await self._plane.end()
        self._assembly.cancel()
        async with self._assembling:
            pass

    async def _prepare(self, prepare: messages.Prepare, nursery: trio.Nursery) -> None:
        await self._finish()
        if self._output:
            self._output.close()
            self._output = None
        cache = self._state.cache
        if not cache or cache.placement != prepare.placement or not cache.is_whole():
            raise NetworkError("its cache is damaged")
        if prepare.wanted:
            self._output = Output(self._folder, cache, prepare.wanted)
        round = Round(prepare, self._welcome, cache, self._output, self._plane.discard)
        self._plane.begin(round)
        if self._output:
            self._assembly = trio.CancelScope()
            nursery.start_soon(self._assemble, self._assembly, round, self._output)

    async def _assemble(self, scope: trio.CancelScope, round: Round, output: Output) -> None:
        with scope:
            async with self._assembling:
                await round.started.wait()
                try:
                    await run_sync(output.copy_held)
                    await round.assembled.wait()
                    await run_sync(output.verify)
                except OSError as error:
                    self._post(messages.Broke(round.token, explain(error)))
                    return
                problem = None if output.verified else "the rebuilt file does not match its digest"
                self._post(messages.Verdict(round.token, problem))
