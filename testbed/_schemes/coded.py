"""The paper's scheme: the optimum of O1."""

from testbed._errors import InputError
from testbed._schemes.scheme import Planner, Scheme
from testbed._theory.bounds import ordered_bound
from testbed._theory.column_generation import EXACT_PEERS
from testbed._theory.drafts import Draft
from testbed._theory.methods import least_load_draft
from testbed._theory.problem import (
    Problem,
    Progress,
)
from testbed._theory.refusals import limits_too_low, require_enough_upload


def _plan(problem: Problem, progress: Progress | None) -> Draft:
    require_enough_upload(problem, ordered_bound(sorted(problem.caches)), "any delivery")
    if draft := least_load_draft(problem, progress, None):
        return draft
    if len(problem.caches) > EXACT_PEERS:
        raise InputError(
            f"no plan within the max_upload limits was found; above {EXACT_PEERS} peers, plans are "
            "made from groups and send more than the optimum would, so raise the limits, above "
            "all those of the peers with large caches"
        )
    raise limits_too_low(problem, exclusive=False)


SCHEME = Scheme(
    "coded",
    Planner(_plan),
    "the least load: the paper's O1",
    colour="#0072b2",
    dashes="solid",
    marker="o",
)
