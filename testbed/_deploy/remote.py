"""Talking to a controller that is already running."""

import os
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import TypeVar

import trio

from testbed._control import commands, messages
from testbed._control.connection import Connection, Disconnected, connect, expect
from testbed._control.messages import Emit, Message
from testbed._control.tokens import read_token
from testbed._deploy.recorder import Recorder
from testbed._errors import InputError
from testbed._tasks import background

_Reply = TypeVar("_Reply", bound=Message)
# A controller that is at work says so every second.
_SILENCE_SECONDS = 30.0
_START_SECONDS = 10.0


@dataclass(frozen=True)
class Remote:
    address: tuple[str, int]
    token_file: Path | None

    async def _connect(self, wait_seconds: float, emit: Emit | None) -> Connection:
        """A controller that was started a moment ago may not listen, or have a token, just yet."""
        give_up_at = trio.current_time() + min(wait_seconds, _START_SECONDS)
        while trio.current_time() < give_up_at:
            if not self.token_file or os.path.exists(self.token_file):
                with suppress(Disconnected):
                    return await connect(self.address, read_token(self.token_file))
            if emit:
                await emit(messages.Progress("waiting for the controller"))
            await trio.sleep(0.2)
        return await connect(self.address, read_token(self.token_file))

    async def ask(self, request: Message, kind: type[_Reply], emit: Emit | None = None) -> _Reply:
        """`emit` gets whatever comes before the answer."""
        with closing(await self._connect(getattr(request, "wait_seconds", 0), emit)) as connection:
            try:
                async with background() as nursery:
                    nursery.start_soon(connection.watch, _SILENCE_SECONDS)
                    await connection.send(request)
                    while not isinstance(
                        reply := await connection.receive(), kind | messages.Failed
                    ):
                        if emit:
                            await emit(reply)
            except Disconnected as error:
                raise Disconnected(f"lost the controller: {error}. See its log.") from None
        return expect(reply, kind)

    async def run_rounds(
        self,
        request: commands.AskRound,
        rounds: int | None,
        every_seconds: float,
        out: Path | None,
        show: Callable[[Message], None],
    ) -> None:
        """Without a number of `rounds`, it goes on until it is interrupted."""
        with Recorder(out, show) as recorder:
            if recorder.last_round:
                status = (await self.ask(commands.AskStatus(), commands.StatusIs)).status
                if status.rounds < recorder.last_round:
                    raise InputError(
                        f"{out} already holds a round {recorder.last_round}, and this controller "
                        f"is at round {status.rounds}. Choose another folder."
                    )
            next_at = trio.current_time()
            for _ in count() if rounds is None else range(rounds):
                await trio.sleep_until(next_at)
                next_at = trio.current_time() + every_seconds
                await self.ask(request, messages.Done, recorder.take)
