"""What a controller can be asked to do."""

import logging
from collections import deque
from dataclasses import dataclass, field, replace
from pathlib import Path

import trio
from trio.to_thread import run_sync

from testbed._control import commands, messages
from testbed._control.messages import Emit
from testbed._controller.accounts import write_report
from testbed._controller.demands import Demands
from testbed._controller.forecast import Forecast, make_forecast, with_airtime
from testbed._controller.ledger import RoundRequest
from testbed._controller.library import Source, digest_files, open_library
from testbed._controller.orders import Groups
from testbed._controller.placement import (
    Placement,
    identify,
    load_placement,
    origin_of,
    save_placement,
)
from testbed._controller.readiness import Readiness
from testbed._controller.relay import relay_files
from testbed._controller.roster import Roster
from testbed._controller.round import Round
from testbed._controller.status import TopologyFile, placement_report, write_status
from testbed._controller.turns import Turn, Turns
from testbed._errors import InputError, NetworkError
from testbed._metrics import ControllerMetrics
from testbed._results.records import CheckReport, PlacementReport, RoundReport, Status, trace_label
from testbed._results.rounds import read_rounds, save_round
from testbed._schemes.registry import make_plan, scheme_for
from testbed._tasks import count_pauses
from testbed._theory.bounds import lower_bound
from testbed._theory.plan import Plan
from testbed._theory.problem import problem_of
from testbed._topology import (
    Topology,
    expected_popularity,
    split_list,
    with_caches,
    with_catalog,
    with_channel,
    with_link,
)
from testbed._topology.demand import parse_law
from testbed._topology.units import format_size, show

_log = logging.getLogger(__name__)
_FIXED_SETTINGS = ("mtu", "deadline", "transport")


async def _ignore(message: messages.Message) -> None:
    await trio.lowlevel.checkpoint()


async def _solve(topology: Topology, scheme: str, emit: Emit) -> Plan:
    def progress(text: str) -> None:
        trio.from_thread.run(emit, messages.Progress(text))

    await emit(messages.Progress("planning"))
    return await run_sync(lambda: make_plan(problem_of(topology), scheme, progress))


def _retuned(topology: Topology, change: commands.AskChannel) -> Topology:
    for key in _FIXED_SETTINGS:
        if key in change.settings:
            raise InputError(f"{key} is fixed at the start. Restart the controller.")
    if change.pair:
        return with_link(topology, *change.pair, change.settings)
    return with_channel(topology, change.settings, change.peer)


def _asked_for(topology: Topology, request: commands.AskPlace) -> Topology:
    if request.catalog is not None:
        if topology.library.path:
            raise InputError(
                "this controller's library is a folder, which a trace cannot replace. To place by "
                "the trace, start the controller with --trace."
            )
        topology = with_catalog(topology, request.catalog)
    if request.array is not None:
        topology = replace(with_caches(topology, list(request.array.caches)), array=request.array)
    if request.caches is not None:
        topology = with_caches(topology, split_list(request.caches))
    if request.survive is not None:
        topology = replace(topology, survive=request.survive)
    if request.popularity is not None:
        if parse_law(request.popularity) is None:
            raise InputError(
                f"cannot read the popularity {show(request.popularity)}. "
                "Write it like zipf:1.0, or uniform."
            )
        topology = replace(topology, popularity=request.popularity)
    return topology


def _probe_scope(topology: Topology) -> str:
    kinds = (
        "by unicast" if topology.network.transport == "unicast" else "by unicast and by multicast"
    )
    return f"{kinds}, wherever they are in range" if topology.has_links else kinds


def _as_placed(topology: Topology, placement: Placement) -> Topology:
    plan, sizes = placement.plan, [file.size_bytes for file in placement.files]
    library = replace(topology.library, files=len(sizes), total_bytes=sum(sizes))
    topology = with_caches(topology, list(plan.caches[: len(topology.peers)]))
    return replace(topology, survive=plan.survive, library=library)


@dataclass
class _RunningRound:
    round: Round
    topology: Topology
    changes: list[str] = field(default_factory=list)

    def retune(self, change: commands.AskChannel) -> None:
        self.topology = _retuned(self.topology, change)
        self.round.retune(self.topology)
        settings = ", ".join(f"{key} {value}" for key, value in change.settings.items())
        self.changes.append(f"{' -> '.join(change.pair or ())}: {settings}")


class Controller:
    def __init__(
        self,
        topology: Topology,
        scheme: str | None,
        port: int,
        folder: Path | None,
        topology_file: Path | None = None,
    ) -> None:
        """With a `folder`, results and the placement are kept there and taken up again."""
        self.port, self.roster, self.turns = port, Roster(topology), Turns()
        self._topology = topology
        self._topology_file = TopologyFile(topology_file) if topology_file else None
        self._scheme, self._folder = scheme_for(topology, scheme), folder
        self._origin = origin_of(topology, self._scheme.name)
        self._groups = Groups(port)
        self.readiness = Readiness(self.roster, self._groups.for_probes, lambda: self._topology)
        self._forecast: Forecast | None = None
        self._demands: Demands | None = None
        self._problem: str | None = None
        self._placed = trio.Event()
        self._running: _RunningRound | None = None
        # Peers that outlived an earlier controller need a moment to find this one.
        self._grace_ends_at = trio.current_time() + topology.network.deadline_seconds
        last = next(iter(deque(read_rounds(folder), maxlen=1)), None) if folder else None
        self._rounds = last.round if last else 0
        if folder and (saved := load_placement(folder, self._origin, topology)):
            placement, placed_for = saved
            source = open_library(placed_for)
            if source.files == placement.files:
                placed_for = _as_placed(placed_for, placement)
                self._adopt(placed_for, placement, source, make_forecast(placed_for, placement))
            else:
                _log.info("the library has changed since the last placement")
        self.metrics = ControllerMetrics(self.status, last)

    @property
    def topology(self) -> Topology:
        return self._topology

    @topology.setter
    def topology(self, topology: Topology) -> None:
        self._topology = topology

    @property
    def placement(self) -> Placement | None:
        return self.readiness.placement

    @property
    def rounds(self) -> int:
        """The number of the last round."""
        return self._rounds

    @rounds.setter
    def rounds(self, rounds: int) -> None:
        self._rounds = rounds

    def _members(self) -> tuple[str, ...]:
        if self.placement:
            return self.placement.names
        return self._topology.members(self._scheme.adds_server(self._topology))

    def _notices(self) -> list[str]:
        return self._topology_file.notices() if self._topology_file else []

    async def adopt(self, topology: Topology, placement: Placement, source: Source) -> None:
        """Make `placement` the one that the peers should hold. The caller holds the turn."""
        topology = _as_placed(topology, placement)
        self._adopt(topology, placement, source, await run_sync(make_forecast, topology, placement))

    def _adopt(
        self, topology: Topology, placement: Placement, source: Source, forecast: Forecast
    ) -> None:
        self._topology, self._forecast, self._problem = topology, forecast, None
        self._demands = Demands(topology, placement, forecast)
        self.readiness.adopt(placement, source)
        self._placed.set()

    def status(self) -> Status:
        problems = [self._problem] if self._problem else []
        return write_status(
            self._topology,
            self.placement,
            self._forecast,
            self.roster,
            rounds=self._rounds,
            running=self.turns.running,
            problem=" ".join(problems + self._notices()) or None,
        )

    async def check(self, request: commands.AskCheck, emit: Emit) -> CheckReport:
        async with self.turns.take("a check", emit, request.patience.turn_seconds):
            names = self.placement.names if self.placement else self._topology.names
            absent = self.roster.missing(names)
            findings = await self.readiness.probe(names, emulated=True)
        away = f"Not connected: {self.roster.describe(absent)}." if absent else None
        error = " ".join(filter(None, (away, findings.describe()))) or None
        return CheckReport(
            ok=not error,
            peers=names,
            absent=tuple(absent),
            broken=tuple(findings.broken),
            error=error,
            scope=_probe_scope(self._topology),
        )

    async def set_channel(self, request: commands.AskChannel, emit: Emit) -> Status:
        """One pair's link changes at once, in mid-round too. Anything else waits for its turn."""
        if request.pair and self._running:
            self._running.retune(request)
            self._topology = _retuned(self._topology, request)
        else:
            async with self.turns.take("a change of channel", emit, request.patience.turn_seconds):
                self._topology = _retuned(self._topology, request)
                await self.readiness.restore(_ignore, at_once=True)
        if self.placement and self._forecast:
            self._forecast = with_airtime(self._forecast, self._topology, self.placement)
        return self.status()

    async def place(
        self, request: commands.AskPlace, emit: Emit, plan: Plan | None = None
    ) -> PlacementReport:
        """Plan again, and bring every peer's cache into line."""
        if plan:
            return await self.place_for(self._topology, plan, emit)
        async with self.turns.take("a placement", emit, request.patience.turn_seconds) as turn:
            topology = _asked_for(self._topology, request)
            scheme = self.placement.plan.scheme if self.placement else self._scheme.name
            if request.scheme or request.array:
                scheme = scheme_for(topology, request.scheme).name
            plan = await _solve(topology, scheme, emit)
            return await self._place(turn, topology, plan, request.patience.daemons_seconds, emit)

    async def place_for(
        self, topology: Topology, plan: Plan, emit: Emit, demand: str = "distinct"
    ) -> PlacementReport:
        """Take up a network with the same peers, MTU and deadline, and a plan made for it.

        `demand` is the one that the plan was told to expect.
        """
        async with self.turns.take("a placement", emit) as turn:
            self._topology = topology
            return await self._place(turn, topology, plan, 0, emit, demand)

    async def _place(
        self,
        turn: Turn,
        topology: Topology,
        plan: Plan,
        wait_seconds: float,
        emit: Emit,
        demand: str = "distinct",
    ) -> PlacementReport:
        bound = await run_sync(lambda: lower_bound(plan.caches, quick=True))
        names = topology.members(plan.server)
        await self.readiness.require(names, wait_seconds, emit)
        began_at = trio.current_time()
        await emit(messages.Progress("reading the library"))
        source = await run_sync(open_library, topology)
        digests = await run_sync(digest_files, source)
        identity = await run_sync(identify, plan, [file.name for file in source.files], digests)
        popularity = await run_sync(expected_popularity, topology, demand)
        placement = Placement(
            plan,
            bound.value,
            names,
            source.files,
            digests,
            identity,
            popularity=popularity.description if popularity else None,
        )
        # From here on, the peers would be brought into line even if the client had gone.
        turn.cancellable = False
        if self._folder:
            await run_sync(save_placement, self._folder, self._origin, placement, topology)
        await self.adopt(topology, placement, source)
        pushed_bytes = await self.readiness.push_all(emit)
        _log.info(
            "placed %s: load %.6g, pushed %s", plan.scheme, plan.load, format_size(pushed_bytes)
        )
        assert self._forecast
        seconds = trio.current_time() - began_at
        return placement_report(self._topology, placement, self._forecast, pushed_bytes, seconds)

    async def keep_ready(self) -> None:
        """A daemon's work: place once all peers are there, and take back those that return."""
        plan = None
        if not self.placement:  # What cannot be planned is refused now, not once peers have come.
            async with self.turns.take("planning", _ignore, asked=False):
                planned_for = self._topology
                plan = await _solve(planned_for, self._scheme.name, _ignore)
        while True:
            changed = self.roster.changed
            if self.readiness.due():
                async with self.turns.take("taking back a peer", _ignore, asked=False):
                    await self.readiness.restore(_ignore)
            elif plan and not self.placement and not self.roster.missing(self._members()):
                async with self.turns.take("the first placement", _ignore, asked=False) as turn:
                    await self._place_first(turn, plan if planned_for == self._topology else None)
            with trio.move_on_after(self._topology.network.deadline_seconds / 5):
                await changed.wait()

    async def _place_first(self, turn: Turn, plan: Plan | None) -> None:
        if self.placement:
            return
        try:
            plan = plan or await _solve(self._topology, self._scheme.name, _ignore)
            await self._place(turn, self._topology, plan, 0, _ignore)
        except (InputError, NetworkError) as error:
            if str(error) != self._problem:
                _log.error("cannot place: %s", error)
            self._problem = None if self.placement else str(error)

    def _why_unplaced(self) -> str:
        if missing := self.roster.missing(self._members()):
            return f"Not connected: {self.roster.describe(missing)}. Start every peer."
        return self._problem or "The controller is at work on it."

    async def _wait_for_placement(self, seconds: float, emit: Emit) -> None:
        with trio.move_on_after(seconds):
            while not self._placed.is_set():
                await emit(messages.Progress(f"waiting for the placement. {self._why_unplaced()}"))
                with trio.move_on_after(0.5):
                    await self._placed.wait()

    def _placed_or_why_not(self) -> tuple[Placement, Demands]:
        if not self.placement or not self._demands:
            raise NetworkError(f"nothing is placed yet. {self._why_unplaced()}")
        return self.placement, self._demands

    async def describe_library(
        self, request: commands.AskLibrary, emit: Emit
    ) -> commands.LibraryIs:
        await self._wait_for_placement(request.patience.daemons_seconds, emit)
        placement, _ = self._placed_or_why_not()
        topology, trace = self._topology, None
        if topology.trace and self._forecast and (replayed := self._forecast.replay):
            replayed = replayed.first(request.most_rounds or len(replayed.rounds))
            trace = trace_label(topology.trace.path), replayed.summary, len(replayed.rounds)
        return commands.LibraryIs(
            peers=len(topology.peers),
            generated=topology.library.path is None,
            mean_file_bytes=topology.library.mean_file_bytes,
            names=[file.name for file in placement.files] if request.with_names else [],
            last_round=self._rounds,
            trace=trace,
        )

    async def run_round(self, request: commands.AskRound, emit: Emit) -> RoundReport:
        await self._wait_for_placement(request.patience.daemons_seconds, emit)
        async with self.turns.take("a round", emit, request.patience.turn_seconds) as turn:
            placement, demands = self._placed_or_why_not()
            number = request.number or self._rounds + 1
            turn.what = f"round {number}"
            topology = _retuned(self._topology, commands.AskChannel(request.channel))
            seed = topology.seed if request.seed is None else request.seed
            files = demands.files(request, seed, number)
            asked = RoundRequest(
                number, seed, request.demand, files, topology, capture_bytes=request.capture_bytes
            )
            expected_load = await demands.expected_load(request, emit)
            unseen = self.roster.never_seen(placement.names)
            await self.roster.wait_for(unseen, self._grace_ends_at, emit)
            report, wait_seconds = None, request.patience.daemons_seconds
            while not report:
                await self.roster.wait_for_rejoining(placement.names, wait_seconds, emit)
                await self.readiness.restore(emit)
                report = await self.deliver(asked, emit, expected_load)
                wait_seconds = topology.network.deadline_seconds
            turn.cancellable = False
            try:
                if self._folder:
                    save_round(self._folder, report)
            finally:  # A full disk here must not keep the result from the client.
                await emit(commands.RoundOver(report))
            if request.keep_files:
                await relay_files(report, self.roster.links, emit)
            if any(peer.present and peer.problem for peer in report.peers):
                await self.readiness.audit()  # Damage at any one peer can spoil the others' files.
        return report

    async def deliver(
        self, request: RoundRequest, emit: Emit, expected_load: float | None = None
    ) -> RoundReport | None:
        """One round, for a caller that holds the turn.

        None if this process was stopped meanwhile, as by Ctrl-Z. The round must then be run again.
        """
        placement, forecast, pauses = self.placement, self._forecast, count_pauses()
        assert placement and forecast
        problems = [self.roster.state_of(name, placement)[1] for name in placement.names]
        absent = {peer: problem for peer, problem in enumerate(problems) if problem}
        links = {
            peer: self.roster.links[name]
            for peer, name in enumerate(placement.names)
            if peer not in absent
        }
        await emit(messages.Progress(f"round {request.number}"))
        round = Round(request, placement, links, absent, self._groups, emit)
        self._running = running = _RunningRound(round, request.topology)
        try:
            ledger = await round.run()
        finally:
            self._running = None
        if count_pauses() != pauses:
            await emit(messages.Progress(f"round {request.number} was paused, and is run again"))
            return None
        report = write_report(
            request,
            placement,
            ledger,
            forecast,
            cache_bytes={name: each.cache_bytes for name, each in self.roster.tallies().items()},
            expected_load=expected_load,
            changes=tuple(running.changes),
            notices=self._notices(),
        )
        self._rounds = request.number
        self.metrics.record(report)
        _log_round(report)
        return report


def _log_round(report: RoundReport) -> None:
    text = (
        f"round {report.round} {report.outcome}: load {report.measured_load:.6g}, "
        f"predicted {report.predicted_load:.6g}, {report.seconds:.3f} s"
    )
    if report.recovery_bytes:
        text += f", and {format_size(report.recovery_bytes)} to recover"
    if report.error:
        text += f": {report.error}"
    _log.info("%s", text)
