"""One round's demand over an existing placement: who needs what, and who can send it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from testbed._errors import InputError
from testbed._theory.drafts import mask_of, members
from testbed._theory.plan import Plan
from testbed._theory.problem import Problem, is_number, is_whole


class Need(NamedTuple):
    """A subfile of one file, and peers that asked for the file and lack the subfile."""

    file: int
    subfile: int
    receivers: int


class Burst(NamedTuple):
    """An XOR of up to `size` bytes of each need."""

    sender: int
    needs: tuple[Need, ...]
    size: float


# For each (file, receivers), the shares of whole subfiles that it carries, as (subfile, share).
Lanes = dict[tuple[int, int], list[tuple[int, float]]]
# A transmission before its parts have places: its sender and its lanes.
Sketch = tuple[int, Lanes]


@dataclass(frozen=True)
class Situation:
    plan: Plan
    files: dict[int, int]
    """The file of each peer that will be served, unless that file is empty."""
    file_bytes: Mapping[int, int]
    holders: list[int]
    """By subfile, as masks."""
    senders: int
    """The peers that may send in this round."""
    limits: tuple[float, ...]
    """By peer, in bytes."""
    largest_bytes: float
    """The size of the largest requested file."""
    unserved: dict[int, str]

    def need_bytes(self, need: Need) -> float:
        return self.plan.subfiles[need.subfile].size * self.file_bytes[need.file]

    def requesters(self) -> dict[int, int]:
        """The peers that ask for each file, as masks."""
        masks: dict[int, int] = {}
        for peer, file in self.files.items():
            masks[file] = masks.get(file, 0) | 1 << peer
        return masks

    def shared_needs(self, peers: int) -> list[Need]:
        """The needs of the files that `peers` ask for, each with every receiver that has it."""
        return [
            Need(file, subfile, requesters & ~holders)
            for file, requesters in self.requesters().items()
            if requesters & peers
            for subfile, holders in enumerate(self.holders)
            if requesters & ~holders
        ]

    def share_out(self, candidates: int, size: float, sent: list[float]) -> list[tuple[int, float]]:
        """Book `size` bytes to the least busy candidate, and to more if its limit is in the way."""
        peers = sorted(members(candidates), key=sent.__getitem__)
        shares = []
        for peer in peers:
            room = self.limits[peer] - sent[peer]
            if room >= size * (1 - 1e-9):
                break
            if room > size * 1e-6:
                shares.append((peer, room))
                sent[peer] += room
                size -= room
        else:
            peer = peers[0]
        sent[peer] += size
        return [*shares, (peer, size)]

    def excess(self, sent: Sequence[float]) -> float:
        """The bytes above the upload limits, not counting rounding."""
        return sum(
            own - limit
            for own, limit in zip(sent, self.limits, strict=True)
            if own > limit + self.largest_bytes * 2e-9
        )


def assess(
    plan: Plan, demand: Sequence[int | None], file_bytes: Mapping[int, int], absent: frozenset[int]
) -> Situation:
    count = len(plan.caches)
    if len(demand) != count:
        raise InputError(
            f"the demand has {len(demand)} entries for {count} peers; give one for each peer"
        )
    for peer in absent:
        if not is_whole(peer) or not 0 <= peer < count:
            raise InputError(f"absent has the index {peer!r}; use 0 to {count - 1}")
    asked = {k: file for k, file in enumerate(demand) if file is not None and k not in absent}
    for peer, file in asked.items():
        if not is_number(file_bytes.get(file)) or file_bytes[file] < 0:
            raise InputError(f"peer {peer + 1} asks for file {file!r}, whose size is not known")

    limits = Problem(plan.caches, plan.max_uploads).limits
    present = mask_of(peer for peer in range(count) if peer not in absent)
    senders = present & mask_of(peer for peer in range(count) if limits[peer])
    if plan.server and senders >> count - 1:
        senders = 1 << count - 1
    holders = [mask_of(subfile.holders) for subfile in plan.subfiles]
    stranded = [
        (mask, subfile.size)
        for mask, subfile in zip(holders, plan.subfiles, strict=True)
        if not mask & senders
    ]
    files, unserved = {}, {}
    for peer, file in asked.items():
        if not file_bytes[file]:
            continue
        lost = [(mask, size) for mask, size in stranded if not mask >> peer & 1]
        if lost:
            silent = " or never send" if any(mask & present for mask, _ in lost) else ""
            share = 100 * sum(size for _, size in lost)
            unserved[peer] = f"{share:.4g}% of the file is held only by peers that are gone{silent}"
        else:
            files[peer] = file
    largest = max((file_bytes[file] for file in asked.values()), default=0) or 1
    in_bytes = tuple(limit * largest for limit in limits)
    return Situation(plan, files, file_bytes, holders, senders, in_bytes, largest, unserved)
