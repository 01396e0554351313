"""Explaining a plan, to a person or as JSON."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from testbed._cli.terminal import complain, number, say, table
from testbed._schemes.registry import baselines, make_plan
from testbed._theory.bounds import lower_bound
from testbed._theory.plan import Plan
from testbed._theory.problem import problem_of
from testbed._theory.theorems import closed_forms
from testbed._theory.warnings import plan_warnings
from testbed._topology import Topology
from testbed._topology.units import format_size

# Longer lists are for --json.
_MAX_ROWS = 40
_BASELINES = {
    "uncoded": "every missing byte by unicast",
    "equal": "every cache cut to the smallest",
    "exclusive": "XORs use exclusively held subfiles only",
    "server": "a server with the whole library sends",
}


def _tidy(value: float | None) -> float | None:
    return None if value is None else round(value, 12) + 0.0


def describe_plan(
    topology: Topology, plan: Plan, *, load_only: bool, progress: Callable[[str], None]
) -> dict[str, Any]:
    """The object that `plan --json` prints."""
    names, problem = topology.members(plan.server), problem_of(topology)

    def named(peers: Iterable[int]) -> list[str]:
        return [names[peer] for peer in peers]

    facts: dict[str, Any] = {
        "peers": names,
        "caches": plan.caches,
        "scheme": plan.scheme,
        "load": _tidy(plan.load),
    }
    if not load_only:
        bound = lower_bound(plan.caches, progress=progress)
        gap = plan.load - bound.value
        facts |= {
            "lower_bound": _tidy(bound.value),
            "bound_method": bound.method,
            "gap": _tidy(gap) if gap > 1e-8 else 0.0,
            "baselines": {key: _tidy(load) for key, load in baselines(problem, progress).items()},
        }
        if problem.survive or problem.max_uploads:
            free = make_plan(replace(problem, survive=0, max_uploads=()), plan.scheme, progress)
            facts["unconstrained_load"] = _tidy(free.load)
    return facts | {
        "optimal": plan.optimal,
        "method": plan.method,
        "closed_forms": [
            {"theorem": form.theorem, "load": _tidy(form.load), "condition": form.condition}
            for form in closed_forms(plan.caches)
        ],
        "uploads": [_tidy(upload) for upload in plan.uploads],
        "warnings": plan_warnings(plan, topology),
        "subfiles": [{"holders": named(each.holders), "size": each.size} for each in plan.subfiles],
        "signals": [
            {
                "sender": names[signal.sender],
                "receivers": named(signal.receivers),
                "size": signal.size,
                "pieces": [
                    {"receiver": names[p.receiver], "holders": named(p.holders), "size": p.size}
                    for p in signal.pieces
                ],
            }
            for signal in plan.signals
        ],
    }


def show_plan(topology: Topology, facts: dict[str, Any]) -> None:
    file_bytes = topology.library.mean_file_bytes

    def listing(title: str, headings: list[str], rows: list[tuple[list[str], float]]) -> None:
        say(f"\n{title}".strip(), "bold")
        shown = (
            [*cells, number(size), format_size(size * file_bytes)]
            for cells, size in rows[:_MAX_ROWS]
        )
        table([*headings, ">of a file", ">size"], shown)
        if len(rows) > _MAX_ROWS:
            say(f"... and {len(rows) - _MAX_ROWS:,} more; --json lists them all")
        say()

    subfiles = [([", ".join(each["holders"])], each["size"]) for each in facts["subfiles"]]
    listing("Who stores what", ["held by"], subfiles)
    signals = [
        (
            [
                each["sender"],
                ", ".join(each["receivers"]),
                "XOR" if each["receivers"][1:] else "unicast",
            ],
            each["size"],
        )
        for each in facts["signals"]
    ]
    listing("Who sends what, when all ask for different files", ["from", "to", "as"], signals)
    _show_peers(topology, facts)
    say()
    _show_loads(topology, facts)
    for warning in facts["warnings"]:
        complain("warning", warning)


def _show_peers(topology: Topology, facts: dict[str, Any]) -> None:
    limits = {peer.name: peer.max_upload for peer in topology.peers if peer.max_upload is not None}
    rows = (
        [
            name,
            number(cache),
            number(sum(each["size"] for each in facts["subfiles"] if name in each["holders"])),
            number(upload) + (f" (limit {limits[name]:g})" if name in limits else ""),
        ]
        for name, cache, upload in zip(
            facts["peers"], facts["caches"], facts["uploads"], strict=True
        )
    )
    table(["peer", ">cache", ">stores", ">sends"], rows)


def _show_loads(topology: Topology, facts: dict[str, Any]) -> None:
    load, scheme = facts["load"], facts["scheme"]
    rows = [[f"{scheme} (this plan)", number(load), facts["method"]]]
    if "lower_bound" in facts:
        rows.append(["lower bound", number(facts["lower_bound"]), facts["bound_method"]])
        rows += [
            [name, number(value), _BASELINES[name] if value is not None else _why_none(name)]
            for name, value in facts["baselines"].items()
            if name != scheme
        ]
    table(["load in files per round", ">", ""], rows)
    say()
    if gap := facts.get("gap"):
        share = f" ({gap / facts['lower_bound']:.2%})" if facts["lower_bound"] else ""
        say(f"The gap to the lower bound is {gap:.4g}{share}.")
    elif "gap" in facts:
        say("The plan meets the lower bound: the gap is 0.")
    if (free := facts.get("unconstrained_load")) is not None:
        limits = [f"survive = {topology.survive}"] * bool(topology.survive)
        limits += ["max_upload"] * bool(problem_of(topology).max_uploads)
        say(
            f"The cost of {' and '.join(limits)} is {number(load - free)} files per round: "
            f"the load would otherwise be {number(free)}."
        )
    for form in facts["closed_forms"]:
        say(
            f"Theorem {form['theorem']} applies ({form['condition']}) "
            f"and gives {number(form['load'])}."
        )
    if not facts["closed_forms"]:
        say("None of the paper's closed forms applies.")


def _why_none(baseline: str) -> str:
    return "the smallest cache is below 1/K" if baseline == "equal" else "too many peers to solve"
