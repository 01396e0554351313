"""Why a sender gets no reports: a peer that is cut off or too slow, or a link that is dead."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from testbed._channel import MAX_PLANNED_LOSS, Channel
from testbed._controller.probe import Findings


@dataclass
class Diagnosis:
    cut_off: dict[int, str] = field(default_factory=dict)
    """Peers that must leave the round, and why."""
    dead_links: list[tuple[int, int]] = field(default_factory=list)
    """Senders and receivers that both stay, and must do without each other."""


def diagnose(
    findings: Findings, numbers: Mapping[str, int], channel: Channel, suspects: Collection[str]
) -> Diagnosis:
    """Peers are blamed only if they are cut off altogether. What else is broken is dead links."""
    diagnosis = Diagnosis()
    broken = {(numbers[path.sender], numbers[path.receiver]) for path in findings.broken}
    # Where links are few, a peer may well have just one that leads to it or from it.
    least_links = 2 if channel.has_links else 1
    for name in findings.culprits(suspects):
        peer = numbers[name]
        own = {pair for pair in broken if peer in pair}
        hardly_hears = any(channel.link(*pair).loss > MAX_PLANNED_LOSS for pair in own)
        if hardly_hears or findings.is_cut_off(name, least_links=least_links):
            diagnosis.cut_off[peer] = findings.reason_for(name)
            broken -= own
    diagnosis.dead_links = sorted(broken)
    return diagnosis
