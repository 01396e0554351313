"""Choosing how to find the plan of least load: by a construction, the solver, or groups."""

import math
from collections.abc import Sequence

from testbed._theory.collector import collector_paused
from testbed._theory.column_generation import (
    DIRECT_PEERS,
    EXACT_PEERS,
    solve_exactly,
)
from testbed._theory.constructions import Construction, construction
from testbed._theory.drafts import Draft
from testbed._theory.large import grouped_draft
from testbed._theory.overhead import MAX_PIECES, MAX_SIGNALS, draft_cost, fixed_bytes
from testbed._theory.problem import (
    Problem,
    Progress,
)

# Shares of the payload that a construction's signals may cost in headers and reports. Above the
# first, a few peers are given to the solver too, which often needs fewer signals. Above the second,
# many peers are split into groups if that is cheaper.
SLIGHT_OVERHEAD = 0.005
HEAVY_OVERHEAD = 0.25


def least_load_draft(
    problem: Problem, progress: Progress | None, server: int | None
) -> Draft | None:
    count = len(problem.caches) - (server is not None)
    made = construction(sorted(problem.caches))
    overhead = _overhead(made, problem) if made else math.inf
    drafts = []
    if count <= EXACT_PEERS or overhead <= HEAVY_OVERHEAD:
        drafts.append(constructed(problem, problem.caches, server))
    if not any(drafts) or (count <= DIRECT_PEERS and overhead > SLIGHT_OVERHEAD):
        drafts.append((solve_exactly if count <= EXACT_PEERS else grouped_draft)(problem, progress))
    if not any(drafts) and overhead > HEAVY_OVERHEAD:
        drafts.append(constructed(problem, problem.caches, server))
    found = [draft for draft in drafts if draft]
    if len(found) > 1:
        found.sort(key=lambda draft: draft_cost(draft, problem.typical_bytes))
    return found[0] if found else None


@collector_paused()
def constructed(
    problem: Problem, caches: Sequence[float], server: int | None = None
) -> Draft | None:
    """The paper's construction for `caches`, if one is manageable and respects the problem."""
    ascending = sorted(range(len(caches)), key=caches.__getitem__)
    for even in (False, True) if problem.max_uploads else (False,):
        made = construction(sorted(caches), even=even)
        if made and manageable(made):
            draft = made.build().renamed(ascending)
            if server is not None:
                draft = draft.served_by(server, 1 << server)
            if draft.respects(problem):
                return draft
    return None


def manageable(made: Construction) -> bool:
    return made.signals <= MAX_SIGNALS and made.pieces <= MAX_PIECES


def _overhead(made: Construction, problem: Problem) -> float:
    return fixed_bytes(made.signals, made.pieces) / problem.typical_bytes / (made.load or 1.0)
