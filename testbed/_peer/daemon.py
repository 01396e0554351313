"""A peer's life: check the cache, find the controller, and find it again when it goes."""

import logging
import os
from contextlib import AbstractContextManager, closing, nullcontext

import trio

from testbed._control.connection import connect
from testbed._control.tokens import read_token
from testbed._errors import NetworkError
from testbed._files import claim_folder
from testbed._peer.session import PeerState, serve_controller
from testbed._peer.settings import PeerSettings
from testbed._tasks import allow_many_sockets

_log = logging.getLogger(__name__)
_RETRY_SECONDS = 0.25


async def run_peer(settings: PeerSettings) -> None:
    """Runs until cancelled, or until the controller refuses this peer's token or name."""
    allow_many_sockets()
    # Once it has freed a block this large, glibc keeps smaller ones for reuse. Otherwise it gives
    # each batch's memory back to the kernel, and faulting that in again costs a third of the speed.
    bytes(16 << 20)
    state = PeerState(settings)
    with claim_folder(settings.folder), _metrics_of(state):
        await state.audit()
        last_problem = ""
        while True:
            try:
                await _attend(state)
            except NetworkError as error:
                problem = (
                    f"lost the controller: {error}" if state.connected else f"waiting: {error}"
                )
                if state.connected or problem != last_problem:
                    _log.warning("%s", problem)
                state.connected, last_problem = False, problem
            await trio.sleep(_RETRY_SECONDS)


def _metrics_of(state: PeerState) -> AbstractContextManager[None]:
    if not state.settings.metrics:  # A local run starts many peers, none of which needs the import.
        return nullcontext()
    from testbed._metrics import PeerCollector, serve_metrics

    collector = PeerCollector(lambda: {state.settings.name: state.tally})
    return serve_metrics(state.settings.metrics, [collector], lambda: state.connected)


async def _attend(state: PeerState) -> None:
    token_file = state.settings.token_file
    if token_file and not os.path.exists(token_file):
        raise NetworkError(f"there is no token file {token_file} yet")
    with closing(await connect(state.settings.controller, read_token(token_file))) as connection:
        await serve_controller(state, connection)
