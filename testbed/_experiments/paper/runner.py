"""Solving and measuring the paper's networks, and judging its claims by them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import trio

from testbed._errors import InputError, NetworkError
from testbed._experiments.bench import fault_of, open_bench
from testbed._experiments.paper import study
from testbed._experiments.paper.records import (
    PAPER_FILE,
    Claim,
    Example,
    Reproduction,
    Sample,
    read_reproduction,
)
from testbed._files import claim_folder, explain, replace_file
from testbed._results.records import RoundReport
from testbed._results.stored import release, to_json
from testbed._schemes.registry import make_plan
from testbed._theory.bounds import Bound, lower_bound
from testbed._theory.plan import Plan
from testbed._theory.problem import Problem
from testbed._topology import load_topology

# Rounding to whole bytes then moves a load by some millionths.
_FILE_BYTES = 1 << 20
# The solver's tolerance.
_SAME = 1e-7
_Case = tuple[tuple[float, ...], str]


@dataclass
class _Findings:
    solved: dict[_Case, tuple[Plan, Bound]] = field(default_factory=dict)
    rounds: dict[_Case, RoundReport] = field(default_factory=dict)
    failures: dict[_Case, str] = field(default_factory=dict)

    def sample(self, trial: study.Trial) -> Sample:
        case = trial.caches, trial.scheme
        plan, bound = self.solved[case]
        measured = trial.measure and case in self.rounds and case not in self.failures
        return Sample(
            x=trial.x,
            caches=trial.caches,
            scheme=trial.scheme,
            paper=None if trial.paper is None else round(trial.paper, 12) + 0.0,
            plan_load=round(plan.load, 12),
            lower_bound=round(bound.value, 12),
            bound_method=bound.method,
            measured_load=self.rounds[case].measured_load if measured else None,
        )


def _solve(trials: Sequence[study.Trial], progress: Callable[[str], None]) -> _Findings:
    findings, cases = _Findings(), dict.fromkeys((each.caches, each.scheme) for each in trials)
    for count, (caches, scheme) in enumerate(cases, start=1):
        progress(f"solving network {count} of {len(cases)}")
        plan = make_plan(Problem(caches, file_bytes=_FILE_BYTES), scheme)
        findings.solved[caches, scheme] = plan, lower_bound(plan.caches)
    return findings


async def _measure(
    trials: Sequence[study.Trial], findings: _Findings, progress: Callable[[str], None]
) -> None:
    wanted = {(each.caches, each.scheme) for each in trials if each.measure}
    # Cases for the same set of processes go together.
    cases = sorted(wanted, key=lambda case: (len(case[0]), case[1] == "server", case))
    async with open_bench(lambda detail: None) as bench:
        for count, case in enumerate(cases, start=1):
            progress(f"measuring network {count} of {len(cases)}")
            topology = load_topology(caches=case[0], file_size=_FILE_BYTES)
            try:
                report = await bench.measure(topology, findings.solved[case][0], "distinct", 1)
            except NetworkError as error:
                findings.failures[case] = str(error)
                continue
            findings.rounds[case] = report
            if fault := fault_of(report):
                findings.failures[case] = fault


def _judge(question: study.Question, samples: Sequence[Sample]) -> Claim:
    paper, ours, measured = samples[0].paper, samples[0].plan_load, samples[0].measured_load
    if question.asks == "bound":
        ours, measured = samples[0].lower_bound, None
    elif question.asks != "load":
        pairs = [(s, s.lower_bound if question.asks == "gap" else s.paper or 0.0) for s in samples]
        paper, ours = 0.0, round(max(abs(s.plan_load - due) for s, due in pairs), 12)
        measured = max(
            (abs(s.measured_load - due) for s, due in pairs if s.measured_load is not None),
            default=None,
        )
    agrees = None if paper is None else abs(ours - paper) < _SAME
    return Claim(
        topic=question.topic,
        statement=question.statement,
        paper=paper,
        ours=ours,
        measured=measured,
        agrees=agrees,
        note=None if agrees else question.note,
    )


def _conclude(
    questions: Sequence[study.Question],
    curves: Mapping[str, Sequence[study.Trial]],
    findings: _Findings,
) -> Reproduction:
    plans = [findings.solved[caches, "coded"][0] for caches in study.EXAMPLES]
    return Reproduction(
        release=release(),
        file_bytes=_FILE_BYTES,
        claims=tuple(_judge(each, [*map(findings.sample, each.trials)]) for each in questions),
        failures=tuple(
            f"{scheme} with caches {', '.join(f'{share:.4g}' for share in caches)}: {reason}"
            for (caches, scheme), reason in findings.failures.items()
        ),
        curves={name: tuple(map(findings.sample, trials)) for name, trials in curves.items()},
        examples=tuple(Example(plan.caches, plan.subfiles, plan.signals) for plan in plans),
        rounds=tuple(findings.rounds.values()),
    )


def reproduce(folder: Path, *, measure: bool, progress: Callable[[str], None]) -> Reproduction:
    """Writes paper.json, in place of an earlier one unless that would lose its measurements."""
    questions, curves = study.questions(), study.curves()
    trials = [t for group in (*(q.trials for q in questions), *curves.values()) for t in group]
    with claim_folder(folder):
        if (folder / PAPER_FILE).exists() and read_reproduction(folder).rounds and not measure:
            raise InputError(
                f"{folder} holds measurements, which --theory-only would replace. "
                "Choose another --out."
            )
        findings = _solve(trials, progress)
        if measure:
            trio.run(_measure, trials, findings, progress)
        result = _conclude(questions, curves, findings)
        try:
            replace_file(folder / PAPER_FILE, f"{to_json(result)}\n".encode())
        except OSError as error:
            raise InputError(
                f"cannot save the results ({explain(error)}). Choose another --out."
            ) from None
    return result
