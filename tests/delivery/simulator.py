"""Replays a schedule on intervals, knowing nothing of how it was made."""

from collections import defaultdict

import pytest


def limits_of(plan):
    return plan.max_uploads or (None,) * len(plan.caches)


def replay(plan, demand, file_bytes, absent, result, channel=None):
    """Assert that every peer that can be served decodes its file; return the bytes sent."""
    limits = limits_of(plan)
    able = {peer for peer, limit in enumerate(limits) if limit != 0} - absent

    def subfiles(file):
        return plan.all_tiers[plan.tier_of(file)].subfiles

    def usable(sender, receiver):
        return channel is None or channel.usable(sender, receiver)

    got, sent = defaultdict(list), [0.0] * len(plan.caches)
    for signal in result.signals:
        assert signal.sender in able
        listeners = [peer for piece in signal.pieces for peer in piece.receivers]
        assert listeners and len(listeners) == len(set(listeners))
        assert all(usable(signal.sender, peer) for peer in listeners)
        lengths = []
        for piece in signal.pieces:
            assert piece.parts and piece.receivers == tuple(sorted(piece.receivers))
            for part in piece.parts:
                assert 0.0 <= part.start < part.stop <= 1.0
                holders = set(subfiles(piece.file)[part.subfile].holders)
                assert {signal.sender, *listeners} - holders == set(piece.receivers)
                for peer in piece.receivers:
                    assert demand[peer] == piece.file
                    got[peer, part.subfile].append((part.start, part.stop))
            share = sum(
                (p.stop - p.start) * subfiles(piece.file)[p.subfile].size for p in piece.parts
            )
            lengths.append(share * file_bytes[piece.file])
        sent[signal.sender] += max(lengths)

    for peer, file in enumerate(demand):
        asks = file is not None and peer not in absent and file_bytes[file] > 0
        lacked = [n for n, subfile in enumerate(subfiles(file)) if peer not in subfile.holders]
        heard = {sender for sender in able if usable(sender, peer)}
        stranded = asks and any(heard.isdisjoint(subfiles(file)[n].holders) for n in lacked)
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
        lengths = defaultdict(float)
        for piece in signal.pieces:
            if demand[piece.receiver] is not None:
                lengths[piece.receiver] += piece.size * file_bytes[demand[piece.receiver]]
        total += max(lengths.values(), default=0.0)
    return total


def multicast_bytes(plan, demand, file_bytes):
    return sum(
        subfile.size * file_bytes[file]
        for file in set(demand) - {None}
        for subfile in plan.subfiles
        if any(asked == file and k not in subfile.holders for k, asked in enumerate(demand))
    )
