"""Coded caching with a server: O1 with one more peer, which holds everything."""

from dataclasses import replace

from testbed._errors import InputError
from testbed._schemes.scheme import Planner, Scheme
from testbed._theory.column_generation import o1_optimum
from testbed._theory.drafts import Draft
from testbed._theory.methods import least_load_draft
from testbed._theory.o1 import fewest_nodes
from testbed._theory.problem import Problem, Progress, validated
from testbed._theory.theorems import closed_forms

# The largest lattice solved for a load that is only compared with.
BASELINE_NODES = 2**12


def _plan(problem: Problem, progress: Progress | None) -> Draft:
    # The peers send nothing, so their limits only tell which of them count for `survive`.
    limits = tuple(None if limit else 0.0 for limit in problem.limits)
    server = len(problem.caches) - 1
    draft = least_load_draft(
        validated(replace(problem, max_uploads=limits), server + 1), progress, server
    )
    assert draft is not None
    return draft.served_by(server, 1 << server)


def _load(problem: Problem, progress: Progress | None) -> float:
    if forms := closed_forms(problem.caches):
        return forms[0].load
    if fewest_nodes(Problem(problem.caches[:-1])) > BASELINE_NODES:
        raise InputError("too many peers to solve")
    return o1_optimum(problem, progress)


SCHEME = Scheme(
    "server",
    Planner(_plan, _load),
    "a server with the whole library sends",
    server=True,
    colour="#e69f00",
    dashes="longdash",
    marker="v",
)
