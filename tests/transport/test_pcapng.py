"""What is written is what Wireshark and tcpdump read."""

import shutil
import subprocess

import pytest
from harness import require

from testbed._transport.pcapng import Packet, pcapng_blocks

SENDERS = ["peer1", "Zoë's 手机"]
START_NS = 1_700_000_000_123_456_789
# Every length modulo 4, an empty datagram, and the largest.
PACKETS = [
    Packet(
        START_NS + n, n % 2, ("10.0.0.1", 40_000), ("239.255.255.254", 50_000), bytes([n]) * size
    )
    for n, size in enumerate([0, 1, 2, 3, 1472, 65_507])
]


def read(*command):
    require(shutil.which(command[0]), f"{command[0]} is not installed")
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def capture(tmp_path):
    path = tmp_path / "round.pcapng"
    path.write_bytes(b"".join(pcapng_blocks(SENDERS, PACKETS, "Round 1, cut at 1 MiB.")))
    return path


def test_tshark_finds_every_packet_as_it_was_given(capture):
    fields = ["frame.time_epoch", "frame.interface_name", "ip.src", "udp.srcport", "ip.dst"]
    fields += ["udp.dstport", "ip.len", "ip.checksum.status", "udp.payload"]
    options = "-oip.check_checksum:TRUE", "-Tfields", *(f"-e{field}" for field in fields)
    assert [line.split("\t") for line in read("tshark", "-r", capture, *options).splitlines()] == [
        [
            f"1700000000.{123_456_789 + number}",
            SENDERS[packet.sender],
            *map(str, (*packet.source, *packet.destination, 28 + len(packet.payload))),
            "1",
            packet.payload.hex(),
        ]
        for number, packet in enumerate(PACKETS)
    ]
    assert "Round 1, cut at 1 MiB." in read("capinfos", capture)


@pytest.mark.parametrize("tool", ["tshark", "tcpdump"])
def test_captures_can_be_joined_end_to_end(capture, tool):
    capture.write_bytes(capture.read_bytes() * 2)
    assert len(read(tool, "-n", "-r", capture).splitlines()) == 2 * len(PACKETS)
