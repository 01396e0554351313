"""One round as the controller runs it: orders, the start signal, and recovery from faults."""

import math
import secrets
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from functools import partial
from itertools import permutations
from typing import TypeVar

import trio
from trio.to_thread import run_sync

from testbed._channel import channel_of
from testbed._control import messages
from testbed._control.messages import PAYLOAD_KINDS, Emit, Message, Tally
from testbed._controller.airtime import SharedChannel
from testbed._controller.airtime_limit import Evidence, host_limit
from testbed._controller.groups import JOIN_SECONDS, SNOOPING_ADVICE, Groups, Trial, try_groups
from testbed._controller.ledger import Ledger, RoundRequest
from testbed._controller.links import PeerLink, patience_seconds
from testbed._controller.orders import choose_windows, longest_round_trip, write_orders
from testbed._controller.placement import Placement
from testbed._controller.probe import DEADLINE_SHARE, Findings, probe
from testbed._controller.recovery import diagnose
from testbed._delivery.delivery import ByteSignal, Delivery, Extent, plan_delivery, plan_recovery
from testbed._tasks import background, gather
from testbed._topology import Topology, with_link
from testbed._topology.units import format_size

_Reply = TypeVar("_Reply", bound=Message)
_Event = tuple[int, Message | None, float]
_STOP_SECONDS = 2.0
_FORGOTTEN = (
    "The network forgot its multicast groups in mid-round, and the time includes the wait until "
    f"they were joined again. {SNOOPING_ADVICE}"
)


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
        self._request, self._placement, self._names = request, placement, placement.names
        self._groups, self._emit = groups, emit
        self._links = dict(links)
        self._active = dict(links)
        """The peers that still take orders."""
        self._ledger = Ledger(absent=dict(absent))
        self._cuts = {file: placement.cut(file) for file in request.demand if file is not None}
        self._topology, self._revision = request.topology, 0
        """With the links as they now are, and how often they have changed."""
        self._channel = channel_of(request.topology, placement.plan.server)
        multicast = request.topology.network.transport == "multicast"
        self._windows = choose_windows(links, self._channel, multicast)
        self._switched = multicast and not all(link.on_loopback for link in links.values())
        """Whether multicast depends on switches that must learn of each group."""
        self._airtime = SharedChannel()
        self._note, self._events = trio.open_memory_channel[_Event](math.inf)
        self._token = 0
        self._signals: list[ByteSignal] = []
        """By the number of their stream."""
        self._before: dict[int, Tally] = {}
        self._pending: set[int] = set()
        """The peers whose verdicts are awaited."""
        self._lost_peers: list[int] = []
        self._lost_links: list[tuple[int, int]] = []
        """Both have failed, and the peers still count on them."""
        self._started = (0.0, 0.0)
        """At the latest start: the time, and for how long the channel had been taken."""
        self._since_start = (0.0, 0.0)

    async def run(self) -> Ledger:
        """It may be cancelled at any time, and then leaves the peers stopped and ready."""
        self._groups.begin_round()
        try:
            for peer, link in self._links.items():
                link.on_event = partial(self._on_event, peer)
            async with background() as nursery:
                nursery.start_soon(self._airtime.run)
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
        """Go on under the links of `topology`. Others take over from those that have died."""
        for sender, receiver in self._ledger.dead_links:
            ends = self._names[sender], self._names[receiver]
            topology = with_link(topology, *ends, {"loss": "100%"})
        old, new = self._channel, channel_of(topology, self._placement.plan.server)
        self._topology, self._channel, self._revision = topology, new, self._revision + 1
        pairs = permutations(self._active, 2)
        self._lost_links += [pair for pair in pairs if old.usable(*pair) and not new.usable(*pair)]
        retune = messages.Retune(self._revision, new)
        for link in self._active.values():
            link.post(retune)
        self._note.send_nowait((-1, retune, trio.current_time()))

    def _on_event(self, peer: int, link: PeerLink, message: Message | None) -> None:
        if message is not None and getattr(message, "token", None) != self._token:
            return
        if isinstance(message, messages.AskAirtime):
            if peer in self._active:
                self._airtime.request(link, message)
        elif isinstance(message, messages.Relay):
            if sender := self._active.get(message.sender):
                sender.post(message)
        else:
            self._note.send_nowait((peer, message, trio.current_time()))

    def _leave(self, peer: int, problem: str, *, absent: bool) -> None:
        if self._active.pop(peer, None):
            (self._ledger.absent if absent else self._ledger.failed).setdefault(peer, problem)
            self._pending.discard(peer)
            self._lost_peers.append(peer)

    @property
    def _has_losses(self) -> bool:
        return bool(self._lost_peers or self._lost_links)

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
        return frozenset(range(len(self._names))).difference(self._active)

    async def _prepare(self) -> bool:
        """Give every active peer its orders. If one leaves meanwhile, this must be done again."""
        self._token, self._signals = secrets.randbits(32), []
        self._lost_peers, self._lost_links, revision = [], [], self._revision
        delivery = await run_sync(self._plan_delivery, abandon_on_cancel=True)
        counts = await self._ask_all(partial(self._preparation, delivery), messages.Counted)
        self._before = {peer: counted.tally for peer, counted in counts.items()}
        if not self._has_losses:
            await self._give_orders(delivery.signals, recovery=False)
        if self._has_losses or revision != self._revision:
            return False
        self._pending = {peer for peer in self._active if self._request.demand[peer] is not None}
        self._give_up(delivery.lost_bytes)
        ledger = self._ledger
        ledger.served, ledger.predicted_bytes = sorted(self._pending), delivery.predicted_bytes
        ledger.predicted_airtime_seconds = delivery.predicted_airtime_seconds
        ledger.padding_bytes = sum(signal.padding_bytes for signal in delivery.signals)
        return True

    def _plan_delivery(self) -> Delivery:
        sizes = {file: self._placement.files[file].size_bytes for file in self._cuts}
        if self._request.checks is not None:  # The prediction for a shuffle is for even partitions.
            sizes = dict.fromkeys(sizes, -(-sum(sizes.values()) // len(sizes)))
        plan, demand = self._placement.plan, self._request.demand
        return plan_delivery(plan, demand, sizes, self._cuts, self._away(), self._channel)

    def _preparation(self, delivery: Delivery, peer: int) -> messages.Prepare:
        request = self._request
        file, wanted = request.demand[peer], None
        if file is not None and peer not in delivery.lost_bytes:
            checks = None if request.checks is None else request.checks[file]
            wanted = messages.Wanted(file, self._cuts[file].held_spans(peer), checks)
        addresses = {number: link.address for number, link in self._active.items()}
        return messages.Prepare(
            token=self._token,
            placement=self._placement.cache_id(peer),
            index=peer,
            seed=(request.seed, request.number, peer),
            wanted=wanted,
            addresses=[addresses.get(number) for number in range(len(self._names))],
            channel=self._channel,
            revision=self._revision,
            first_window=self._windows.first,
            most_window=self._windows.most,
            # Until reports show better: the more peers, the longer each may wait for a core.
            busy_seconds=min(0.0002 * len(addresses) ** 2, 0.3),
            capture_bytes=request.capture_bytes,
        )

    async def _give_orders(self, signals: list[ByteSignal], *, recovery: bool) -> None:
        numbered = dict(enumerate(signals, start=len(self._signals)))
        self._signals += signals
        settings = self._cuts, self._windows, self._groups, recovery
        orders = await run_sync(write_orders, numbered, *settings)
        listening = await self._ask_all(orders.__getitem__, messages.Listening)
        if not self._switched or self._has_losses or all(len(s.receivers) < 2 for s in signals):
            return
        if any(reply.new_groups for reply in listening.values()):
            await trio.sleep(JOIN_SECONDS)
        if not recovery:
            await self._groups.keep_fresh(self._active.values())
        if deaf := (await self._try_groups(signals)).deaf:
            await self._probe(deaf)
            if not self._has_losses:
                self._leave_deaf(deaf)

    async def _try_groups(self, signals: list[ByteSignal]) -> Trial:
        seconds = DEADLINE_SHARE * self._topology.network.deadline_seconds
        return await try_groups(signals, self._active, self._groups, self._channel, seconds)

    def _leave_deaf(self, deaf: set[int]) -> None:
        problem = (
            f"some multicast groups do not reach it, though it joined again. {SNOOPING_ADVICE}"
        )
        for peer in sorted(deaf):
            self._leave(peer, problem, absent=False)

    def _give_up(self, lost_bytes: Mapping[int, int]) -> None:
        gone = ", ".join(self._names[peer] for peer in sorted(self._away()))
        causes = [f"was lost with {gone}"] if gone else []
        if self._channel.has_links:
            causes.append("is held only by peers out of its range")
        for peer, size_bytes in lost_bytes.items():
            self._pending.discard(peer)
            self._ledger.failed[peer] = (
                f"no peer that can still send holds {format_size(size_bytes)} of it, "
                f"which {' or '.join(causes)}"
            )

    def _start(self) -> None:
        self._started = trio.current_time(), self._airtime.busy_seconds()
        for link in self._active.values():
            link.post(messages.Start())

    async def _deliver(self) -> None:
        largest = max((sum(cut.sizes) for cut in self._cuts.values()), default=0)
        patience = patience_seconds(self._topology.network.deadline_seconds, largest)
        patience += 20 * longest_round_trip(self._channel)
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
            elif (ended_at := trio.current_time()) > moved_at + patience:
                for peer in sorted(self._pending):
                    self._leave(peer, f"nothing moved for {patience:.0f} s", absent=False)
            while self._has_losses and self._pending:
                await self._recover()
        self._ledger.seconds = max(0.0, ended_at - started_at)
        restarted_at, busy_before = self._started
        self._since_start = ended_at - restarted_at, self._airtime.busy_seconds() - busy_before

    def _sent_bytes(self) -> int:
        tallies = (self._links[peer].tally.since(before) for peer, before in self._before.items())
        kinds = (*PAYLOAD_KINDS, "repair", "recovery")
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
            case messages.Stalled(revision=self._revision, receivers=receivers):
                stalled = [receiver for receiver in receivers if receiver in self._active]
                if stalled and peer in self._active:
                    await self._diagnose(peer, stalled)

    async def _probe(self, suspects: Collection[int]) -> Findings:
        """Find the peers that are cut off and the links that are dead, and do without them."""
        links, numbers = (
            list(self._active.values()),
            {name: n for n, name in enumerate(self._names)},
        )
        findings = await probe(links, self._groups.for_probes, self._topology, emulated=True)
        found = diagnose(findings, numbers, self._channel, [self._names[n] for n in suspects])
        for peer, reason in found.cut_off.items():
            link = self._links[peer]
            link.reachable, link.problem = False, link.gone or reason
            self._leave(peer, link.problem, absent=True)
        if found.dead_links:
            self._ledger.dead_links += found.dead_links
            self.retune(self._topology)
        return findings

    async def _diagnose(self, sender: int, stalled: list[int]) -> None:
        """A sender gets no reports from some receivers."""
        names, revision = self._names, self._revision
        if self._switched:
            own = [signal for signal in self._signals if signal.sender == sender]
            trial = await self._try_groups(own)
            if trial.renewed and not trial.deaf:
                self._ledger.warnings.append(_FORGOTTEN)
                self.retune(self._topology)
                return
        heard = (await self._probe(stalled)).probes_heard
        if revision != self._revision:
            return
        if self._switched and not self._has_losses:
            self._leave_deaf(trial.deaf)
        for peer in stalled:
            if {sender, peer} <= set(self._active):
                # Neither is cut off. Reports get lost too, so the worse listener is to blame.
                slow, other = sorted((peer, sender), key=lambda each: heard[names[each]])
                problem = f"it took in too little for too long, and held up {names[other]}"
                self._leave(slow, problem, absent=True)

    async def _recover(self) -> None:
        """Have others send whatever lost peers and dead links had not delivered."""
        departed, links, names = self._lost_peers, self._lost_links, self._names
        self._lost_peers, self._lost_links = [], []
        lost = [names[peer] for peer in departed] + [f"{names[s]} -> {names[r]}" for s, r in links]
        await self._emit(
            messages.Progress(f"lost {', '.join(lost)}; planning the rest of the delivery again")
        )
        for peer in departed:  # One that can still hear us must stop sending.
            self._links[peer].post(messages.Halt())
        dropped = await self._ask_all(
            lambda _: messages.Drop(departed, [], links), messages.Dropped
        )
        gaps: dict[int, list[Extent]] = defaultdict(list)
        for peer in sorted(self._pending.intersection(dropped)):
            for number, written_bytes in dropped[peer].written_bytes:
                piece = next(p for p in self._signals[number].pieces if peer in p.receivers)
                gaps[peer] += piece.after(written_bytes)
        plan, demand = self._placement.plan, self._request.demand
        delivery = await run_sync(
            plan_recovery, plan, gaps, demand, self._cuts, self._away(), self._channel
        )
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
        airtime = [ledger.tallies.get(n, Tally()).airtime_seconds for n in range(len(self._names))]
        if self._channel.limited or any(airtime):
            efforts = {self._names[peer]: counted.effort for peer, counted in counts.items()}
            control = max((link.round_trip_seconds for link in self._active.values()), default=0.0)
            evidence = Evidence(*self._since_start, efforts, control)
            ledger.airtime_seconds = tuple(airtime)
            ledger.host_limit = host_limit(evidence, self._channel)
            ledger.host_limited = ledger.host_limit is not None
