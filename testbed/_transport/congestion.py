"""How many datagrams one sender may have on their way over the real network.

The window starts small and doubles every round trip. Loss alone cannot tell a link that is full
from a radio that is noisy, but a full link also has a queue. So once the network has dropped
something, the window steers the time spent in queues towards a target, as FAST TCP does.

What the emulated channel drops never counts here: receivers report the two apart.
"""

FIRST_WINDOW = 10
_MIN_WINDOW = 4
# Growth in each round trip: at the start; once a queue has formed; and at most, after a drop.
_DOUBLING, _CREEPING, _PROBING = 2.0, 1.125, 1.25
_MIN_TARGET_SECONDS, _MAX_TARGET_SECONDS = 0.001, 0.01
_TARGET_RECOVERY = 1.02


class CongestionWindow:
    def __init__(self, first: int, most: int, busy_seconds: float) -> None:
        """A delay of up to `busy_seconds` may come from hosts that wait for a core."""
        self.dropped = False
        """Whether the real network has lost anything."""
        self._size, self._most = float(min(first, most)), most
        self._target_seconds = _MAX_TARGET_SECONDS + busy_seconds

    @property
    def datagrams(self) -> int:
        return int(self._size)

    def update(self, reported: int, dropped: int, round_trip: float, queued: float) -> None:
        """Reports have covered more datagrams, and took `queued` seconds more than the fastest."""
        if dropped:
            self.dropped = True
            self._target_seconds = max(_MIN_TARGET_SECONDS, min(self._target_seconds, queued / 2))
        elif self.dropped:
            self._target_seconds = min(self._target_seconds * _TARGET_RECOVERY, _MAX_TARGET_SECONDS)
        if dropped >= reported:  # Nothing gets through: go on with single datagrams.
            self._size = max(1, self._size - dropped)
            return
        if self.dropped:
            fitting = (round_trip - queued + self._target_seconds) / max(round_trip, 1e-6)
            growth = min(fitting, _PROBING)
        else:
            growth = _DOUBLING if queued < self._target_seconds else _CREEPING
        size = self._size + reported * (growth - 1) - dropped / 2
        self._size = min(max(size, _MIN_WINDOW), self._most)
