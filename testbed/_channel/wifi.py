"""802.11a and 802.11g (OFDM at 20 MHz): how long a frame takes, and how far each rate reaches.

A frame waits for DIFS and for the mean backoff of an idle channel, and is then sent as a preamble
and whole OFDM symbols. A unicast is answered by an ACK after SIFS; a multicast is not. 802.11g
with short slots waits 6 microseconds less before each frame and pads each by as much, so the two
radios have the same totals.
"""

import math

from testbed._topology.network import RADIO_RATES_BITS

_DIFS_MICROSECONDS = 34
_SIFS_MICROSECONDS = 16
# Half of the smallest contention window: 15 slots of 9 microseconds.
_BACKOFF_MICROSECONDS = 67.5
_PREAMBLE_MICROSECONDS = 20
_SYMBOL_MICROSECONDS = 4
_SERVICE_AND_TAIL_BITS = 22
# The MAC header and checksum (28), and the link layer's header (6).
_FRAMING_BYTES = 34
_ACK_BYTES = 14
# Every station must support these, so ACKs use them.
_ACK_RATES_BITS = (6e6, 12e6, 24e6)

# Log-distance path loss, with the defaults of ns-3.
_SENT_DBM = 16.0
_LOSS_AT_ONE_METRE_DB = 46.68
_PATH_LOSS_EXPONENT = 3
# The weakest signal at which the standard requires each rate to work.
_SENSITIVITIES_DBM = dict(
    zip(RADIO_RATES_BITS, (-82, -81, -79, -77, -74, -70, -66, -65), strict=True)
)


def _on_air_microseconds(frame_bytes: int, rate_bits: float) -> int:
    bits_per_symbol = rate_bits * _SYMBOL_MICROSECONDS / 1e6
    symbols = math.ceil((_SERVICE_AND_TAIL_BITS + 8 * frame_bytes) / bits_per_symbol)
    return _PREAMBLE_MICROSECONDS + symbols * _SYMBOL_MICROSECONDS


def frame_seconds(packet_bytes: int, rate_bits: float, acknowledged: bool) -> float:
    """How long the channel is taken by one IP packet."""
    microseconds = _DIFS_MICROSECONDS + _BACKOFF_MICROSECONDS
    microseconds += _on_air_microseconds(packet_bytes + _FRAMING_BYTES, rate_bits)
    if acknowledged:
        ack_rate = max(rate for rate in _ACK_RATES_BITS if rate <= rate_bits)
        microseconds += _SIFS_MICROSECONDS + _on_air_microseconds(_ACK_BYTES, ack_rate)
    return microseconds / 1e6


def rate_at(metres: float) -> float | None:
    """The fastest rate that reaches so far, in bits per second; None if none does."""
    path_loss = _LOSS_AT_ONE_METRE_DB + 10 * _PATH_LOSS_EXPONENT * math.log10(max(metres, 1))
    received = _SENT_DBM - path_loss
    return max(
        (rate for rate, needed in _SENSITIVITIES_DBM.items() if received >= needed), default=None
    )
