"""One round as the controller runs it: orders, the start signal, and recovery from faults."""

import math
import secrets
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

import trio
from trio.to_thread import run_sync

from testbed._control import messages
from testbed._control.messages import Emit, Message, Tally
from testbed._controller.channel import SharedChannel
from testbed._controller.ledger import Ledger, RoundRequest
from testbed._controller.links import PeerLink, patience_seconds
from testbed._controller.orders import Groups, round_trip_seconds, write_orders
from testbed._controller.placement import Placement
from testbed._controller.probe import CUT_OFF, probe
from testbed._delivery.ranges import ByteSignal, Delivery, Extent, cover, to_bytes
from testbed._delivery.scheduling import schedule
from testbed._tasks import background, gather
from testbed._topology import Topology
from testbed._topology.units import format_size

_Reply = TypeVar("_Reply", bound=Message)
_Event = tuple[int, Message | None, float]
_STOP_SECONDS = 2.0


class Round:
    def __init__(
        self,
        request: RoundRequest,
        placement: Placement,
        links: Mapping[int, PeerLink],
        absent: Mapping[int, str],
        groups: Groups,
        emit: Emit,
    ) -> None:
        topology = request.topology
        self._request, self._placement, self._topology = request, placement, topology
        self._groups, self._emit = groups, emit
        self._links = dict(links)
        self._active = dict(links)
        """The peers that still take orders."""
        self._ledger = Ledger(absent=dict(absent))
        self._cuts = {file: placement.cut(file) for file in request.demand if file is not None}
        self._round_trip = round_trip_seconds([topology.link_to(name) for name in placement.names])
        self._channel = SharedChannel(topology.network.rate_bits)
        self._note, self._events = trio.open_memory_channel[_Event](math.inf)
        self._token = 0
        self._streams: list[ByteSignal] = []
        self._before: dict[int, Tally] = {}
        self._pending: set[int] = set()
        """The peers whose verdicts are awaited."""
        self._undropped: list[int] = []
        """Peers that have left the round, and that the others still count on."""

    async def run(self) -> Ledger:
        """It may be cancelled at any time, and then leaves the peers stopped and ready."""
        self._groups.begin_round()
        try:
            for peer, link in self._links.items():
                link.on_event = partial(self._on_event, peer)
            async with background() as nursery:
                nursery.start_soon(self._channel.run)
                while not await self._prepare():
                    pass
                await self._deliver()
            await self._count()
        except BaseException:
            await self._stop_peers()
            raise
        finally:
            for link in self._links.values():
                link.on_event = None
        return self._ledger

    async def _stop_peers(self) -> None:
        """A peer that is too slow to answer still stops before it takes any later request."""
        for link in self._links.values():
            link.post(messages.Halt())
        with trio.move_on_after(_STOP_SECONDS, shield=True):
            await gather(
                lambda link: link.ask(messages.Finish(), messages.Counted), self._links.values()
            )

    def retune(self, topology: Topology) -> None:
        """Go on under the links of `topology`."""
        self._topology = topology

    def _on_event(self, peer: int, link: PeerLink, message: Message | None) -> None:
        if message is not None and getattr(message, "token", None) != self._token:
            return
        if not isinstance(message, messages.AskAirtime):
            self._note.send_nowait((peer, message, trio.current_time()))
        elif peer in self._active:
            self._channel.request(link, message)

    def _leave(self, peer: int, problem: str, *, absent: bool) -> None:
        if self._active.pop(peer, None):
            (self._ledger.absent if absent else self._ledger.failed).setdefault(peer, problem)
            self._pending.discard(peer)
            self._undropped.append(peer)

    async def _ask_all(
        self, request: Callable[[int], Message], kind: type[_Reply]
    ) -> dict[int, _Reply]:
        replies, failures = await gather(
            lambda p: self._links[p].ask(request(p), kind), self._active
        )
        for peer, problem in failures.items():
            self._leave(peer, problem, absent=self._links[peer].gone is not None)
        return replies

    def _away(self) -> frozenset[int]:
        return frozenset(range(len(self._placement.names))).difference(self._active)

    async def _prepare(self) -> bool:
        """Give every active peer its orders. If one leaves meanwhile, this must be done again."""
        self._token, self._streams, self._undropped = secrets.randbits(32), [], []
        delivery = await run_sync(self._plan_delivery)
        counts = await self._ask_all(partial(self._preparation, delivery), messages.Counted)
        self._before = {peer: counted.tally for peer, counted in counts.items()}
        if not self._undropped:
            await self._give_orders(delivery.signals, recovery=False)
        if self._undropped:
            return False
        self._pending = {peer for peer in self._active if self._request.demand[peer] is not None}
        self._give_up(delivery.lost_bytes)
        self._ledger.served = sorted(self._pending)
        return True

    def _plan_delivery(self) -> Delivery:
        plan, demand = self._placement.plan, self._request.demand
        sizes = {file: self._placement.files[file].size_bytes for file in self._cuts}
        if self._request.checks is not None:  # The prediction for a shuffle is for even partitions.
            sizes = dict.fromkeys(sizes, -(-sum(sizes.values()) // len(sizes)))
        planned = schedule(plan, demand, sizes, self._away())
        delivery = to_bytes(plan, planned, demand, self._cuts, self._away())
        self._ledger.predicted_bytes = planned.predicted_bytes
        self._ledger.padding_bytes = sum(stream.padding_bytes for stream in delivery.signals)
        return delivery

    def _preparation(self, delivery: Delivery, peer: int) -> messages.Prepare:
        request, placement = self._request, self._placement
        file, wanted = request.demand[peer], None
        if file is not None and peer not in delivery.lost_bytes:
            checks = None if request.checks is None else request.checks[file]
            wanted = messages.Wanted(file, self._cuts[file].held_spans(peer), checks)
        joined = {number: link.joined for number, link in self._active.items()}
        return messages.Prepare(
            token=self._token,
            placement=placement.cache_id(peer),
            index=peer,
            seed=(request.seed, request.number, peer),
            wanted=wanted,
            report_addresses=[
                (joined[n].host, joined[n].report_port) if n in joined else None
                for n in range(len(placement.names))
            ],
            link=self._topology.link_to(placement.names[peer]),
            rate_bits=self._topology.network.rate_bits,
            # Until reports show better: the more peers, the longer each may wait for a core.
            round_trip_seconds=self._round_trip + min(0.0002 * len(joined) ** 2, 0.3),
            use_parity=all(each.parity for each in joined.values()),
        )

    async def _give_orders(self, streams: list[ByteSignal], *, recovery: bool) -> None:
        numbered = dict(enumerate(streams, start=len(self._streams)))
        self._streams += streams
        peers = {peer: link.joined for peer, link in self._links.items()}
        settings = self._groups, self._topology.network, self._round_trip, recovery
        orders = await run_sync(write_orders, numbered, self._cuts, peers, *settings)
        await self._ask_all(orders.__getitem__, messages.Done)

    def _give_up(self, lost_bytes: Mapping[int, int]) -> None:
        gone = ", ".join(self._placement.names[peer] for peer in sorted(self._away()))
        for peer, size_bytes in lost_bytes.items():
            self._pending.discard(peer)
            self._ledger.failed[peer] = (
                f"no peer that can still send holds {format_size(size_bytes)} of it, "
                f"which was lost with {gone}"
            )

    def _start(self) -> None:
        for link in self._active.values():
            link.post(messages.Start())

    async def _deliver(self) -> None:
        largest = max((sum(cut.sizes) for cut in self._cuts.values()), default=0)
        patience = patience_seconds(self._topology.network.deadline_seconds, largest)
        started_at = moved_at = ended_at = trio.current_time()
        moved_bytes = 0
        self._start()
        while self._pending:
            with trio.move_on_after(0.5) as quiet:
                peer, message, ended_at = await self._events.receive()
            if not quiet.cancelled_caught:
                await self._take_event(peer, message)
                moved_at = trio.current_time()
            elif (sent := self._sent_bytes()) != moved_bytes:
                moved_at, moved_bytes = trio.current_time(), sent
                await self._emit(messages.Progress(self._progress(sent)))
            elif (ended_at := trio.current_time()) > moved_at + patience + 20 * self._round_trip:
                for peer in sorted(self._pending):
                    self._leave(peer, f"nothing moved for {patience:.0f} s", absent=False)
            while self._undropped and self._pending:
                await self._recover()
        self._ledger.seconds = ended_at - started_at

    def _sent_bytes(self) -> int:
        tallies = (self._links[peer].tally.since(before) for peer, before in self._before.items())
        kinds = ("unicast", "multicast", "repair", "recovery")
        return sum(tally.traffic_bytes[kind] for tally in tallies for kind in kinds)

    def _progress(self, sent_bytes: int) -> str:
        return (
            f"round {self._request.number}: sent {format_size(sent_bytes)}, "
            f"predicted {format_size(sum(self._ledger.predicted_bytes))}"
        )

    async def _take_event(self, peer: int, message: Message | None) -> None:
        match message:
            case None:
                self._leave(peer, self._links[peer].gone or "", absent=True)
            case messages.Verdict(problem=None) if peer not in self._ledger.failed:
                self._ledger.verified.add(peer)
                self._pending.discard(peer)
            case messages.Verdict(problem=str(problem)):
                self._ledger.failed.setdefault(peer, problem)
                self._pending.discard(peer)
            case messages.Broke(problem=problem):
                self._leave(peer, problem, absent=False)
            case messages.Stalled(receivers=receivers) if peer in self._active:
                if stalled := [receiver for receiver in receivers if receiver in self._active]:
                    await self._diagnose(peer, stalled)

    async def _diagnose(self, sender: int, stalled: list[int]) -> None:
        """A sender gets no reports. A probe shows whether it or its receivers are cut off."""
        names, links = self._placement.names, list(self._active.values())
        findings = await probe(links, self._groups.for_probes, self._topology, emulated=True)
        for name in findings.culprits([names[peer] for peer in stalled]):
            link = self._links[names.index(name)]
            link.reachable, link.problem = False, link.gone or CUT_OFF
            self._leave(names.index(name), link.problem, absent=True)
        for peer in stalled:
            if {sender, peer} <= set(self._active):
                # Neither is cut off. Reports get lost too, so the worse listener is to blame.
                slow, other = sorted((peer, sender), key=lambda p: findings.probes_heard[names[p]])
                problem = f"it took in too little for too long, and held up {names[other]}"
                self._leave(slow, problem, absent=True)

    async def _recover(self) -> None:
        """Have others send whatever the peers that left had not delivered."""
        departed, self._undropped = self._undropped, []
        names = ", ".join(self._placement.names[peer] for peer in departed)
        await self._emit(
            messages.Progress(f"lost {names}; planning the rest of the delivery again")
        )
        for peer in departed:  # One that can still hear us must stop sending.
            self._links[peer].post(messages.Halt())
        dropped = await self._ask_all(lambda _: messages.Drop(departed, []), messages.Dropped)
        gaps: dict[int, list[Extent]] = defaultdict(list)
        for peer in sorted(self._pending.intersection(dropped)):
            for number, written_bytes in dropped[peer].written_bytes:
                strand = next(s for s in self._streams[number].pieces if peer in s.receivers)
                gaps[peer] += strand.after(written_bytes)
        plan, demand = self._placement.plan, self._request.demand
        delivery = await run_sync(cover, plan, gaps, demand, self._cuts, self._away())
        if hopeless := list(delivery.lost_bytes):
            self._give_up(delivery.lost_bytes)
            await self._ask_all(lambda _: messages.Drop([], hopeless), messages.Dropped)
        await self._give_orders(delivery.signals, recovery=True)
        self._start()

    async def _count(self) -> None:
        ledger, links = self._ledger, self._links
        counts, failures = await gather(
            lambda peer: links[peer].ask(messages.Finish(), messages.Counted), links
        )
        for peer, before in self._before.items():
            # Of a peer that has gone, the last heartbeat is all that is known.
            ledger.tallies[peer] = links[peer].tally.since(before)
            if peer in failures:
                ledger.counts_complete = False
                ledger.absent.setdefault(peer, failures[peer])
                continue
            for other, seconds in counts[peer].waited_seconds:
                ledger.held_up_seconds[other] = max(seconds, ledger.held_up_seconds.get(other, 0))
        if rate_bits := self._topology.network.rate_bits:
            ledger.airtime_seconds = tuple(
                ledger.tallies.get(peer, Tally()).airtime_seconds
                for peer in range(len(self._placement.names))
            )
            ledger.predicted_airtime_seconds = tuple(
                8 * size_bytes / rate_bits for size_bytes in ledger.predicted_bytes
            )
