"""Finding out which peers can hear each other."""

import secrets
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import count

import trio

from testbed._control import messages
from testbed._controller.links import PeerLink
from testbed._results.records import BrokenPath
from testbed._tasks import gather
from testbed._topology import Topology

CUT_OFF = "it is cut off from the other peers"
# Attempts go on for this share of the deadline, and no fewer than these: enough for 40% loss.
_DEADLINE_SHARE = 0.15
_MIN_ATTEMPTS = 25


@dataclass(frozen=True)
class Findings:
    broken: list[BrokenPath]
    failures: dict[str, str]
    """Peers that could not take part, and why."""
    probes_heard: dict[str, int]

    def culprits(self, suspects: Collection[str] = ()) -> list[str]:
        """Few peers without which all the others hear each other."""
        culprits, broken = list(self.failures), self.broken
        while broken:
            unheard = Counter(path.sender for path in broken)
            deaf = Counter(path.receiver for path in broken)
            culprit = max(
                deaf + unheard, key=lambda p: (deaf[p] + unheard[p], deaf[p], p in suspects)
            )
            culprits.append(culprit)
            broken = [path for path in broken if culprit not in (path.sender, path.receiver)]
        return culprits

    def describe(self) -> str | None:
        parts = [f"{name}: {reason.rstrip('.')}." for name, reason in self.failures.items()]
        advice = {
            "unicast": "Check the peers' --address, any firewall, and the path's MTU.",
            "multicast": "Put the peers on one bridge or LAN; "
            "Docker's overlay and internal networks drop multicast.",
        }
        for kind, fix in advice.items():
            if pairs := [f"{p.sender} -> {p.receiver}" for p in self.broken if p.kind == kind]:
                more = f" and {len(pairs) - 12} more" if len(pairs) > 12 else ""
                parts.append(f"No {kind} gets through for {', '.join(pairs[:12])}{more}. {fix}")
        return " ".join(parts) or None


async def probe(
    links: Sequence[PeerLink], group: messages.Address, topology: Topology, *, emulated: bool
) -> Findings:
    """Try every ordered pair. If `emulated`, probes suffer each peer's emulated loss."""
    token = secrets.randbits(32)
    index = {link: number for number, link in enumerate(links)}
    failures: dict[str, str] = {}

    async def attempt(link: PeerLink) -> messages.Heard:
        # The first attempt sends nothing, so that all have joined the group before any probe.
        others = [other.joined for other in links if other is not link and attempts]
        targets = [(other.host, other.data_port) for other in others]
        loss = topology.link_to(link.name).loss if emulated else 0.0
        return await link.ask(
            messages.Probe(token, index[link], group, targets, loss), messages.Heard
        )

    give_up_at = trio.current_time() + _DEADLINE_SHARE * topology.network.deadline_seconds
    for attempts in count():
        heard, failed = await gather(attempt, links)
        failures |= {link.name: reason for link, reason in failed.items()}
        links = [link for link in links if link in heard]
        broken = [
            BrokenPath(sender=sender.name, receiver=receiver.name, kind=kind)
            for kind in ("unicast", "multicast")
            for sender in links
            for receiver in links
            if sender is not receiver and index[sender] not in getattr(heard[receiver], kind)
        ]
        if not broken or (attempts >= _MIN_ATTEMPTS and trio.current_time() > give_up_at):
            break
    return Findings(broken, failures, {link.name: heard[link].probes for link in links})
