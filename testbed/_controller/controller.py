"""What a controller can be asked to do. Operations take turns, so none disturbs a measurement."""

import logging
from collections import deque
from dataclasses import replace
from pathlib import Path

import trio
from trio.to_thread import run_sync

from testbed._control import commands, messages
from testbed._control.messages import Emit
from testbed._controller.accounts import write_report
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
from testbed._controller.roster import Roster
from testbed._controller.round import Round
from testbed._errors import InputError, NetworkError
from testbed._metrics import ControllerMetrics
from testbed._results.records import CheckReport, PeerStatus, PlacementReport, RoundReport, Status
from testbed._results.rounds import read_rounds, save_round
from testbed._schemes.registry import make_plan
from testbed._theory.bounds import lower_bound
from testbed._theory.overhead import plan_warnings
from testbed._theory.plan import Plan
from testbed._theory.problem import problem_of
from testbed._topology import (
    Library,
    Topology,
    draw_demand,
    link_table,
    split_list,
    to_document,
    with_caches,
    with_channel,
)
from testbed._topology.units import format_size

_log = logging.getLogger(__name__)


async def _ignore(message: messages.Message) -> None:
    await trio.lowlevel.checkpoint()


async def _solve(topology: Topology, scheme: str, emit: Emit) -> Plan:
    def progress(text: str) -> None:
        trio.from_thread.run(emit, messages.Progress(text))

    await emit(messages.Progress("planning"))
    return await run_sync(make_plan, problem_of(topology), scheme, progress)


def _retune(topology: Topology, settings: dict[str, str], peer: str | None = None) -> Topology:
    if fixed := {"mtu", "deadline"}.intersection(settings):
        raise InputError(f"{fixed.pop()} is fixed at the start. Restart the controller.")
    return with_channel(topology, settings, peer)


class Controller:
    def __init__(self, topology: Topology, scheme: str, port: int, folder: Path | None) -> None:
        """With a `folder`, results and the placement are kept there and taken up again."""
        self.topology, self.port = topology, port
        self.roster = Roster(topology)
        self.turn = trio.StrictFIFOLock()
        self._scheme, self._folder = scheme, folder
        self._origin = origin_of(topology, scheme)
        self._groups = Groups(port)
        self.readiness = Readiness(self.roster, self._groups.for_probes, lambda: self.topology)
        self._problem: str | None = None
        self._placed = trio.Event()
        # Peers that outlived an earlier controller need a moment to find this one.
        self._grace_ends_at = trio.current_time() + topology.network.deadline_seconds
        last = next(iter(deque(read_rounds(folder), maxlen=1)), None) if folder else None
        self.rounds = last.round if last else 0
        self.metrics = ControllerMetrics(self.status, last)
        if folder and (saved := load_placement(folder, self._origin)):
            source = open_library(topology)
            if source.files == saved.files:
                self.adopt(saved, source)
            else:
                _log.info("the library has changed since the last placement")

    @property
    def placement(self) -> Placement | None:
        return self.readiness.placement

    def adopt(self, placement: Placement, source: Source) -> None:
        plan, sizes = placement.plan, [file.size_bytes for file in placement.files]
        library = Library(len(sizes), sum(sizes), self.topology.library.path)
        topology = with_caches(self.topology, list(plan.caches[: len(self.topology.peers)]))
        self.topology = replace(topology, survive=plan.survive, library=library)
        self.readiness.placement, self.readiness.source, self._problem = placement, source, None
        self._placed.set()

    def status(self) -> Status:
        placement, topology, peers = self.placement, self.topology, []
        names = placement.names if placement else topology.names
        for name, share in zip(names, (*topology.caches, 1.0), strict=False):
            state, problem = self.roster.state_of(name, placement)
            link = self.roster.links.get(name)
            peers.append(
                PeerStatus(
                    name=name,
                    state=state,
                    address=link.joined.host if link else None,
                    cache_share=share,
                    cache_bytes=link.tally.cache_bytes if link else 0,
                    problem=problem,
                    link=link_table(topology.link_to(name)),
                )
            )
        return Status(
            ready=all(peer.state == "ready" for peer in peers),
            scheme=placement.plan.scheme if placement else None,
            load=round(placement.plan.load, 12) if placement else None,
            files=topology.library.files,
            library_bytes=topology.library.total_bytes,
            rounds=self.rounds,
            problem=self._problem,
            network=to_document(topology)["network"],
            peers=tuple(peers),
        )

    async def check(self) -> CheckReport:
        async with self.turn:
            names = self.placement.names if self.placement else self.topology.names
            absent = tuple(name for name in names if name not in self.roster.links)
            findings = await self.readiness.probe(names, emulated=True)
        away = f"Not connected: {', '.join(absent)}." if absent else None
        error = " ".join(filter(None, (away, findings.describe()))) or None
        return CheckReport(
            ok=not error, peers=names, absent=absent, broken=tuple(findings.broken), error=error
        )

    async def set_channel(self, request: commands.AskChannel) -> Status:
        async with self.turn:
            self.topology = _retune(self.topology, request.settings, request.peer)
            await self.readiness.restore(_ignore, at_once=True)
        return self.status()

    async def place(
        self, request: commands.AskPlace, emit: Emit, plan: Plan | None = None
    ) -> PlacementReport:
        """Plan, unless a plan is given, and bring every peer's cache into line."""
        async with self.turn:
            return await self._place(request, emit, plan)

    async def _place(
        self, request: commands.AskPlace, emit: Emit, plan: Plan | None
    ) -> PlacementReport:
        topology = self.topology
        if request.caches is not None:
            topology = with_caches(topology, split_list(request.caches))
        if request.survive is not None:
            topology = replace(topology, survive=request.survive)
        scheme = request.scheme or (self.placement.plan.scheme if self.placement else self._scheme)
        plan = plan or await _solve(topology, scheme, emit)
        bound = await run_sync(lambda: lower_bound(plan.caches, quick=True))
        names = topology.members(plan.server)
        await self.readiness.require(names, request.wait_seconds, emit)
        began_at = trio.current_time()
        await emit(messages.Progress("reading the library"))
        source = await run_sync(open_library, topology)
        digests = await run_sync(digest_files, source)
        identity = await run_sync(identify, plan, [file.name for file in source.files], digests)
        placement = Placement(plan, bound.value, names, source.files, digests, identity)
        if self._folder:
            await run_sync(save_placement, self._folder, self._origin, placement)
        self.adopt(placement, source)
        pushed_bytes = await self.readiness.push_all(emit)
        library = self.topology.library
        _log.info(
            "placed %s: load %.6g, pushed %s", plan.scheme, plan.load, format_size(pushed_bytes)
        )
        return PlacementReport(
            scheme=plan.scheme,
            peers=names,
            caches=plan.caches,
            load=round(plan.load, 12),
            lower_bound=round(bound.value, 12),
            method=plan.method,
            files=library.files,
            library_bytes=library.total_bytes,
            pushed_bytes=pushed_bytes,
            seconds=trio.current_time() - began_at,
            warnings=tuple(plan_warnings(plan, library.mean_file_bytes, topology.network.mtu)),
        )

    async def keep_ready(self) -> None:
        """A daemon's work: place once all peers are there, and take back those that return."""
        # A topology that cannot be planned is refused now, not once the peers have come.
        async with self.turn:
            plan = None if self.placement else await _solve(self.topology, self._scheme, _ignore)
        while True:
            changed = self.roster.changed
            async with self.turn:
                if self.placement:
                    await self.readiness.restore(_ignore)
                elif set(self.topology.members(self._scheme == "server")) <= set(self.roster.links):
                    try:
                        await self._place(commands.AskPlace(), _ignore, plan)
                    except (InputError, NetworkError) as error:
                        if str(error) != self._problem:
                            _log.error("cannot place: %s", error)
                        self._problem = None if self.placement else str(error)
            with trio.move_on_after(self.topology.network.deadline_seconds / 5):
                await changed.wait()

    async def run_round(self, request: commands.AskRound, emit: Emit) -> RoundReport:
        if not self.placement:
            await emit(messages.Progress("waiting for the placement"))
            with trio.move_on_after(request.wait_seconds):
                await self._placed.wait()
        async with self.turn:
            if not (placement := self.placement):
                members = self.topology.members(self._scheme == "server")
                missing = [name for name in members if name not in self.roster.links]
                cause = self._problem or f"Not connected: {', '.join(missing)}. Start every peer."
                raise NetworkError(f"nothing is placed yet. {cause}")
            topology = _retune(self.topology, request.channel)
            seed = self.topology.seed if request.seed is None else request.seed
            names, peers = [file.name for file in placement.files], len(self.topology.peers)
            demand = draw_demand(request.demand, peers, names, seed, self.rounds + 1)
            demand += [None] * (len(placement.names) - peers)
            await self.roster.wait_for(
                self.roster.never_seen(placement.names), self._grace_ends_at, emit
            )
            await self.readiness.restore(emit)
            report = await self.deliver(
                RoundRequest(self.rounds + 1, seed, request.demand, demand, topology), emit
            )
            try:
                if self._folder:
                    save_round(self._folder, report)
            finally:  # A full disk here must not keep the result from the client.
                await emit(commands.RoundOver(report))
            if request.keep_files:
                await self._relay_files(report, emit)
            if any(peer.present and peer.problem for peer in report.peers):
                await self.readiness.audit()  # Damage at any one peer can spoil the others' files.
        return report

    async def deliver(self, request: RoundRequest, emit: Emit) -> RoundReport:
        """One round, for a caller that holds the turn."""
        placement = self.placement
        assert placement
        problems = dict(
            enumerate(self.roster.state_of(name, placement)[1] for name in placement.names)
        )
        links = {n: self.roster.links[placement.names[n]] for n, why in problems.items() if not why}
        absent = {n: why for n, why in problems.items() if why}
        await emit(messages.Progress(f"round {request.number}"))
        ledger = await Round(request, placement, links, absent, self._groups, emit).run()
        report = write_report(request, placement, ledger)
        self.rounds = request.number
        self.metrics.record(report)
        _log.info(
            "round %d %s: load %.6g, predicted %.6g, %.3f s%s%s",
            *(report.round, report.outcome, report.measured_load, report.predicted_load),
            report.seconds,
            f", and {format_size(report.recovery_bytes)} to recover" * bool(report.recovery_bytes),
            f": {report.error}" if report.error else "",
        )
        return report

    async def _relay_files(self, report: RoundReport, emit: Emit) -> None:
        for peer in report.peers:
            if not (peer.verified and peer.present and (link := self.roster.links.get(peer.name))):
                continue
            assert peer.file is not None and peer.file_bytes is not None and peer.digest
            await emit(
                commands.FileBegins(
                    report.round, peer.name, peer.file, peer.file_bytes, peer.digest
                )
            )
            try:
                await link.fetch(emit)
            except NetworkError as error:
                _log.warning("could not fetch the file of %s: %s", peer.name, error)
