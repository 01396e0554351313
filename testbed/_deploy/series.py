"""A series of rounds, asked for one by one, of a controller here or elsewhere."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import trio
from msgspec.structs import replace

from testbed._control import commands
from testbed._errors import InputError
from testbed._topology import Replay, Topology


@dataclass(frozen=True)
class Series:
    first: commands.AskRound
    rounds: int | None
    """None goes on until it is interrupted."""
    every_seconds: float = 0.0
    trace_rounds: Sequence[Sequence[int | None]] | None = None
    """The demands of a trace that the client has read."""

    def _requests(self) -> Iterator[commands.AskRound]:
        request = self.first
        for done in count() if self.rounds is None else range(self.rounds):
            if self.trace_rounds is not None:
                request = replace(request, files=list(self.trace_rounds[done]))
            if self.first.trace_round is not None:
                request = replace(request, trace_round=done)
            if self.first.number is not None:
                request = replace(request, number=self.first.number + done)
            yield request
            # A peer that is away has had its time to come back.
            request = replace(request, patience=replace(request.patience, daemons_seconds=0))

    async def run(self, ask: Callable[[commands.AskRound], Awaitable[object]]) -> None:
        next_at = trio.current_time()
        for request in self._requests():
            await trio.sleep_until(next_at)
            next_at = trio.current_time() + self.every_seconds
            await ask(request)


def limited(replay: Replay, rounds: int | None) -> Replay:
    return replay if rounds is None else replay.first(rounds)


def refuse_two_demands(topology: Topology, demand: str | None) -> None:
    if topology.trace and demand is not None:
        raise InputError(
            "a trace is the demand. Leave out --demand; or, to place by the trace and ask for "
            "something else, give it as --popularity."
        )
