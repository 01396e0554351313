"""Commands that end in a page of figures: sweep, report and paper."""

from pathlib import Path
from typing import Annotated

import typer

from testbed._cli import options
from testbed._cli.terminal import Progress, complain, say, start_logging, table
from testbed._errors import InputError
from testbed._topology import Topology

_DEFAULT_ROUNDS = 3
# Longer tables are for the page and the CSV file.
_MAX_ROWS = 60
_INTERRUPTED = 130

_TheoryOnly = Annotated[bool, typer.Option("--theory-only", help="Solve, but measure nothing.")]


def _draw(folder: Path, *, quiet: bool = False) -> None:
    from testbed._reports import write_report

    with Progress() as progress:
        page = write_report(folder, progress)
    if not quiet:
        say(f"The report is {page}, and its figures are in {folder / 'figures'}.")


@options.takes_topology
def sweep(
    topology: Topology,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the results and the report.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="total-cache, alpha, peers, file-size, loss or rate, with a list or "
            "START:STOP:STEP, like total-cache=1:3:0.25. A second one gets a panel for each value.",
        ),
    ] = None,
    scheme: Annotated[
        str, typer.Option(metavar="LIST", help="The schemes to compare.")
    ] = "coded,uncoded,equal,exclusive,server",
    rounds: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help=f"At each point; by default {_DEFAULT_ROUNDS}."),
    ] = None,
    demand: options.Demand = "distinct",
    theory_only: _TheoryOnly = False,
    as_json: options.Json = False,
) -> None:
    """Vary a network, plan and measure each point, and draw it.

    After an interruption, run the same command again to resume.
    """
    from testbed._experiments.sweep import define_sweep, run_sweep
    from testbed._results.stored import to_json

    start_logging(daemon=False)
    if theory_only and (rounds or demand != "distinct"):
        raise InputError(
            "--theory-only runs no rounds, so it takes neither --rounds nor --demand. "
            "Leave out one or the other."
        )
    repeats = 0 if theory_only else rounds or _DEFAULT_ROUNDS
    asked = define_sweep(topology, vary or [], scheme, repeats, demand)
    try:
        with Progress() as progress:
            rows = run_sweep(asked, topology, out, progress)
    except KeyboardInterrupt:
        complain("interrupted", f"what is done is in {out}. Run the same command to resume.")
        raise typer.Exit(_INTERRUPTED) from None

    from testbed._reports.sweeps import results_table, summary

    if as_json:
        print(*map(to_json, rows), sep="\n")
    else:
        results = results_table(asked, rows)
        table(results.headings, results.rows[:_MAX_ROWS])
        if len(results.rows) > _MAX_ROWS:
            say(f"... and {len(results.rows) - _MAX_ROWS:,} more; points.csv lists them all")
        say()
        say(summary(asked, rows))
    _draw(out, quiet=as_json)
    if all(row.status == "infeasible" for row in rows):
        complain("warning", f"no point is feasible. At the first, {rows[0].reason}")
    if failed := [row for row in rows if row.status == "failed"]:
        first = f"point {failed[0].point}, {failed[0].scheme}, round {failed[0].round}"
        complain("error", f"not every round verified. The first was {first}: {failed[0].reason}")
        raise typer.Exit(1)


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The --out of a sweep, run, shuffle or paper.")
    ],
) -> None:
    """Make a page and figures from saved results."""
    start_logging(daemon=False)
    _draw(folder)


def paper(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the results and the report.")
    ] = Path("results/paper"),
    theory_only: _TheoryOnly = False,
    as_json: options.Json = False,
) -> None:
    """Reproduce the paper: its values, ours and the measured ones."""
    from testbed._experiments.paper import reproduce
    from testbed._reports.paper import claims_table, findings
    from testbed._results.stored import to_json

    start_logging(daemon=False)
    with Progress() as progress:
        result = reproduce(out, measure=not theory_only, progress=progress)
    if as_json:
        print(to_json(result))
    else:
        claims = claims_table(result)
        table(claims.headings, claims.rows)
        for finding in findings(result):
            say()
            say(finding)
        say()
    _draw(out, quiet=as_json)
    if result.failures:
        complain("error", f"not every round verified. The first was {result.failures[0]}")
        raise typer.Exit(1)
