"""The baseline without coding: every missing byte is one unicast."""

import math

from testbed._errors import InputError
from testbed._schemes.scheme import Planner, Scheme
from testbed._theory.drafts import Draft
from testbed._theory.problem import (
    Problem,
    Progress,
)
from testbed._theory.refusals import require_enough_upload
from testbed._theory.uncoded import uncoded_draft


def _plan(problem: Problem, progress: Progress | None) -> Draft:
    require_enough_upload(problem, math.fsum(1 - m for m in problem.caches), "the uncoded scheme")
    if draft := uncoded_draft(problem, progress):
        return draft
    raise InputError(
        "the uncoded scheme cannot keep to the max_upload limits: a peer can send only what it "
        "stores, and the peers with upload to spare store too little; raise the limits of the "
        "peers with large caches, or use the coded scheme"
    )


def _load(problem: Problem, progress: Progress | None) -> float:
    return math.fsum(1 - share for share in problem.caches)


SCHEME = Scheme(
    "uncoded",
    Planner(_plan, _load),
    "every missing byte by unicast",
    delivery="unicast",
    colour="#d55e00",
    dashes="dashed",
    marker="s",
)
