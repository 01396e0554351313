"""The time that a plan keeps the channel busy."""

from typing import Any

from testbed._theory.plan import Plan


def plan_airtime(plan: Plan, channel: Any, file_bytes: float) -> float | None:
    """Seconds for a round in which all ask for different files; None on an unlimited channel."""
    if channel is None or not channel.limited:
        return None
    return float(
        sum(
            channel.signal_seconds(signal.sender, signal.receivers, signal.size * file_bytes)
            for signal in plan.signals
        )
    )
