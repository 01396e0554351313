"""The report of the rounds that `testbed run`, `round` or a controller saved."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from testbed._errors import InputError
from testbed._experiments.bench import fault_of
from testbed._reports import rounds as common
from testbed._reports.figures.canvas import BOUND, LOOKS, SKY
from testbed._reports.figures.charts import BarChart, Bars, Layer, LineChart, Panel, Scale, Series
from testbed._reports.page import Exhibit, Section, Table
from testbed._results.records import RoundReport
from testbed._results.rounds import ROUNDS_FILE, read_rounds
from testbed._schemes.registry import baselines, make_plan
from testbed._text import counted, decimal, shortened
from testbed._theory.bounds import lower_bound
from testbed._theory.problem import Problem
from testbed._topology.units import format_size

# A controller's file grows without end, so only the last rounds are reported.
_MAX_ROUNDS = 1000
_MAX_PANELS = 6
# For more peers than this, solving the other schemes would keep the reader waiting.
_SOLVED_PEERS = 8


@dataclass(frozen=True)
class _Setup:
    """Rounds that were run alike, and so may be averaged."""

    number: int
    rounds: Sequence[RoundReport]

    @property
    def sound(self) -> list[RoundReport]:
        return [each for each in self.rounds if not fault_of(each)]


def _setups(rounds: Sequence[RoundReport]) -> list[_Setup]:
    groups: dict[object, list[RoundReport]] = {}
    for each in rounds:
        peers = tuple((peer.name, peer.cache_share, peer.cache_bytes) for peer in each.peers)
        key = each.scheme, each.plan_load, each.demand, common.settings(each.network), peers
        groups.setdefault(key, []).append(each)
    return [_Setup(number, group) for number, group in enumerate(groups.values(), start=1)]


def _comparison(setup: _Setup, *, titled: bool) -> Bars:
    first = setup.rounds[0]
    caches = tuple(peer.cache_share for peer in first.peers)
    caches = caches[:-1] if first.scheme == "server" else caches
    loads: dict[str, float | None] = {}
    # Peers that have a server need not hold a whole file between them.
    with suppress(InputError):
        loads["D2D bound"] = lower_bound(caches, quick=len(caches) > _SOLVED_PEERS).value
        loads["uncoded"] = math.fsum(1 - share for share in caches)
        if len(caches) <= _SOLVED_PEERS:
            loads = {"D2D bound": None, "coded": make_plan(Problem(caches)).load} | loads
            loads |= baselines(Problem(caches))
    own = shortened(first.scheme, 12)
    known = {
        name: load for name, load in (loads | {own: first.plan_load}).items() if load is not None
    }
    return Bars(
        f"setup {setup.number}" * titled,
        list(known),
        [Layer("theory for distinct demands", SKY, list(known.values()))],
        [(list(known).index(own), [each.measured_load for each in setup.sound])],
    )


def _by_round(rounds: Sequence[RoundReport]) -> Iterator[Exhibit]:
    scale = Scale("round", sorted({each.round for each in rounds}), whole=True)
    failed = [each.round for each in rounds if not each.ok]

    def line(value: Callable[[RoundReport], float]) -> list[tuple[float, float | None]]:
        return [(each.round, None if fault_of(each) else value(each)) for each in rounds]

    def points(value: Callable[[RoundReport], float]) -> list[tuple[float, Sequence[float]]]:
        return [(each.round, [value(each)]) for each in rounds if not fault_of(each)]

    loads = [
        Series(
            "as run", LOOKS[0], line(lambda r: r.predicted_load), points(lambda r: r.measured_load)
        ),
        Series("uncoded", LOOKS[1], line(lambda each: each.uncoded_load)),
        Series("bound for distinct demands", BOUND, line(lambda each: each.lower_bound)),
    ]
    yield Exhibit(
        "run-load",
        "Load by round",
        LineChart(scale, common.LOAD_LABEL, [Panel("", loads, failed)], "predicted"),
        "The prediction is for each round's own demand. The bound is for peers that all ask for "
        "different files, so an easier demand can fall below it.",
    )
    times = [Series("as run", LOOKS[0], measured=points(lambda each: each.seconds))]
    yield Exhibit(
        "run-time",
        "Time by round",
        LineChart(scale, "time of a round (s)", [Panel("", times, failed)]),
        "From the start signal until the last peer has verified its file.",
    )


def _exhibits(rounds: Sequence[RoundReport], setups: Sequence[_Setup]) -> Iterator[Exhibit]:
    measured = [setup for setup in setups if setup.sound]
    if not measured:
        return
    panels = [_comparison(setup, titled=len(setups) > 1) for setup in measured[-_MAX_PANELS:]]
    yield Exhibit(
        "run-schemes",
        "Load against the bound and the other schemes",
        BarChart("", common.LOAD_LABEL, panels),
        "Bars are for these caches when all peers ask for different files of one size; those of "
        "the schemes that were not run leave out survive and upload limits. The point is the mean "
        "of the measured rounds, with their range."
        + f" The last {_MAX_PANELS} setups are drawn."
        * (len(measured) > _MAX_PANELS),
    )
    if len(rounds) > 1:
        yield from _by_round(rounds)
    names = [f"{s.number}: {shortened(s.rounds[0].scheme, 12)}" for s in measured]
    bars = common.overhead_bars("", names, [setup.sound for setup in measured])
    yield Exhibit(
        "run-overhead",
        "Where the overhead went",
        BarChart("setup", common.OVERHEAD_LABEL, [bars]),
        common.OVERHEAD_CAPTION,
    )


def _setup_table(setups: Sequence[_Setup]) -> Table:
    rows = [
        [
            str(setup.number),
            (first := setup.rounds[0]).scheme,
            ", ".join(decimal(peer.cache_share) for peer in first.peers),
            f"{common.settings(first.network)}, demand {first.demand}",
            f"{len(setup.sound)} of {len(setup.rounds)}",
            common.spread([each.predicted_load for each in setup.sound]),
            common.spread([each.measured_load for each in setup.sound]),
            common.spread([each.seconds for each in setup.sound], 3),
        ]
        for setup in setups
    ]
    headings = ">setup", "scheme", "caches", "network", ">verified", ">predicted", ">measured"
    note = "A setup is the rounds that were run alike. Means leave out failed and degraded rounds."
    return Table("Setups", [*headings, ">seconds"], rows, note)


def _peer_table(last: RoundReport) -> Table:
    rows = [
        [
            peer.name,
            peer.file or "-",
            "verified" if peer.verified else peer.problem or "-",
            format_size(peer.cache_bytes),
            f"{peer.predicted_bytes:,}",
            f"{peer.payload_bytes:,}",
            "-" if peer.loss_seen is None else f"{peer.loss_seen:.1%}",
        ]
        for peer in last.peers
    ]
    headings = "peer", "file", "result", ">cache", ">predicted bytes", ">sent bytes", ">loss seen"
    return Table(f"The peers in round {last.round}", headings, rows)


def run_section(folder: Path) -> Section:
    counting = deque(enumerate(read_rounds(folder), start=1), maxlen=_MAX_ROUNDS)
    if not counting:
        raise InputError(
            f"{folder / ROUNDS_FILE} holds no whole round. Run one with --out {folder}."
        )
    rounds, total = [each for _, each in counting], counting[-1][0]
    setups, outcomes = _setups(rounds), [each.outcome for each in rounds]
    tally = ", ".join(f"{outcomes.count(each):,} {each}" for each in dict.fromkeys(outcomes))
    releases = ", ".join(sorted({each.release for each in rounds}))
    counts = [
        [str(setup.number), setup.rounds[0].scheme, *common.byte_cells(setup.sound)]
        for setup in setups
        if setup.sound
    ]
    faults = [
        [str(each.round), each.outcome, f"{each.payload_bytes:,}", f"{each.recovery_bytes:,}", why]
        for each in rounds
        if (why := fault_of(each))
    ]
    return Section(
        counted(total, "round").capitalize(),
        [
            f"Of the last {len(rounds):,}: " * (total > len(rounds))
            + f"{tally}, from {rounds[0].time} to {rounds[-1].time}, by release {releases}.",
            _setup_table(setups),
            *_exhibits(rounds, setups),
            Table("Bytes", [">setup", "scheme", *common.BYTE_HEADINGS], counts, common.BYTES_NOTE),
            _peer_table(rounds[-1]),
            Table(
                "Failed and degraded rounds",
                [">round", "outcome", ">payload bytes", ">recovery bytes", "why"],
                faults,
            ),
        ],
    )
