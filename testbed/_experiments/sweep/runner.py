"""Working through a sweep's points, saving each row as soon as it is known."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from pathlib import Path

import trio

from testbed._controller import open_library
from testbed._deploy.local import require_room
from testbed._errors import InputError, NetworkError
from testbed._experiments.bench import Bench, fault_of, open_bench
from testbed._experiments.sweep import store
from testbed._experiments.sweep.quantities import Point, list_points
from testbed._experiments.sweep.records import Row, Sweep
from testbed._files import claim_folder, explain
from testbed._results.stored import release
from testbed._schemes.registry import SCHEMES, make_plan
from testbed._theory.bounds import lower_bound
from testbed._theory.plan import Plan, Subfile
from testbed._theory.problem import Problem, problem_of
from testbed._topology import Topology, draw_demand, to_document


def _refuse_early(sweep: Sweep, base: Topology, points: Sequence[Point], folder: Path) -> None:
    if base.library.path and folder.resolve().is_relative_to(base.library.path.resolve()):
        raise InputError(
            f"{folder} is inside the library, and would change it. Choose another folder."
        )
    measured = [point.topology for point in points if sweep.rounds and not point.obstacle]
    for topology in {len(each.peers): each for each in measured}.values():
        names = [file.name for file in open_library(topology).files]
        draw_demand(sweep.demand, len(topology.peers), names, topology.seed, 1)
    for topology in measured:
        # No plan stores more than this one, which fills every cache.
        caches = (*topology.caches, 1.0) if "server" in sweep.schemes else topology.caches
        full = tuple(Subfile((peer,), share) for peer, share in enumerate(caches))
        require_room(topology, Plan("full", caches, full, ()))


def _unplanned(sweep: Sweep, point: Point, scheme: str) -> Row:
    topology = point.topology
    return Row(
        point=point.number,
        scheme=scheme,
        status="infeasible",
        reason=point.obstacle,
        total_cache=point.values.get("total-cache", round(math.fsum(topology.caches), 12)),
        alpha=point.values.get("alpha"),
        peers=len(topology.peers),
        file_bytes=topology.library.mean_file_bytes,
        loss=topology.network.link.loss,
        rate_bits=topology.network.rate_bits,
        caches=topology.caches,
        demand=sweep.demand,
        seed=topology.seed,
        release=release(),
        topology=None if point.obstacle else to_document(topology),
    )


class _Runner:
    def __init__(self, sweep: Sweep, folder: Path, progress: Callable[[str], None]) -> None:
        self._sweep, self._folder, self._progress = sweep, folder, progress
        self._done = {row.key for row in store.begin(folder, sweep)}
        self._step = ""
        # Neighbouring points often differ only in the channel.
        self._plan = lru_cache(len(SCHEMES))(partial(make_plan, progress=self._solving))
        self._bound = lru_cache(2)(lambda caches: lower_bound(caches, progress=self._solving))

    def _tell(self, text: str) -> None:
        self._progress(f"{self._step}: {text}")

    def _solving(self, text: str) -> None:
        trio.from_thread.run_sync(self._tell, text)
        trio.from_thread.check_cancelled()

    def _solve(self, problem: Problem, scheme: str) -> tuple[Plan, float]:
        plan = self._plan(problem, scheme)
        return plan, self._bound(plan.caches).value

    def _missing(self, point: Point, scheme: str) -> list[int]:
        """Round 0 stands for the one row of a point that is infeasible, or only planned."""
        if (point.number, scheme, 0) in self._done:
            return []
        rounds = range(1, self._sweep.rounds + 1) or [0]
        return [number for number in rounds if (point.number, scheme, number) not in self._done]

    async def run(self, points: Sequence[Point]) -> None:
        work = [each for each in product(points, self._sweep.schemes) if self._missing(*each)]
        # Work for the same set of processes goes together.
        work.sort(key=lambda each: (len(each[0].topology.peers), each[1] == "server"))
        total = len(points) * len(self._sweep.schemes)
        if self._done:
            self._progress(f"resuming: {total - len(work):,} of {total:,} are done")
        async with open_bench(self._tell) as bench:
            for count, (point, scheme) in enumerate(work, start=total - len(work) + 1):
                values = (
                    f"{axis.name} {axis.quantity.write(point.values[axis.name])}"
                    for axis in self._sweep.vary
                )
                self._step = f"sweep {count:,}/{total:,} ({', '.join(values)}, {scheme})"
                await self._visit(bench, point, scheme)

    async def _visit(self, bench: Bench, point: Point, scheme: str) -> None:
        self._tell("planning")
        row, plan = _unplanned(self._sweep, point, scheme), None
        if not point.obstacle:
            try:
                plan, bound = await trio.to_thread.run_sync(
                    self._solve, problem_of(point.topology), scheme
                )
            except InputError as error:
                row = replace(row, reason=str(error))
            else:
                row = replace(
                    row,
                    status="planned",
                    plan_load=round(plan.load, 12),
                    optimal=plan.optimal,
                    lower_bound=round(bound, 12),
                )
        if not plan or not self._sweep.rounds:
            store.save_row(self._folder, row)
            return
        for number in self._missing(point, scheme):
            try:
                report = await bench.measure(point.topology, plan, self._sweep.demand, number)
                fault = fault_of(report)
            except NetworkError as error:
                report, fault = None, str(error)
            measured = replace(row, round=number, reason=fault, measured=report)
            store.save_row(
                self._folder, replace(measured, status="failed" if fault else "measured")
            )


def run_sweep(
    sweep: Sweep, base: Topology, folder: Path, progress: Callable[[str], None]
) -> list[Row]:
    """Do whatever part of `sweep` the folder lacks, and return all its rows."""
    points = list_points(base, sweep.vary)
    _refuse_early(sweep, base, points, folder)
    try:
        with claim_folder(folder):
            runner = _Runner(sweep, folder, progress)
            try:
                trio.run(runner.run, points)
            finally:
                rows = store.read_rows(folder, sweep)
                store.write_csv(folder, rows)
    except OSError as error:
        raise InputError(
            f"the sweep cannot go on ({explain(error)}). Its rows so far are in {folder}: "
            "put that right, and run the same command to resume."
        ) from None
    return rows
