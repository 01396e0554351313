"""Replays a schedule on intervals, knowing nothing of how it was made."""

from collections import defaultdict

import pytest


def limits_of(plan):
    return plan.max_uploads or (None,) * len(plan.caches)


def replay(plan, demand, file_bytes, absent, result):
    """Assert that every peer that can be served decodes its file; return the bytes sent."""
    limits = limits_of(plan)
    able = {peer for peer, limit in enumerate(limits) if limit != 0} - absent
    got, sent = defaultdict(list), [0.0] * len(plan.caches)
    for transmission in result.signals:
        assert transmission.sender in able
        listeners = [peer for lane in transmission.lanes for peer in lane.receivers]
        assert listeners and len(listeners) == len(set(listeners))
        lengths = []
        for lane in transmission.lanes:
            assert lane.parts and lane.receivers == tuple(sorted(lane.receivers))
            for part in lane.parts:
                assert 0.0 <= part.start < part.stop <= 1.0
                holders = set(plan.subfiles[part.subfile].holders)
                assert {transmission.sender, *listeners} - holders == set(lane.receivers)
                for peer in lane.receivers:
                    assert demand[peer] == lane.file
                    got[peer, part.subfile].append((part.start, part.stop))
            share = sum((p.stop - p.start) * plan.subfiles[p.subfile].size for p in lane.parts)
            lengths.append(share * file_bytes[lane.file])
        sent[transmission.sender] += max(lengths)

    for peer, file in enumerate(demand):
        asks = file is not None and peer not in absent and file_bytes[file] > 0
        lacked = [n for n, subfile in enumerate(plan.subfiles) if peer not in subfile.holders]
        stranded = asks and any(able.isdisjoint(plan.subfiles[n].holders) for n in lacked)
        assert (peer in result.unserved) == stranded
        for number in lacked if asks and not stranded else ():
            starts, stops = zip(*sorted(got.pop((peer, number))), strict=True)
            assert (*starts, 1.0) == (0.0, *stops)
    assert not got
    assert result.predicted_bytes == pytest.approx(sent, rel=1e-7, abs=1e-3)
    return sum(sent)


def worst_case_bytes(plan, demand, file_bytes):
    total = 0.0
    for signal in plan.signals:
        lanes = defaultdict(float)
        for piece in signal.pieces:
            if demand[piece.receiver] is not None:
                lanes[piece.receiver] += piece.size * file_bytes[demand[piece.receiver]]
        total += max(lanes.values(), default=0.0)
    return total


def multicast_bytes(plan, demand, file_bytes):
    return sum(
        subfile.size * file_bytes[file]
        for file in set(demand) - {None}
        for subfile in plan.subfiles
        if any(asked == file and k not in subfile.holders for k, asked in enumerate(demand))
    )
