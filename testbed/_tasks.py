"""Small tools for trio tasks and processes."""

import signal
import threading
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, contextmanager, suppress
from typing import TypeVar

import trio

from testbed._errors import InputError, NetworkError
from testbed._files import is_posix

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _leaves(error: BaseException) -> list[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        return [leaf for inner in error.exceptions for leaf in _leaves(inner)]
    return [error]


@asynccontextmanager
async def background() -> AsyncIterator[trio.Nursery]:
    """A nursery whose tasks end with the block, and which raises one plain exception.

    Of several, that is a bug or an interrupt rather than an error that the program expects.
    """
    try:
        async with trio.open_nursery() as nursery:
            yield nursery
            nursery.cancel_scope.cancel()
    except BaseExceptionGroup as group:
        leaves = _leaves(group)
        unexpected = [leaf for leaf in leaves if not isinstance(leaf, InputError | NetworkError)]
        raise (unexpected or leaves)[0] from None


async def gather(
    work: Callable[[_Item], Awaitable[_Result]], items: Iterable[_Item]
) -> tuple[dict[_Item, _Result], dict[_Item, str]]:
    """Work on all items at once. Returns the results, and the reasons of those that failed."""
    results: dict[_Item, _Result] = {}
    failures: dict[_Item, str] = {}

    async def attempt(item: _Item) -> None:
        try:
            results[item] = await work(item)
        except (InputError, NetworkError) as error:
            failures[item] = str(error)

    items = list(items)
    async with background(), trio.open_nursery() as nursery:
        for item in items:
            nursery.start_soon(attempt, item)
    return results, {item: failures[item] for item in items if item in failures}


async def until_stopped(daemon: Callable[[], Awaitable[None]]) -> None:
    """Run `daemon` until SIGTERM or SIGINT, and let it clean up."""

    async def stop_on_signal(scope: trio.CancelScope) -> None:
        await anext(signals)
        scope.cancel()

    with trio.open_signal_receiver(signal.SIGTERM, signal.SIGINT) as signals:
        async with background() as nursery:
            nursery.start_soon(stop_on_signal, nursery.cancel_scope)
            await daemon()


class _PausingClock(trio.abc.Clock):
    """It stands still while the process is stopped by Ctrl-Z, so that no timeout runs out."""

    def __init__(self) -> None:
        self.pauses = 0
        self._lag_seconds = 0.0
        self._last_reading = time.perf_counter()

    def start_clock(self) -> None:
        pass

    def current_time(self) -> float:
        self._last_reading = max(self._last_reading, time.perf_counter() - self._lag_seconds)
        return self._last_reading

    def deadline_to_sleep_time(self, deadline: float) -> float:
        return deadline - self.current_time()

    def _resume(self, *signal_and_frame: object) -> None:
        self.pauses += 1
        self._lag_seconds = time.perf_counter() - self._last_reading

    @contextmanager
    def watching(self) -> Iterator[None]:
        if not hasattr(signal, "SIGCONT") or threading.current_thread() != threading.main_thread():
            yield
            return
        earlier = signal.signal(signal.SIGCONT, self._resume)
        try:
            yield
        finally:
            signal.signal(signal.SIGCONT, earlier or signal.SIG_DFL)


def count_pauses() -> int:
    """How often this process has been stopped. A time taken across a pause is worthless."""
    clock = trio.lowlevel.current_clock()
    return clock.pauses if isinstance(clock, _PausingClock) else 0


def run_blocking(work: Callable[..., Awaitable[_Result]], *arguments: object) -> _Result:
    """Like `trio.run`, but it outlasts Ctrl-Z, and may be called from a user's own trio loop."""
    clock = _PausingClock()
    with clock.watching():
        if not trio.lowlevel.in_trio_run():
            return trio.run(work, *arguments, clock=clock)
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(lambda: trio.run(work, *arguments, clock=clock)).result()


def require_posix() -> None:
    if not is_posix():
        raise InputError(
            "peers and controllers do not run on Windows itself. Use WSL 2, or Docker with "
            "`testbed compose`. Plans, reports and sweeps with --theory-only work here."
        )


def allow_many_sockets() -> None:
    require_posix()
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (10_240, 1 << 17):  # macOS refuses more than the first
        with suppress(ValueError, OSError):
            limit = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, limit), hard))
