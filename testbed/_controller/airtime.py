"""The shared channel's clock: airtime goes to one slot at a time, in order of asking."""

import math

import trio

from testbed._channel.emulation import SharedClock
from testbed._control.messages import AskAirtime, GrantAirtime
from testbed._controller.links import PeerLink


class SharedChannel:
    def __init__(self) -> None:
        self._clock = SharedClock()
        self._book, self._booked = trio.open_memory_channel[tuple[float, PeerLink, int]](math.inf)
        self._booked_seconds = 0.0

    def request(self, link: PeerLink, request: AskAirtime) -> None:
        for seconds in request.slots:
            self._booked_seconds += seconds
            ends_at = self._clock.book(trio.current_time(), seconds)
            self._book.send_nowait((ends_at, link, request.token))

    def busy_seconds(self) -> float:
        """For how long the channel has been taken, up to now."""
        return self._booked_seconds - max(0.0, self._clock.free_at - trio.current_time())

    async def run(self) -> None:
        """A grant comes at the end of its slot: no byte arrives before its airtime has passed."""
        async for ends_at, link, token in self._booked:
            if ends_at > trio.current_time():
                await trio.sleep_until(ends_at)
            link.post(GrantAirtime(token))
