"""Reliable multicast on a virtual clock."""

import random
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest
from harness import require
from hypothesis import given, settings
from hypothesis import strategies as st

from testbed._topology import Link
from testbed._transport import datagram, parity
from testbed._transport.datagram import HEADER_BYTES, BadDatagram, Report, Shape, headers_of
from testbed._transport.emulation import Airtime, Impairment, identities
from testbed._transport.incoming import Incoming
from testbed._transport.outgoing import Outgoing
from testbed._transport.receiver import Receiver
from testbed._transport.sender import Sender

CLEAN = Link()


class Transfer:
    """One stream from one sender to some receivers, over emulated links."""

    def __init__(
        self, size, receivers=3, link=CLEAN, window=256, seed=1, use_parity=True, mtu=1500
    ):
        self.data = np.frombuffer(random.Random(seed).randbytes(size), "u1")
        self.shape = shape = Shape(size, mtu, window)
        self.now, self.sent, self.discarded = 0.0, Counter(), Counter()
        self.sender = Sender(mtu, 0.02 + 4 * link.slowest_seconds, stall_seconds=5)
        use_parity = use_parity and parity.available()
        self.sender.add([Outgoing(7, 0, shape, range(receivers), self._read, use_parity)])
        self.outputs = [np.zeros(size, "u1") for _ in range(receivers)]
        self.receivers = [
            Receiver(0.002 + 2 * link.jitter_seconds, self._discard) for _ in self.outputs
        ]
        for number, receiver in enumerate(self.receivers):
            receiver.add([Incoming(7, 0, number, shape, self._writer(self.outputs[number]))])
        self.paths = [Impairment(link, (seed, number)) for number in range(receivers)]
        self.back = Impairment(link, (seed, 99))
        self.passes = lambda receiver, rows: np.ones(len(rows), bool)
        self.report_passes = lambda report: True

    def _read(self, start, size):
        return self.data[start : start + size]

    def _discard(self, reason, count):
        self.discarded[reason] += count

    @staticmethod
    def _writer(output):
        def write(start, data):
            assert not output[start : start + len(data)].any()
            output[start : start + len(data)] = data

        return write

    def step(self):
        bursts = self.sender.polls(self.now)
        while burst := self.sender.send(self.now, float("inf")):
            bursts.append(burst)
        for burst in bursts:
            lengths = headers_of(burst.rows)["length"].astype(np.int64)
            self.sent[burst.kind] += int(lengths.sum()) - HEADER_BYTES * len(lengths)
            self.sent[f"{burst.kind} datagrams"] += len(lengths)
            rows, bad = datagram.sift(burst.rows, lengths)
            assert not bad and (lengths[:-1] == self.shape.row_bytes).all()
            for number, path in enumerate(self.paths):
                if len(kept := rows[self.passes(number, rows)]):
                    path.put(kept, self.now, identities(headers_of(kept)))
        for path, receiver in zip(self.paths, self.receivers, strict=True):
            if len(rows := path.take(self.now)):
                receiver.receive(rows, self.now)
            for report in filter(self.report_passes, receiver.reports(self.now)):
                self.sent["reports"] += 1
                self.back.put(np.array([Report.unpack(report.pack())], dtype=object), self.now)
        for report in self.back.take(self.now):
            self.sender.take_report(report, self.now)
        if not self.sender.can_send:
            parts = [self.sender, self.back, *self.paths, *self.receivers]
            self.now = max(self.now, min(part.deadline for part in parts))

    def run(self):
        while self.now < 600 and not self.sender.stalled:
            self.step()
        return self

    def intact(self):
        return [np.array_equal(output, self.data) for output in self.outputs]


@pytest.mark.parametrize("size", [1, 1447, 1448, 1449, 64 * 1448, 64 * 1448 + 1, 3_000_000])
def test_a_clean_link_needs_no_repair_and_no_poll(size):
    transfer = Transfer(size).run()
    assert all(transfer.intact())
    assert transfer.sent["source"] == size
    assert transfer.sent["repair"] == transfer.sent["poll datagrams"] == 0
    assert transfer.sender.backlog_bytes == 0


@settings(max_examples=60)
@given(
    st.integers(1, 300_000),
    st.integers(1, 4),
    st.builds(
        Link,
        st.sampled_from([0, 0.01, 0.1, 0.4]),
        st.sampled_from([1, 8]),
        st.sampled_from([0, 0.05]),
        st.sampled_from([0, 0.01]),
        st.sampled_from([0, 0.2]),
    ),
    st.sampled_from([3, 20, 1000]),
    st.integers(0, 1000),
    st.booleans(),
    st.sampled_from([576, 1500, 9000]),
)
def test_every_receiver_gets_every_byte(size, receivers, link, window, seed, use_parity, mtu):
    transfer = Transfer(size, receivers, link, window, seed, use_parity, mtu).run()
    assert all(transfer.intact()) and not transfer.sender.stalled
    assert transfer.sent["source"] == size
    assert transfer.sender.backlog_bytes == 0
    assert link.loss or transfer.sent["repair"] == 0


@pytest.mark.parametrize("loss", [0.01, 0.1])
@pytest.mark.parametrize("receivers", [1, 4])
def test_repair_stays_within_six_percent_of_the_least_possible(loss, receivers):
    require(parity.available(), "PyECLib has no wheel for this platform")
    transfer = Transfer(8 << 20, receivers, Link(loss, delay_seconds=0.005)).run()
    assert all(transfer.intact())
    assert transfer.sent["source"] + transfer.sent["repair"] <= 1.06 * (8 << 20) / (1 - loss)
    for receiver in transfer.receivers:
        seen = 1 - receiver.arrived_datagrams / receiver.expected_datagrams
        assert seen == pytest.approx(loss, abs=0.015)


def first_sending_of(rows, position):
    headers = headers_of(rows)
    kinds = headers["tag"] & datagram.KIND_MASK
    return (headers["position"] == position) & (headers["repair"] == 0) & (kinds == datagram.SOURCE)


def test_one_parity_datagram_mends_three_different_losses():
    require(parity.available(), "PyECLib has no wheel for this platform")
    transfer = Transfer(50 * 1448)
    transfer.passes = lambda receiver, rows: ~first_sending_of(rows, 5 + receiver)
    assert all(transfer.run().intact())
    assert transfer.sent["repair datagrams"] == 1


@pytest.mark.parametrize("position", [0, 99])
def test_the_first_or_the_short_last_datagram_is_lost(position):
    transfer = Transfer(99 * 1448 + 5, receivers=1)
    transfer.passes = lambda receiver, rows: ~first_sending_of(rows, position)
    assert all(transfer.run().intact())
    assert transfer.sent["repair"] == (5 if position else 1448)


def test_a_lost_last_report_costs_a_poll_and_no_repair():
    transfer = Transfer(5000)
    transfer.report_passes = lambda report: transfer.now > 0
    assert all(transfer.run().intact())
    assert (transfer.sent["poll datagrams"], transfer.sent["repair"]) == (1, 0)


def test_a_dead_receiver_is_named_after_bounded_polls_and_the_rest_finish():
    transfer = Transfer(2_000_000, window=100)
    transfer.passes = lambda receiver, rows: np.full(len(rows), receiver != 1)
    assert transfer.run().sender.stalled == {1}
    assert transfer.sent["source datagrams"] == 100
    assert 5 <= transfer.now < 5.5 and transfer.sent["poll datagrams"] < 70
    assert transfer.sender.waited_seconds == {1: pytest.approx(transfer.now, abs=0.2)}
    transfer.sender.drop(1)
    assert transfer.run().intact() == [True, False, True]


def test_a_path_that_passes_polls_but_no_data_ends_in_a_stall():
    transfer = Transfer(20_000, receivers=1)
    transfer.passes = lambda receiver, rows: headers_of(rows)["length"] == HEADER_BYTES
    assert transfer.run().sender.stalled == {0}
    assert transfer.now < 10


def test_heavy_loss_does_not_swamp_the_sender_with_reports():
    transfer = Transfer(3_000_000, 4, Link(0.4)).run()
    assert all(transfer.intact())
    sent = transfer.sent["source datagrams"] + transfer.sent["repair datagrams"]
    assert transfer.sent["reports"] < 0.1 * sent


def test_duplicates_are_counted_and_do_not_hide_loss():
    transfer = Transfer(3_000_000, 1, Link(0.1, duplicate=0.5, jitter_seconds=0.003)).run()
    receiver = transfer.receivers[0]
    assert transfer.discarded["duplicate"] / receiver.arrived_datagrams == pytest.approx(
        0.5, abs=0.05
    )
    assert receiver.arrived_datagrams / receiver.expected_datagrams == pytest.approx(0.9, abs=0.02)


def test_bursts_have_the_stated_loss_and_length():
    path = Impairment(Link(0.2, burst=6), (1,))
    path.put(np.arange(200_000), 0)
    gaps = np.diff(path.take(0)) - 1
    assert gaps.sum() / 200_000 == pytest.approx(0.2, abs=0.01)
    assert gaps[gaps > 0].mean() == pytest.approx(6, rel=0.05)


def test_delay_and_jitter_hold_datagrams_for_the_stated_time():
    path = Impairment(Link(delay_seconds=0.05, jitter_seconds=0.01), (1,))
    path.put(np.arange(10_000), 0)
    counts = [len(path.take(now)) for now in (0.039, 0.05, 0.061)]
    assert counts[0] == 0 and sum(counts) == 10_000
    assert counts[1] == pytest.approx(5000, rel=0.1)


def test_a_peer_asks_for_just_the_airtime_that_it_uses():
    airtime, backlog, granted = Airtime(1e8, 1500), 1_234_567, 0
    while backlog:
        for size in airtime.requests(backlog):
            airtime.grant(size)
            granted += size
        backlog, airtime.credit_bytes = backlog - airtime.credit_bytes, 0
    assert granted == 1_234_567 and airtime.requests(0) == []


def sealed_row():
    return Transfer(1448).sender.send(0, 1500).rows


@given(st.sets(st.integers(0, 1472 * 8 - 1), min_size=1, max_size=4))
def test_flipped_bits_are_caught(bits):
    rows = sealed_row()
    for bit in bits:
        rows[0, bit // 8] ^= 1 << bit % 8
    kept, bad = datagram.sift(rows, np.array([1472]))
    assert len(kept) == 0 and sum(bad.values()) == 1


def test_two_flipped_top_bits_do_not_cancel():
    rows = sealed_row()
    rows[0, [103, 207]] ^= 0x80
    assert datagram.sift(rows, np.array([1472]))[1]["corrupt"] == 1


@given(st.binary(max_size=80), st.booleans())
def test_garbage_is_never_a_report(data, tagged):
    with pytest.raises(BadDatagram, match=r"stray|truncated|corrupt"):
        Report.unpack(bytes([datagram.VERSION | datagram.REPORT] * tagged) + data)


_U32 = st.integers(0, 300) | st.integers(0, 2**32 - 1)


@settings(max_examples=200)
@given(
    st.lists(st.tuples(st.integers(0, 15), st.integers(0, 255), _U32, _U32), min_size=1, max_size=5)
)
def test_wild_headers_with_good_checksums_stay_within_the_stream(headers):
    transfer = Transfer(200 * 1448 + 3, receivers=1)
    rows = np.zeros((len(headers), 1472), "u1")
    for row, (tag, repair, position, serial) in enumerate(headers):
        headers_of(rows)[row] = (0, 7, 0, datagram.VERSION | tag, repair, 1472, position, serial)
    transfer.receivers[0].receive(rows, 0)
    for report in transfer.receivers[0].reports(1):
        assert len(report.pack()) <= 576 - 28
        assert all(block < 4 for block, _, _ in report.gaps)


@given(
    _U32,
    _U32,
    st.lists(st.tuples(_U32, st.integers(0, 255), st.integers(0, 2**64 - 1)), max_size=4),
)
def test_wild_reports_ask_for_no_more_than_was_sent(serial, whole_blocks, gaps):
    transfer = Transfer(200 * 1448)
    while transfer.sender.send(0, 1e9):
        pass
    with suppress(BadDatagram):
        transfer.sender.take_report(Report(0, 7, 0, serial, 0, whole_blocks, tuple(gaps)), 0)
    assert 0 <= transfer.sender.backlog_bytes <= 200 * 1500
    while burst := transfer.sender.send(0, 1e9):
        assert headers_of(burst.rows)["position"].max() < 200
