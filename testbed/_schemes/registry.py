"""The five schemes: which method plans each, and why one is refused."""

import math
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

from testbed._errors import InputError
from testbed._theory.bounds import ordered_bound
from testbed._theory.checks import check_plan
from testbed._theory.collector import collector_paused
from testbed._theory.constructions import Construction, construction, levelled
from testbed._theory.drafts import Draft, finish
from testbed._theory.exact import (
    DIRECT_PEERS,
    EXACT_PEERS,
    alike,
    count_nodes,
    exact_load,
    least_stretch,
    solve_exactly,
)
from testbed._theory.large import grouped_draft
from testbed._theory.overhead import MAX_PIECES, MAX_SIGNALS, draft_cost, fixed_bytes
from testbed._theory.plan import Plan
from testbed._theory.problem import Problem, Progress, holds_library, require_feasible, validated
from testbed._theory.theorems import balanced_load, balanced_total, closed_forms
from testbed._theory.uncoded import uncoded_draft

SCHEMES = ("coded", "uncoded", "equal", "exclusive", "server")

# Upload limits can make the exclusive scheme need its whole program, without column generation.
EXCLUSIVE_PEERS = 12
# The largest lattices solved for a baseline, and to explain a refusal.
BASELINE_NODES = 2**12
EXPLAINED_NODES = 2**9
# Shares of the payload that a construction's signals may cost in headers and reports. Above the
# first, a few peers are given to the solver too, which often needs fewer signals. Above the second,
# many peers are split into groups if that is cheaper.
SLIGHT_OVERHEAD = 0.005
HEAVY_OVERHEAD = 0.25


def make_plan(problem: Problem, scheme: str = "coded", progress: Progress | None = None) -> Plan:
    """A checked plan. An exception from `progress` stops the work and passes through."""
    if scheme not in SCHEMES:
        near = get_close_matches(str(scheme).lower(), SCHEMES, n=1)
        hint = f"did you mean {near[0]!r}? The" if near else "the"
        raise InputError(f"there is no scheme {scheme!r}; {hint} schemes are {', '.join(SCHEMES)}")
    problem = validated(problem)
    if scheme == "server":
        limits = (*problem.max_uploads, None) if problem.max_uploads else ()
        problem = replace(problem, caches=(*problem.caches, 1.0), max_uploads=limits)
    require_feasible(problem)
    planner = {
        "coded": _coded,
        "uncoded": _uncoded,
        "equal": _equal,
        "exclusive": _exclusive,
        "server": _server,
    }[scheme]
    draft = planner(problem, progress)
    if progress and len(draft.signals) > MAX_SIGNALS // 10:
        progress(f"ordering {len(draft.signals):,} signals")
    plan = finish(draft, problem, scheme)
    if progress and len(draft.signals) > MAX_SIGNALS // 10:
        progress(f"checking {len(plan.signals):,} signals")
    check_plan(plan)
    return plan


def baselines(problem: Problem, progress: Progress | None = None) -> dict[str, float | None]:
    """The other schemes' loads without `survive` or upload limits.

    A load is None where the scheme does not exist, or is too large to solve exactly.
    """
    plain = Problem(validated(problem).caches)
    caches, count = plain.caches, len(plain.caches)
    loads: dict[str, float | None] = dict.fromkeys(SCHEMES[1:])
    if holds_library(caches):
        loads["uncoded"] = math.fsum(1 - share for share in caches)
        if holds_library([min(caches)] * count):
            loads["equal"] = balanced_load(count, count * min(caches))
        loads["exclusive"] = balanced_load(count, balanced_total(caches))
    if forms := closed_forms((*caches, 1.0)):
        loads["server"] = forms[0].load
    elif count_nodes(alike(plain)) <= BASELINE_NODES:
        loads["server"] = exact_load(Problem((*caches, 1.0)), progress)
    return loads


def _manageable(made: Construction) -> bool:
    return made.signals <= MAX_SIGNALS and made.pieces <= MAX_PIECES


def _overhead(made: Construction, problem: Problem) -> float:
    return fixed_bytes(made.signals, made.pieces) / problem.typical_bytes / (made.load or 1.0)


@collector_paused()
def _constructed(
    problem: Problem, caches: Sequence[float], server: int | None = None
) -> Draft | None:
    """The paper's construction for `caches`, if one is manageable and respects the problem."""
    ascending = sorted(range(len(caches)), key=caches.__getitem__)
    for even in (False, True) if problem.max_uploads else (False,):
        made = construction(sorted(caches), even=even)
        if made and _manageable(made):
            draft = made.build().renamed(ascending)
            if server is not None:
                draft = draft.served_by(server, 1 << server)
            if draft.respects(problem):
                return draft
    return None


def _optimum(problem: Problem, progress: Progress | None, server: int | None) -> Draft | None:
    count = len(problem.caches) - (server is not None)
    made = construction(sorted(problem.caches))
    overhead = _overhead(made, problem) if made else math.inf
    drafts = []
    if count <= EXACT_PEERS or overhead <= HEAVY_OVERHEAD:
        drafts.append(_constructed(problem, problem.caches, server))
    if not any(drafts) or (count <= DIRECT_PEERS and overhead > SLIGHT_OVERHEAD):
        drafts.append((solve_exactly if count <= EXACT_PEERS else grouped_draft)(problem, progress))
    if not any(drafts) and overhead > HEAVY_OVERHEAD:
        drafts.append(_constructed(problem, problem.caches, server))
    found = [draft for draft in drafts if draft]
    if len(found) > 1:
        found.sort(key=lambda draft: draft_cost(draft, problem.typical_bytes))
    return found[0] if found else None


def _coded(problem: Problem, progress: Progress | None) -> Draft:
    _require_enough_upload(problem, ordered_bound(sorted(problem.caches)), "any delivery")
    if draft := _optimum(problem, progress, None):
        return draft
    if len(problem.caches) > EXACT_PEERS:
        raise InputError(
            f"no plan within the max_upload limits was found; above {EXACT_PEERS} peers, plans are "
            "made from groups and send more than the optimum would, so raise the limits, above "
            "all those of the peers with large caches"
        )
    raise _limits_too_low(problem, exclusive=False)


def _server(problem: Problem, progress: Progress | None) -> Draft:
    # The peers send nothing, so their limits only tell which of them count for `survive`.
    limits = tuple(None if limit else 0.0 for limit in problem.limits)
    server = len(problem.caches) - 1
    draft = _optimum(validated(replace(problem, max_uploads=limits), server + 1), progress, server)
    assert draft is not None
    return draft.served_by(server, 1 << server)


def _uncoded(problem: Problem, progress: Progress | None) -> Draft:
    _require_enough_upload(problem, math.fsum(1 - m for m in problem.caches), "the uncoded scheme")
    if draft := uncoded_draft(problem, progress):
        return draft
    raise InputError(
        "the uncoded scheme cannot keep to the max_upload limits: a peer can send only what it "
        "stores, and the peers with upload to spare store too little; raise the limits of the "
        "peers with large caches, or use the coded scheme"
    )


def _equal(problem: Problem, progress: Progress | None) -> Draft:
    count, smallest = len(problem.caches), min(problem.caches)
    caches, copies = [smallest] * count, problem.survive + 1
    if not holds_library(caches, 1 if smallest == 1 else copies):
        needed = "a whole file" if copies == 1 else f"the {copies} copies that survive needs"
        raise InputError(
            f"the equal scheme cuts every cache to the smallest, {smallest:.6g} at peer "
            f"{problem.caches.index(smallest) + 1}, and {count} such caches hold only "
            f"{count * smallest:.6g}, less than {needed}; give every peer at least "
            f"{copies}/{count}, or use the coded scheme"
        )
    made = construction(caches)
    assert made is not None
    if not _manageable(made):
        raise _too_many_signals("equal", count, made)
    if draft := _constructed(problem, caches):
        draft.method = "the scheme of Ji, Caire and Molisch on the smallest cache"
        return draft
    tightest = min(range(count), key=problem.limits.__getitem__)
    if problem.limits[tightest] >= made.load / count:
        raise _too_many_signals("equal", count, construction(caches, even=True) or made)
    raise InputError(
        f"in the equal scheme every peer sends {made.load / count:.6g} files a round, but the "
        f"max_upload of peer {tightest + 1} is {problem.limits[tightest]:.6g}; raise it, or use "
        "the coded scheme"
    )


def _exclusive(problem: Problem, progress: Progress | None) -> Draft:
    """Adding up what one peer sends shows that exclusive signals force the condition of Theorem 4
    on the caches in use. That theorem's construction is exclusive, so it is the optimum.
    """
    count, total = len(problem.caches), balanced_total(problem.caches)
    if min(problem.caches) < 1 and not holds_library([total], problem.survive + 1):
        raise InputError(
            f"the exclusive scheme cannot meet survive = {problem.survive}: it sends a subfile "
            f"only in signals to all its other holders, for which every cache must be at least "
            f"{problem.survive}/{count - 1}; enlarge the smallest, or use the coded scheme"
        )
    _require_enough_upload(problem, balanced_load(count, total), "the exclusive scheme")
    ceiling = max(levelled(sorted(problem.caches), total))
    caches = [min(share, ceiling) for share in problem.caches]
    made = construction(sorted(caches))
    assert made is not None
    if not _manageable(made):
        raise _too_many_signals("exclusive", count, made)
    if draft := _constructed(problem, caches):
        draft.method += " on the part of the caches that exclusive signals can use"
        return draft
    if count > EXCLUSIVE_PEERS:
        raise InputError(
            f"the exclusive scheme can be fitted to these max_upload limits for at most "
            f"{EXCLUSIVE_PEERS} peers, and there are {count}; raise the limits, or use the coded "
            "scheme"
        )
    if draft := solve_exactly(problem, progress, exclusive=True):
        draft.method = "the linear program O1 with exclusive signals"
        return draft
    raise _limits_too_low(problem, exclusive=True)


def _too_many_signals(scheme: str, count: int, made: Construction) -> InputError:
    return InputError(
        f"the {scheme} scheme for these {count} peers has {made.signals:,} signals of "
        f"{made.pieces:,} pieces, and the limits are {MAX_SIGNALS:,} and {MAX_PIECES:,}; "
        "use fewer peers or the coded scheme"
    )


def _require_enough_upload(problem: Problem, load: float, what: str) -> None:
    allowed = sum(problem.limits)
    if allowed < load - 1e-10:
        raise InputError(
            f"the max_upload limits add up to {allowed:.6g} files a round, but {what} sends at "
            f"least {load:.6g} with these caches; raise the limits by {load - allowed:.6g} or more"
        )


def _limits_too_low(problem: Problem, *, exclusive: bool) -> InputError:
    explained = count_nodes(alike(problem)) <= EXPLAINED_NODES
    stretch = least_stretch(problem, exclusive=exclusive) if explained else None
    if exclusive and problem.survive and not stretch:
        return InputError(
            f"the exclusive scheme cannot meet survive = {problem.survive} within the max_upload "
            "limits: it must place subfiles on peers that never send, which do not count as "
            "survivors; let them send, lower survive or use the coded scheme"
        )
    # Rounded up, so that following the advice works.
    by = f" by {math.ceil((stretch - 1) * 1e4) / 100:g}%" if stretch else ""
    return InputError(
        f"no {'exclusive ' * exclusive}plan keeps to the max_upload limits: a peer can send only "
        "what it stores, and the peers with upload to spare cannot carry the rest; "
        f"raise the positive limits{by}, or enlarge the caches"
    )
