"""What the transport adds to a signal: headers, reports and repair."""

import math
from functools import lru_cache

UDP_IP_BYTES = 28
DATAGRAM_HEADER_BYTES = 20
# A receiver's report that names no gaps, as an IP packet.
REPORT_PACKET_BYTES = 50
# Losses are found at least this often, however wide the window.
REPORT_EVERY_DATAGRAMS = 704
# The losses of so many datagrams are repaired together, as a block.
BLOCK_DATAGRAMS = 2 * REPORT_EVERY_DATAGRAMS
# A repair is the XOR of at most so many datagrams.
_MAX_COMBINED = 16


def offset_slots(receivers: int) -> int:
    """A repair may combine a datagram for each receiver, and its header must name them all."""
    return min(receivers, _MAX_COMBINED) - 1


def header_bytes(receivers: int) -> int:
    return DATAGRAM_HEADER_BYTES + 2 * offset_slots(receivers)


def full_packet_bytes(mtu: int) -> int:
    return mtu


def payload_bytes(mtu: int, receivers: int = 1) -> int:
    """How much of a signal one full datagram carries."""
    return mtu - UDP_IP_BYTES - header_bytes(receivers)


@lru_cache(maxsize=1 << 16)
def sends_per_datagram(losses: tuple[tuple[float, float], ...], block: int) -> float:
    """The datagrams sent for each one of a block, given each receiver's loss and burst length.

    A receiver needs any `block` datagrams, which takes block / (1 - loss) sends on average. The
    sender goes on until the unluckiest has enough. The number of sends that each needs is taken
    as normal, and the mean of their maximum is integrated numerically.
    """
    needs = [_sends_needed(loss, burst, block) for loss, burst in losses if loss > 0]
    if len(needs) < 2:
        return needs[0][0] / block if needs else 1.0
    low = max(mean - 4 * deviation for mean, deviation in needs)
    high = max(mean + 4 * deviation for mean, deviation in needs)
    steps = 24
    width = (high - low) / steps
    expected = low
    for step in range(steps):
        sends = low + (step + 0.5) * width
        all_done = math.prod(
            math.erfc((mean - sends) / (deviation * math.sqrt(2))) / 2 for mean, deviation in needs
        )
        expected += (1 - all_done) * width
    return expected / block


def _sends_needed(loss: float, burst: float, block: int) -> tuple[float, float]:
    """The mean and standard deviation of the sends until one receiver has `block` datagrams."""
    # Independent losses form runs of this mean length too.
    run = 1 / (1 - loss) if burst <= 1 else max(burst, loss / (1 - loss))
    # Each datagram that arrives follows, with this chance, a run of losses of geometric length.
    chance = loss / (1 - loss) / run
    variance = chance * run * (2 * run - 1) - (chance * run) ** 2
    return block / (1 - loss), math.sqrt(block * max(variance, 1e-12))
