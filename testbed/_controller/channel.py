"""The shared channel's clock: airtime goes to one request at a time, in order of asking."""

import math

import trio

from testbed._control.messages import AskAirtime, GrantAirtime
from testbed._controller.links import PeerLink


class SharedChannel:
    def __init__(self, rate_bits: float | None) -> None:
        self._seconds_per_byte = 8 / rate_bits if rate_bits else 0.0
        self._free_at = -math.inf
        self._book, self._booked = trio.open_memory_channel[tuple[float, PeerLink, AskAirtime]](
            math.inf
        )

    def request(self, link: PeerLink, request: AskAirtime) -> None:
        # Slots follow each other on this clock, so a late timer delays a grant but no later slot.
        begins = max(self._free_at, trio.current_time())
        self._free_at = begins + request.size_bytes * self._seconds_per_byte
        self._book.send_nowait((self._free_at, link, request))

    async def run(self) -> None:
        """A grant comes at the end of its slot: no byte arrives before its airtime has passed."""
        async for ends_at, link, request in self._booked:
            await trio.sleep_until(ends_at)
            link.post(GrantAirtime(request.token, request.size_bytes))
