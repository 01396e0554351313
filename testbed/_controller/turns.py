"""Operations take turns, so that none disturbs a measurement."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

import trio

from testbed._control import messages
from testbed._control.messages import Emit
from testbed._errors import InputError, NetworkError
from testbed._tasks import background

_NEWS_SECONDS = 0.25


async def ignore(message: messages.Message) -> None:
    """The `emit` of what no client has asked for."""
    await trio.lowlevel.checkpoint()


@dataclass
class Turn:
    what: str
    """A phrase for people, such as "round 3"."""
    asked: bool
    """False for what the controller does by itself, which neither is cancelled nor times out."""
    cancellable: bool
    scope: trio.CancelScope = field(default_factory=trio.CancelScope)
    over: trio.Event = field(default_factory=trio.Event)


class Turns:
    def __init__(self) -> None:
        self._lock = trio.StrictFIFOLock()
        self._current: Turn | None = None

    @property
    def running(self) -> str | None:
        return self._current.what if self._current else None

    @asynccontextmanager
    async def take(
        self, what: str, emit: Emit, wait_seconds: float | None = None, *, asked: bool = True
    ) -> AsyncIterator[Turn]:
        """Raises if another's turn outlasts `wait_seconds`, or if this one is cancelled."""
        turn = Turn(what, asked, cancellable=asked)
        try:
            async with background() as nursery:
                nursery.start_soon(self._tell_of_wait, emit, wait_seconds)
                await self._lock.acquire()
                self._current = turn
            with turn.scope:
                yield turn
            if turn.scope.cancelled_caught:
                raise NetworkError(f"{turn.what} was cancelled with `testbed cancel`.")
        finally:
            if self._current is turn:
                self._current = None
                self._lock.release()
            turn.over.set()

    async def _tell_of_wait(self, emit: Emit, wait_seconds: float | None) -> None:
        give_up_at = trio.current_time() + (math.inf if wait_seconds is None else wait_seconds)
        while True:
            await trio.sleep(_NEWS_SECONDS)
            if turn := self._current:
                if turn.asked and trio.current_time() >= give_up_at:
                    raise NetworkError(
                        f"the controller is busy with {turn.what}. Give a longer --wait, "
                        "or stop that with `testbed cancel`."
                    )
                await emit(messages.Progress(f"waiting: the controller is busy with {turn.what}"))

    async def cancel(self) -> str | None:
        """Stop what a client asked for. Returns what that was, once it has stopped."""
        turn = self._current
        if not turn or not turn.asked:
            return None
        if not turn.cancellable:
            raise InputError(f"{turn.what} cannot be stopped halfway. Wait for it to end.")
        turn.scope.cancel()
        await turn.over.wait()
        return turn.what
