"""Commands that talk to a running controller."""

from typing import TYPE_CHECKING, Annotated

import typer

from testbed._cli import options
from testbed._cli.terminal import complain, number, plain, say, start_logging, table
from testbed._topology.units import format_size

if TYPE_CHECKING:
    from testbed._deploy.remote import Remote
    from testbed._results.records import Status

_Wait = Annotated[str, typer.Option(metavar="TIME", help="For daemons that are still starting.")]


def _remote(
    controller: options.ControllerAddress = options.DEFAULT_CONTROLLER,
    token_file: options.TokenFile = None,
) -> "Remote":
    from testbed._deploy.remote import Remote

    start_logging(daemon=False)
    return Remote(options.parse_address(controller, "--controller"), token_file)


_takes_remote = options.from_options("remote", _remote)


@_takes_remote
def status(remote: "Remote", as_json: options.Json = False) -> None:
    """Show the peers, the placement and the channel."""
    import trio

    from testbed._control.commands import AskStatus, StatusIs

    _show_status(trio.run(remote.ask, AskStatus(), StatusIs).status, as_json)


@_takes_remote
def place(
    remote: "Remote",
    scheme: options.OptionalScheme = None,
    caches: options.Caches = None,
    survive: options.Survive = None,
    wait: _Wait = "30s",
    as_json: options.Json = False,
) -> None:
    """Place again: with another scheme, other caches, or a changed library."""
    import trio

    from testbed._cli.rounds import Display
    from testbed._control.commands import AskPlace, Placed
    from testbed._deploy.recorder import Recorder
    from testbed._results.stored import to_json

    request = AskPlace(scheme, caches, survive, options.parse_time(wait, "--wait"))
    with Display(as_json) as display:
        placed = trio.run(remote.ask, request, Placed, Recorder(None, display.show).take)
        display.show(placed)
    if as_json:
        print(to_json(placed.report))


@_takes_remote
@options.takes_channel
def round(
    remote: "Remote",
    channel: dict[str, str],
    rounds: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, help="How many.  [default: 1; with --every, until Ctrl-C]"
        ),
    ] = None,
    demand: options.Demand = "distinct",
    every: options.Every = None,
    seed: options.Seed = None,
    out: options.Out = None,
    wait: _Wait = "30s",
    as_json: options.Json = False,
) -> None:
    """Run demand rounds. Channel options hold for these rounds alone."""
    import trio

    from testbed._cli.rounds import Display
    from testbed._control.commands import AskRound

    request = AskRound(demand, seed, out is not None, options.parse_time(wait, "--wait"), channel)
    count, every_seconds = rounds or (None if every else 1), options.parse_time(every, "--every")
    with Display(as_json) as display:
        trio.run(remote.run_rounds, request, count, every_seconds, out, display.show)
    raise typer.Exit(display.any_failed)


@_takes_remote
def check(remote: "Remote", as_json: options.Json = False) -> None:
    """Probe every pair of peers by unicast and by multicast."""
    import trio

    from testbed._control.commands import AskCheck, Checked
    from testbed._results.stored import to_json

    report = trio.run(remote.ask, AskCheck(), Checked).report
    if as_json:
        print(to_json(report))
    elif report.ok:
        say(f"All {len(report.peers)} peers hear each other, by unicast and by multicast.")
    if report.error:
        complain("error", report.error)
    raise typer.Exit(not report.ok)


@_takes_remote
@options.takes_channel
def channel(
    remote: "Remote",
    channel: dict[str, str],
    peer: Annotated[
        str | None, typer.Option(metavar="NAME", help="For this receiver alone.")
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Change the emulated channel, from the next round on."""
    import trio

    from testbed._control.commands import AskChannel, StatusIs

    _show_status(trio.run(remote.ask, AskChannel(channel, peer), StatusIs).status, as_json)


def _show_status(status: "Status", as_json: bool) -> None:
    from testbed._results.stored import to_json

    if as_json:
        print(to_json(status))
        return
    placed = f"{status.scheme}, load {number(status.load)}" if status.scheme else "none yet"
    say(f"Placement: {placed}. Rounds so far: {status.rounds:,}.", "bold")
    say(f"Library: {status.files:,} files, {format_size(status.library_bytes)}.")
    say(f"Channel: rate {status.network['rate']}, MTU {status.network['mtu']}.")
    rows = (
        [
            peer.name,
            plain(peer.state, "green" if peer.state == "ready" else "yellow"),
            peer.address or "-",
            number(peer.cache_share),
            format_size(peer.cache_bytes),
            ", ".join(f"{key} {value}" for key, value in peer.link.items()) or "clean",
        ]
        for peer in status.peers
    )
    table(["peer", "state", "address", ">cache", ">holds", "link"], rows)
    for name, problem in [
        *((peer.name, peer.problem) for peer in status.peers),
        ("placing", status.problem),
    ]:
        if problem:
            say(f"{name}: {problem}", "yellow")
