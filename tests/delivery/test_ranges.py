"""From a plan to decoded bytes, without sockets."""

import math
import random
from fractions import Fraction

import numpy as np
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st

from testbed import SCHEMES, InputError
from testbed._delivery.cut import Cutter
from testbed._delivery.ranges import cover, to_bytes
from testbed._delivery.scheduling import schedule
from testbed._delivery.xor import Scatter, encode, xor_into
from testbed._schemes.registry import make_plan
from testbed._theory.drafts import members
from testbed._theory.problem import Problem


@st.composite
def cache_vectors(draw):
    peers = draw(st.integers(2, 6))
    if draw(st.booleans()):
        edges = sorted(draw(st.lists(st.integers(0, 60), min_size=peers - 1, max_size=peers - 1)))
        return [Fraction(b - a, 60) for a, b in zip([0, *edges], [*edges, 60], strict=True)]
    share = st.sampled_from([0, 100]) | st.integers(0, 100)
    caches = [Fraction(draw(share), 100) for _ in range(peers)]
    assume(sum(caches) >= 1)
    return caches


SIZES = st.sampled_from([0, 1, 2, 100]) | st.integers(0, 5000)


def planned(caches, scheme="coded", **limits):
    try:
        return make_plan(Problem(tuple(map(float, caches)), **limits), scheme)
    except InputError:
        assume(False)


def holders_of(cut, segment):
    return members(cut.holder_mask(segment))


class Network:
    """Peers that know only their own caches."""

    def __init__(self, plan, sizes, demand):
        cutter, self.demand = Cutter(plan), demand
        self.files = [
            np.frombuffer(random.Random(n).randbytes(s), "u1") for n, s in enumerate(sizes)
        ]
        self.cuts = {file: cutter.cut(file, size) for file, size in enumerate(sizes)}
        self.outputs = {}
        for peer, file in enumerate(demand):
            if file is not None:
                self.outputs[peer] = np.full(sizes[file], -1)
                for offset, size in self.cuts[file].held_spans(peer):
                    self.outputs[peer][offset : offset + size] = self.files[file][
                        offset : offset + size
                    ]

    def cached(self, peer, piece):
        cut, content = self.cuts[piece.file], self.files[piece.file]
        assert all(peer in holders_of(cut, extent.segment) for extent in piece.extents)
        cache = np.concatenate([content[at : at + size] for at, size in cut.held_spans(peer)])
        starts = cut.cache_starts(peer)
        return cache, [Scatter([(starts[e.segment] + e.start, e.size) for e in piece.extents])]

    def carry(self, signal, size):
        sent = np.zeros(size, "u1")
        for piece in signal.pieces:
            sent ^= encode(*self.cached(signal.sender, piece), 0, size)
        for piece in signal.pieces:
            starts = self.cuts[piece.file].starts
            target = Scatter([(starts[e.segment] + e.start, e.size) for e in piece.extents])
            for peer in piece.receivers:
                data = sent.copy()
                for other in signal.pieces:
                    if other is not piece:
                        xor_into(data, 0, *self.cached(peer, other))
                for place, offset, length in target.locate(0, size):
                    assert (self.outputs[peer][offset : offset + length] == -1).all()
                    self.outputs[peer][offset : offset + length] = data[place : place + length]

    def has_file(self, peer):
        return np.array_equal(self.outputs[peer], self.files[self.demand[peer]])


@settings(max_examples=150)
@given(
    cache_vectors(), st.sampled_from(SCHEMES), st.lists(SIZES, min_size=1, max_size=6), st.randoms()
)
def test_any_demand_decodes(caches, scheme, sizes, chance):
    plan = planned(caches, scheme)
    demand = [chance.choice([None, *range(len(sizes))]) for _ in caches] + [None] * plan.server
    network = Network(plan, sizes, demand)
    scheduled = schedule(plan, demand, dict(enumerate(sizes)))
    delivery = to_bytes(plan, scheduled, demand, network.cuts, ())
    for signal in delivery.signals:
        network.carry(signal, signal.size_bytes)
    assert not delivery.lost_bytes
    assert all(map(network.has_file, network.outputs))
    rounding = len(caches) * (len(plan.subfiles) + len(plan.signals))
    sent = sum(signal.size_bytes for signal in delivery.signals)
    assert abs(sent - sum(scheduled.predicted_bytes)) <= rounding


@settings(max_examples=150)
@given(cache_vectors(), SIZES | st.integers(0, 64 << 30), st.integers(0, 2), st.booleans())
@example([Fraction(7, 100), Fraction(93, 100)], 100, 0, False)
@example([Fraction(1, 3)] * 3, 64 << 30, 0, False)
@example([Fraction(1, 2)] * 4, 7, 1, False)
def test_cuts_cover_the_file_and_respect_every_limit(caches, size, survive, mute_first):
    limits = (0.0, *[None] * (len(caches) - 1)) if mute_first else ()
    cut = Cutter(planned(caches, survive=survive, max_uploads=limits)).cut(0, size)
    assert sum(cut.sizes) == size
    assert all(
        held <= math.ceil(m * size) for held, m in zip(cut.cached_bytes, caches, strict=True)
    )
    for segment in (n for n, length in enumerate(cut.sizes) if length):
        holders = holders_of(cut, segment)
        senders = [peer for peer in holders if peer or not mute_first]
        assert len(senders) > survive or len(holders) == len(caches)


@settings(max_examples=100)
@given(cache_vectors(), st.integers(1, 5000), st.randoms())
def test_after_a_departure_all_that_still_exists_is_delivered(caches, size, chance):
    plan, peers = planned(caches), range(len(caches))
    demand, gone = [chance.randrange(3) for _ in peers], chance.choice(peers)
    network = Network(plan, [size] * 3, demand)
    scheduled = schedule(plan, demand, dict.fromkeys(range(3), size))
    gaps = {peer: [] for peer in peers if peer != gone}
    for signal in to_bytes(plan, scheduled, demand, network.cuts, ()).signals:
        done = chance.randint(0, signal.size_bytes) if signal.sender == gone else signal.size_bytes
        network.carry(signal, done)
        for piece in signal.pieces:
            for peer in set(piece.receivers) - {gone}:
                gaps[peer] += piece.after(done)
    recovery = cover(plan, gaps, demand, network.cuts, {gone})
    for signal in recovery.signals:
        assert gone not in (signal.sender, *signal.receivers)
        network.carry(signal, signal.size_bytes)
    for peer, extents in gaps.items():
        lost = sum(e.size for e in extents if holders_of(network.cuts[0], e.segment) == (gone,))
        assert recovery.lost_bytes.get(peer, 0) == lost
        assert network.has_file(peer) == (lost == 0)
