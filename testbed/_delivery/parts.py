"""From amounts to places: the exact stretches of subfiles that each transmission carries."""

from collections import defaultdict
from collections.abc import Sequence

from testbed._delivery.demands import Burst, Lanes, Need, Situation, Sketch
from testbed._delivery.records import Part, Schedule, ScheduledPiece, ScheduledSignal
from testbed._theory.drafts import members

# A smaller share of a subfile is not sent by itself; the other parts are stretched over it.
SLIVER = 1e-9


def is_shared(receivers: int) -> bool:
    return bool(receivers & receivers - 1)


def sketch_bursts(situation: Situation, bursts: Sequence[Burst]) -> list[Sketch]:
    """Join the bursts that have the same sender and lanes, and cut off what exceeds a need.

    Shared needs are counted first, since each of their receivers then needs only the rest.
    """
    taken: dict[Need, float] = defaultdict(float)
    ahead: dict[tuple[int, int], float] = defaultdict(float)
    carried: list[list[tuple[Need, float]]] = [[] for _ in bursts]
    for shared in (True, False):
        for burst, shares in zip(bursts, carried, strict=True):
            for need in burst.needs:
                if is_shared(need.receivers) != shared:
                    continue
                left = 1 - ahead[need.file, need.subfile] - (0.0 if shared else taken[need])
                share = min(burst.size / situation.need_bytes(need), left)
                if share > SLIVER:
                    shares.append((need, share))
                    if shared:
                        ahead[need.file, need.subfile] += share
                    else:
                        taken[need] += share

    joined: dict[tuple[int, frozenset[tuple[int, int]]], dict[Need, float]] = {}
    for burst, shares in zip(bursts, carried, strict=True):
        if shares:
            shape = frozenset((need.file, need.receivers) for need, _ in shares)
            totals = joined.setdefault((burst.sender, shape), defaultdict(float))
            for need, share in shares:
                totals[need] += share
    sketches: list[Sketch] = []
    for (sender, _), totals in joined.items():
        lanes: Lanes = {}
        sketches.append((sender, lanes))
        for need, share in totals.items():
            lanes.setdefault((need.file, need.receivers), []).append((need.subfile, share))
    return sketches


def covers_demand(situation: Situation, sketches: Sequence[Sketch]) -> bool:
    """Whether every need is met in full, which a solver's tolerance can prevent for tiny files."""
    got: dict[tuple[int, int], float] = defaultdict(float)
    for _, lanes in sketches:
        for (_, receivers), shares in lanes.items():
            for receiver in members(receivers):
                for subfile, share in shares:
                    got[receiver, subfile] += share
    return all(
        got[receiver, need.subfile] > 1 - SLIVER * 10
        for need in situation.shared_needs(-1)
        for receiver in members(need.receivers)
    )


def lane_bytes(situation: Situation, lanes: Lanes) -> float:
    """A transmission's length, which is that of its longest lane."""
    subfiles, longest = situation.plan.subfiles, 0.0
    for (file, _), shares in lanes.items():
        length = 0.0
        for subfile, share in shares:
            length += subfiles[subfile].size * share
        length *= situation.file_bytes[file]
        if length > longest:
            longest = length
    return longest


def sent_bytes(situation: Situation, sketches: Sequence[Sketch]) -> list[float]:
    """By sender."""
    sent = [0.0] * len(situation.limits)
    for sender, lanes in sketches:
        sent[sender] += lane_bytes(situation, lanes)
    return sent


def lay_out(situation: Situation, sketches: Sequence[Sketch], sent: Sequence[float]) -> Schedule:
    """Give each share its place. In a subfile, what all its receivers get together comes first."""
    totals: dict[tuple[int, int, int], float] = defaultdict(float)
    for _, lanes in sketches:
        for (file, receivers), shares in lanes.items():
            for subfile, share in shares:
                totals[file, subfile, receivers] += share

    # Where the shared stretch of each subfile ends. It is stretched to 1.0 unless every one of
    # its receivers gets the rest alone, and any slivers for some of them are then left out.
    borders: dict[tuple[int, int], float] = {}
    for (file, subfile, receivers), total in totals.items():
        if is_shared(receivers):
            rest = all((file, subfile, 1 << to) in totals for to in members(receivers))
            borders[file, subfile] = total if rest else 1.0

    names = {mask: members(mask) for mask in {receivers for _, _, receivers in totals}}
    reached: dict[tuple[int, int, int], tuple[float, float]] = {}
    transmissions = []
    for sender, lanes in sketches:
        made = []
        for (file, receivers), shares in lanes.items():
            parts = []
            for subfile, share in shares:
                key, low, high = (file, subfile, receivers), 0.0, 1.0
                if borders:
                    border = borders.get((file, subfile), 0.0)
                    low, high = (0.0, border) if is_shared(receivers) else (border, 1.0)
                done, start = reached.get(key) or (0.0, low)
                # The same additions as above, so the last one gives the total exactly.
                done += share
                total = totals[key]
                stop = high if done == total else min(low + (high - low) * done / total, high)
                reached[key] = done, stop
                if stop > start:
                    parts.append(Part(subfile, start, stop))
            if parts:
                made.append(ScheduledPiece(file, names[receivers], tuple(parts)))
        if made:
            transmissions.append(ScheduledSignal(sender, tuple(made)))
    return Schedule(tuple(transmissions), tuple(sent), situation.unserved)
