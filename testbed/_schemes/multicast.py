"""The practitioner's baseline: no XOR, but a missing byte is sent once to all who want it."""

from dataclasses import replace

from testbed._errors import InputError
from testbed._schemes import uncoded
from testbed._schemes.registry import make_plan
from testbed._schemes.scheme import Planner, Scheme
from testbed._theory.plan import Plan
from testbed._theory.problem import Problem, Progress


def _plan(problem: Problem, progress: Progress | None) -> Plan:
    """The uncoded plan, since with distinct demands no two peers want the same byte."""
    try:
        plan = make_plan(problem, uncoded.SCHEME, progress)
    except InputError as error:
        raise InputError(f"distinct files must be sent uncoded, but {error}") from None
    method = "each missing byte once, to all who want it"
    return replace(plan, method=method, file_sizes=problem.file_sizes)


SCHEME = Scheme(
    "multicast",
    Planner(_plan),
    "each missing byte once, to all who want it",
    delivery="multicast",
    colour="#8c564b",
    dashes="dotted",
    marker="P",
)
