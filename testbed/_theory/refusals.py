"""Why a scheme has no plan, in words that name the fix."""

import math

from testbed._errors import InputError
from testbed._theory.column_generation import (
    least_stretch,
)
from testbed._theory.constructions import Construction
from testbed._theory.o1 import fewest_nodes
from testbed._theory.overhead import MAX_PIECES, MAX_SIGNALS
from testbed._theory.problem import (
    Problem,
)

# The largest lattice solved only to explain a refusal.
EXPLAINED_NODES = 2**9


def too_many_signals(scheme: str, count: int, made: Construction) -> InputError:
    return InputError(
        f"the {scheme} scheme for these {count} peers has {made.signals:,} signals of "
        f"{made.pieces:,} pieces, and the limits are {MAX_SIGNALS:,} and {MAX_PIECES:,}; "
        "use fewer peers or the coded scheme"
    )


def require_enough_upload(problem: Problem, load: float, what: str) -> None:
    allowed = sum(problem.limits)
    if allowed < load - 1e-10:
        raise InputError(
            f"the max_upload limits add up to {allowed:.6g} files a round, but {what} sends at "
            f"least {load:.6g} with these caches; raise the limits by {load - allowed:.6g} or more"
        )


def limits_too_low(problem: Problem, *, exclusive: bool) -> InputError:
    explained = fewest_nodes(problem) <= EXPLAINED_NODES
    stretch = least_stretch(problem, exclusive=exclusive) if explained else None
    if exclusive and problem.survive and not stretch:
        return InputError(
            f"the exclusive scheme cannot meet survive = {problem.survive} within the max_upload "
            "limits: it must place subfiles on peers that never send, which do not count as "
            "survivors; let them send, lower survive or use the coded scheme"
        )
    # Rounded up, so that following the advice works.
    by = f" by {math.ceil((stretch - 1) * 1e4) / 100:g}%" if stretch else ""
    plan = "exclusive plan" if exclusive else "plan"
    return InputError(
        f"no {plan} keeps to the max_upload limits: a peer can send only "
        "what it stores, and the peers with upload to spare cannot carry the rest; "
        f"raise the positive limits{by}, or enlarge the caches"
    )
