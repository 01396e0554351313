"""Which lost datagrams to send again as one XOR.

Repair is coded caching in small. If one receiver lost datagram 5 and another lost 9, each holds
what the other lacks, and 5 XOR 9 serves both. So a repair may combine any datagrams of which no
receiver lacks two, and then it takes little more repair for all than for the unluckiest alone.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

# Copies are added until all of them get through with this chance of failure.
_ACCEPTED_RISK = 0.03
# Losses may come in bursts, which the copies of a few repairs should outlast.
_BURST_DATAGRAMS = 16
# What copies may add at a time: a share of all that was sent, or at least so many datagrams. They
# are worth more in a round that is only a few round trips long.
_USUAL_ALLOWANCE, _SHORT_ALLOWANCE = (0.02, 8), (0.035, 64)
_SHORT_ROUND_TRIPS = 160


def combine(lacking: Mapping[int, Collection[int]], most: int) -> list[list[int]]:
    """Repairs of at most `most` positions each, given the receivers that lack each position.

    This is first-fit decreasing. A set of repairs is an integer with a bit for each.
    """
    repairs: list[list[int]] = []
    serving: dict[int, int] = defaultdict(int)
    full = 0
    for position in sorted(lacking, key=lambda each: (-len(lacking[each]), each)):
        unfit = full
        for receiver in lacking[position]:
            unfit |= serving[receiver]
        first_fit = ~unfit & (unfit + 1)
        number = first_fit.bit_length() - 1
        if number == len(repairs):
            repairs.append([])
        repairs[number].append(position)
        for receiver in lacking[position]:
            serving[receiver] |= first_fit
        if len(repairs[number]) == most:
            full |= first_fit
    return sorted(sorted(repair) for repair in repairs)


def copies(
    repairs: int,
    *,
    loss: float,
    idle_datagrams: float,
    sent_datagrams: int,
    round_trips_so_far: float,
) -> int:
    """How often to send each of the last repairs, to spare another round trip if that can be.

    `idle_datagrams` would fit in the time that the sender must wait for reports anyway.
    """
    short = round_trips_so_far < _SHORT_ROUND_TRIPS
    share, least = _SHORT_ALLOWANCE if short else _USUAL_ALLOWANCE
    affordable = 1 + int(min(idle_datagrams, max(share * sent_datagrams, least)) / repairs)
    wanted = math.ceil(math.log(_ACCEPTED_RISK / repairs) / math.log(min(loss, 0.5)))
    if wanted > affordable:
        return affordable if short else 1
    return max(wanted, min(affordable, _BURST_DATAGRAMS // repairs))
