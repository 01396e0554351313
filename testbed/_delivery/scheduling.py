"""The delivery of an actual demand: the plan's own signals, or something cheaper."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from testbed._delivery.cliques import (
    GREEDY_NEEDS,
    PROGRAM_ROWS,
    greedy_bursts,
    optimised_bursts,
    plain_bursts,
)
from testbed._delivery.demands import Lanes, Need, Situation, Sketch, assess
from testbed._delivery.parts import covers_demand, lane_bytes, lay_out, sent_bytes, sketch_bursts
from testbed._delivery.records import Schedule
from testbed._theory.collector import collector_paused
from testbed._theory.drafts import mask_of, members
from testbed._theory.plan import Plan

# A larger plan takes too long to walk through twice.
HYBRID_SIGNALS = 30_000


class Option(NamedTuple):
    sketches: list[Sketch]
    sent: list[float]


@collector_paused()
def schedule(
    plan: Plan,
    demand: Sequence[int | None],
    file_bytes: Mapping[int, int],
    absent: frozenset[int] = frozenset(),
) -> Schedule:
    """Deliver `demand`, a file or None for each of `plan.caches`, without the `absent` peers."""
    situation = assess(plan, demand, file_bytes, absent)
    coded = plan.scheme != "uncoded"
    best = _follow_plan(situation, mask_of(situation.files), coded=coded)
    asked = {file for file in demand[: len(demand) - plan.server] if file is not None}
    worst_case = not absent and len(asked) == len(demand) - plan.server
    if situation.files and not worst_case:
        options = [best, *(_shortcuts(situation, best) if coded else ())]
        best = _cheapest(situation, options)
        if _worth_solving(situation, best, coded=coded):
            known = [xor for option in options for xor in _xors(situation, option.sketches)]
            sketches = sketch_bursts(situation, optimised_bursts(situation, known, coded=coded))
            if covers_demand(situation, sketches):
                solved = Option(sketches, sent_bytes(situation, sketches))
                best = _cheapest(situation, [best, solved])
    return lay_out(situation, best.sketches, best.sent)


def _cheapest(situation: Situation, options: Sequence[Option]) -> Option:
    """The fewest bytes among the options least above the limits, then the fewest transmissions."""
    for measure in (situation.excess, sum):
        least = min(measure(option.sent) for option in options)
        options = [option for option in options if measure(option.sent) <= least * (1 + 1e-11)]
    return min(options, key=lambda option: len(option.sketches))


def _follow_plan(situation: Situation, followers: int, *, coded: bool = True) -> Option:
    """The plan's signals, cut down to `followers`, and then whatever those leave undelivered."""
    plan, files = situation.plan, situation.files
    place = {subfile.holders: (n, subfile.size) for n, subfile in enumerate(plan.subfiles)}
    lane_of = {peer: (file, 1 << peer) for peer, file in files.items() if followers >> peer & 1}
    sketches: list[Sketch] = []
    orphans: list[Lanes] = []
    for signal in plan.signals if followers else ():
        lanes: Lanes = {}
        for piece in signal.pieces:
            if lane := lane_of.get(piece.receiver):
                subfile, size = place[piece.holders]
                lanes.setdefault(lane, []).append((subfile, piece.size / size))
        if lanes and situation.senders >> signal.sender & 1:
            sketches.append((signal.sender, lanes))
        elif lanes:
            orphans.append(lanes)

    sent = sent_bytes(situation, sketches)
    missing: dict[Need, float] = defaultdict(float)
    for lanes in orphans:
        if len(lanes) > 1:
            sketches += _adopt(situation, lanes, sent)
        for (file, receivers), shares in lanes.items():
            for subfile, share in shares:
                need = Need(file, subfile, receivers)
                missing[need] += share * situation.need_bytes(need)
    for need in situation.shared_needs(~followers):
        missing[need] = situation.need_bytes(need)
    if missing:
        if coded:
            bursts = greedy_bursts(situation, missing, list(sent))
        else:
            bursts = plain_bursts(situation, missing.items(), list(sent))
        sketches += (extra := sketch_bursts(situation, bursts))
        sent = [old + new for old, new in zip(sent, sent_bytes(situation, extra), strict=True)]
    return Option(sketches, sent)


def _adopt(situation: Situation, lanes: Lanes, sent: list[float]) -> list[Sketch]:
    """Find a sender for a signal whose own is gone, and remove from `lanes` what it takes on.

    Failing a peer that holds every lane, any receiver holds all lanes but its own.
    """
    able, listeners = situation.senders, 0
    for (_, receivers), shares in lanes.items():
        listeners |= receivers
        for subfile, _ in shares:
            able &= situation.holders[subfile] | receivers
    size = lane_bytes(situation, lanes)
    roomy = [peer for peer in members(able) if sent[peer] + size <= situation.limits[peer]]
    if not roomy:
        return []
    sender = min(roomy, key=lambda peer: (listeners >> peer & 1, sent[peer]))
    taken = {lane: lanes.pop(lane) for lane in list(lanes) if lane[1] != 1 << sender}
    sent[sender] += lane_bytes(situation, taken)
    return [(sender, taken)]


def _shortcuts(situation: Situation, planned: Option) -> Iterator[Option]:
    """Multicast each file to all that want it; or do that for the popular files alone."""
    plan, requesters = situation.plan, situation.requesters()
    subfiles = list(zip(situation.holders, plan.subfiles, strict=True))
    plain = sum(
        situation.file_bytes[file] * sum(part.size for held, part in subfiles if peers & ~held)
        for file, peers in requesters.items()
    )
    needs = sum(bool(peers & ~held) for peers in requesters.values() for held in situation.holders)
    if needs <= GREEDY_NEEDS or plain < sum(planned.sent) or situation.excess(planned.sent):
        yield _follow_plan(situation, 0)
    if len(plan.signals) <= HYBRID_SIGNALS:
        # The plan serves this many receivers with each byte, so multicast pays only above it.
        gain = sum(piece.size for signal in plan.signals for piece in signal.pieces) / (
            plan.load or 1.0
        )
        followers = sum(peers for peers in requesters.values() if peers.bit_count() <= gain)
        if 0 < followers < mask_of(situation.files):
            yield _follow_plan(situation, followers)


def _worth_solving(situation: Situation, best: Option, *, coded: bool) -> bool:
    """Whether the program is small, and there is anything left to gain."""
    subfiles = list(zip(situation.holders, situation.plan.subfiles, strict=True))
    lacked = [
        [part.size * situation.file_bytes[file] for held, part in subfiles if not held >> peer & 1]
        for peer, file in situation.files.items()
    ]
    if not 0 < sum(map(len, lacked)) <= PROGRAM_ROWS:
        return False
    least = max(map(sum, lacked))
    return situation.excess(best.sent) > 0 or (coded and sum(best.sent) > least * (1 + 1e-9))


def _xors(situation: Situation, sketches: Sequence[Sketch]) -> Iterator[tuple[Need, ...]]:
    """The sets of needs that lie over each other somewhere in a transmission."""
    for _, lanes in sketches:
        stocks = [
            [
                (need, share * situation.need_bytes(need))
                for subfile, share in shares
                for need in [Need(file, subfile, receivers)]
            ]
            for (file, receivers), shares in lanes.items()
        ]
        while len(stocks := [stock for stock in stocks if stock]) > 1:
            yield tuple(stock[-1][0] for stock in stocks)
            shortest = min(stock[-1][1] for stock in stocks)
            for stock in stocks:
                need, size = stock.pop()
                if size > shortest * (1 + 1e-9):
                    stock.append((need, size - shortest))
