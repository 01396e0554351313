"""What the transport adds to a signal: headers, reports and repair."""

import math
from functools import lru_cache

UDP_IP_BYTES = 28
DATAGRAM_HEADER_BYTES = 24
# A receiver's report that names no gaps, as an IP packet.
REPORT_PACKET_BYTES = 54
# Any one parity datagram repairs any one loss in its block, at every receiver at once.
BLOCK_DATAGRAMS = 64


def full_packet_bytes(mtu: int) -> int:
    """The IP packet of a full datagram, which is made of whole 64-bit words."""
    return UDP_IP_BYTES + (mtu - UDP_IP_BYTES) // 8 * 8


def payload_bytes(mtu: int) -> int:
    """How much of a signal one full datagram carries."""
    return full_packet_bytes(mtu) - UDP_IP_BYTES - DATAGRAM_HEADER_BYTES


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
