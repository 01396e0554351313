"""What headers and reports add to a plan's payload, and the warnings that follow from it."""

import math

from testbed._errors import InputError
from testbed._theory.drafts import Draft
from testbed._theory.plan import Plan

HEADER_BYTES = 52
REPORT_BYTES = 50
# The controller and the peers keep state for each signal and each piece, and planning takes time
# in proportion. These admit 64 peers with two holders to a subfile.
MAX_SIGNALS = 130_000
MAX_PIECES = 400_000
# Small pieces are worth a warning once they add this much to the payload.
WARNING_SHARE = 0.1


def fixed_bytes(signals: int, receivers: int) -> int:
    """What signals cost however short they are: a datagram each, and a report per receiver."""
    return signals * HEADER_BYTES + receivers * REPORT_BYTES


def draft_cost(draft: Draft, file_bytes: int) -> float:
    """The load with the signals' fixed costs, in files."""
    return sum(
        size + fixed_bytes(1, receivers.bit_count()) / file_bytes
        for _, receivers, size in draft.sizes()
    )


def plan_warnings(plan: Plan, file_bytes: int, mtu: int = 1500) -> list[str]:
    """What a user should know before trusting this plan with files of this size."""
    if mtu <= HEADER_BYTES:
        raise InputError(f"an MTU of {mtu} leaves no room after {HEADER_BYTES} bytes of headers")
    warnings = []
    if not plan.optimal:
        warnings.append(
            f"this plan is not known to be optimal (method: {plan.method}); "
            "compare its load with the lower bound"
        )
    sizes = [signal.size * file_bytes for signal in plan.signals]
    payload = sum(sizes)
    if not payload:
        return warnings
    datagrams = sum(math.ceil(size / (mtu - HEADER_BYTES)) for size in sizes)
    overhead = fixed_bytes(datagrams, sum(len(signal.receivers) for signal in plan.signals))
    unavoidable = payload * HEADER_BYTES / (mtu - HEADER_BYTES)
    if overhead - unavoidable > WARNING_SHARE * payload:
        delivered = file_bytes * sum(p.size for signal in plan.signals for p in signal.pieces)
        gain = delivered - payload
        eaten = (overhead - unavoidable) / gain if gain > 1e-6 * payload else 0.0
        effect = "all" if eaten >= 1 else f"{eaten:.0%}"
        warnings.append(
            f"pieces are small: with files of {file_bytes:,} bytes a signal averages "
            f"{payload / len(sizes):,.1f} bytes, so headers and reports add about "
            f"{overhead / payload:.0%} to the payload"
            + (f" and eat {effect} of the gain from coding" if eaten >= 0.01 else "")
            + "; use larger files or fewer peers"
        )
    return warnings
