"""Which peers are connected, and whether they are fit for a round."""

import logging
from collections.abc import Sequence

import trio

from testbed._control import messages
from testbed._control.connection import ADMISSION_SECONDS, Connection, expect
from testbed._control.messages import Emit
from testbed._controller.links import PeerLink
from testbed._controller.placement import Placement
from testbed._errors import InputError, NetworkError
from testbed._topology import Topology
from testbed._topology.units import show, suggest

_log = logging.getLogger(__name__)


class Roster:
    def __init__(self, topology: Topology) -> None:
        self.links: dict[str, PeerLink] = {}
        self.changed = trio.Event()
        self._names, self._network = topology.members(server=True), topology.network
        self._latest: dict[str, PeerLink] = {}
        """The last link of each peer that has ever joined."""

    async def serve(self, name: str, connection: Connection) -> None:
        """Take in a peer. Returns when it has gone."""
        if name not in self._names:
            raise InputError(f"the topology has no peer {show(name)}. {suggest(name, self._names)}")
        deadline_seconds = self._network.deadline_seconds
        with trio.fail_after(ADMISSION_SECONDS):
            self._refuse_twin(name)
            await connection.send(messages.Welcome(self._network.mtu, deadline_seconds))
            joined = expect(await connection.receive(), messages.Joined)
            self._refuse_twin(name)
        self.links[name] = self._latest[name] = link = PeerLink(
            name, connection, joined, deadline_seconds
        )
        _log.info("%s joined from %s", name, joined.host)
        self._announce()
        try:
            await link.serve()
            _log.warning("%s has gone: %s", name, link.gone)
        finally:
            del self.links[name]
            self._announce()

    def _refuse_twin(self, name: str) -> None:
        if name in self.links:
            raise NetworkError(f"a peer named {name} is connected already")

    def _announce(self) -> None:
        self.changed.set()
        self.changed = trio.Event()

    async def wait_for(self, names: Sequence[str], until: float, emit: Emit) -> list[str]:
        """Returns those that have still not joined by then."""
        with trio.move_on_at(until):
            while missing := [name for name in names if name not in self.links]:
                changed = self.changed
                await emit(messages.Progress(f"waiting for {_some(missing)}"))
                await changed.wait()
        return [name for name in names if name not in self.links]

    def never_seen(self, names: Sequence[str]) -> list[str]:
        return [name for name in names if name not in self._latest]

    def tallies(self) -> dict[str, messages.Tally]:
        return {name: link.tally for name, link in list(self._latest.items())}

    def state_of(self, name: str, placement: Placement | None) -> tuple[str, str | None]:
        """A word for the peer's state, and what is wrong unless that is "ready"."""
        link = self._latest.get(name)
        if link is None or link.gone:
            return "away", link.gone if link else "it has not connected"
        if link.problem and not link.reachable:
            return "cut off", link.problem
        if not placement or link.placement != placement.cache_id(placement.names.index(name)):
            return "unplaced", link.problem or "it does not hold the placement yet"
        return ("ready", None) if link.reachable else ("joining", "it has not been probed yet")


def _some(names: list[str]) -> str:
    return ", ".join(names) if len(names) <= 8 else f"{len(names)} peers"
