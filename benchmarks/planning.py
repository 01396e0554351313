"""Planning speed, beside the paper's literal O1 in the same run.

python benchmarks/planning.py [--largest]
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import csr_array

from testbed._delivery.scheduling import schedule
from testbed._schemes.registry import baselines, make_plan
from testbed._theory.bounds import lower_bound
from testbed._theory.o1 import build_lattice
from testbed._theory.problem import Problem

sys.path.insert(0, str(Path(__file__).parents[1]))
from harness import literal


def evenly_spaced(count):
    return Problem(tuple(np.linspace(0.15, 0.65, count)))


def geometric(count):
    """The hardest kind for column generation: nearly every cache has a price of its own."""
    return Problem(tuple(0.9 * 0.85 ** np.arange(count)))


def timed(function, repeats=1):
    """The result, and the median of the processor seconds taken, which other jobs disturb least."""
    seconds = []
    for _ in range(repeats):
        started = time.process_time()
        result = function()
        seconds.append(time.process_time() - started)
    return result, float(np.median(seconds))


def literal_solve(problem):
    """The load, and the seconds inside the solver: writing the program down is not counted."""
    seconds = []

    def watched(*args, **options):
        result, taken = timed(partial(linprog, *args, **options))
        seconds.append(taken)
        return result

    with patch.object(literal, "linprog", watched):
        return literal.literal_o1(problem.caches), sum(seconds)


def compact_solve(problem):
    """The whole compact program, through the very call that solves the literal one."""
    program = build_lattice(problem, [[peer] for peer in range(len(problem.caches))]).program
    matrix, equal = csr_array((program.entries, (program.rows, program.columns))), program.equal
    limits = program.limits
    return linprog(
        program.costs,
        matrix[~equal],
        limits[~equal],
        matrix[equal],
        limits[equal],
        method="highs-ipm",
    ).fun


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--largest", action="store_true", help="add K = 14, which takes minutes")
    largest = parser.parse_args().largest
    make_plan(evenly_spaced(5))
    expected, baseline = literal_solve(evenly_spaced(9))
    print(
        "| case | load | CPU seconds | literal K = 9 / this | target | |\n|---|---|---|---|---|---|"
    )

    def row(case, load, seconds, target=None):
        ratio = baseline / seconds
        verdict = f"{target} | {'met' if ratio >= target else 'MISSED'}" if target else " | "
        print(f"| {case} | {load:.6f} | {seconds:.3f} | {ratio:.1f} | {verdict} |", flush=True)

    def plan_row(case, problem, target=None, repeats=1):
        plan, seconds = timed(partial(make_plan, problem), repeats)
        row(f"plan, {case}", plan.load, seconds, target)
        return plan

    row("literal O1, K = 9", expected, baseline)
    load, seconds = timed(partial(compact_solve, evenly_spaced(9)), 3)
    row("compact O1, K = 9", load, seconds, 40)
    plan = plan_row("K = 9", evenly_spaced(9), 40, repeats=3)
    if max(abs(plan.load - expected), abs(load - expected)) > 1e-6:
        sys.exit("the compact and the literal program disagree")
    plan_row("K = 12, evenly spaced", evenly_spaced(12), 1)
    plan_row("K = 12, geometric", geometric(12), 1)
    plan_row("K = 64, evenly spaced, in groups", evenly_spaced(64))
    for count, quick in ((10, False), (64, False), (64, True)):
        bound, seconds = timed(partial(lower_bound, evenly_spaced(count).caches, quick=quick))
        row(f"{'quick ' * quick}bound, K = {count}", bound.value, seconds)
    loads, seconds = timed(partial(baselines, evenly_spaced(12)))
    row("baselines, K = 12 (server load)", loads["server"], seconds)
    for count in (32, 64):
        plan = plan_row(f"K = {count}, caches 2/K", Problem((2 / count,) * count))
        for files in (count, count // 4):
            demand, sizes = [k % files for k in range(count)], dict.fromkeys(range(files), 2**23)
            result, seconds = timed(partial(schedule, plan, demand, sizes), 3)
            row(
                f"schedule, K = {count}, {files} files",
                sum(result.predicted_bytes) / 2**23,
                seconds,
            )
    if largest:
        plan_row("K = 14, evenly spaced", evenly_spaced(14))
        plan_row("K = 14, geometric", geometric(14))


if __name__ == "__main__":
    main()
