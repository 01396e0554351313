"""The command that writes a Docker Compose project."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from testbed._cli import options
from testbed._cli.terminal import Progress, complain, number, say, table
from testbed._topology import Topology


@options.takes_topology
def compose(
    topology: Topology,
    scheme: options.Scheme = "coded",
    out: Annotated[Path, typer.Option(metavar="DIR", help="The project's folder.")] = Path(
        "testbed-compose"
    ),
    force: Annotated[
        bool, typer.Option("--force", help="Replace files that were edited, or are not ours.")
    ] = False,
) -> None:
    """Write a Docker Compose project: the daemons, Prometheus and Grafana."""
    from testbed._deploy.compose import library_warnings, project_files, service_names, write_folder
    from testbed._schemes.registry import make_plan
    from testbed._theory.problem import problem_of

    if topology.library.path:
        for warning in library_warnings(topology.library.path, out):
            complain("warning", warning)
    # What the controller would refuse is refused here, before an image is built for it.
    with Progress() as progress:
        plan = make_plan(problem_of(topology), scheme, progress)
    write_folder(out, project_files(topology, scheme), force=force)
    say(
        f"Wrote a project: {len(topology.peers)} peers, {scheme}, load {number(plan.load)}.", "bold"
    )
    if renamed := [pair for pair in service_names(topology).items() if pair[0] != pair[1]]:
        table(["peer", "service"], renamed)
    say(f"  cd {shlex.quote(str(out))}")
    say("  docker compose up -d --build")
    say("  docker compose exec controller testbed round")
    say("Grafana is then at http://127.0.0.1:3000.")
