"""Showing what a controller emits: progress, placements and rounds."""

from testbed._cli.terminal import Progress, complain, number, plain, say, table
from testbed._control import commands, messages
from testbed._results.records import PeerReport, PlacementReport, RoundReport
from testbed._results.stored import to_json
from testbed._topology.units import format_size

# A sender that waited this long for a receiver is worth a line.
_NOTABLE_WAIT_SECONDS = 1.0


class Display(Progress):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self.any_failed = False
        self._as_json = as_json

    def show(self, message: messages.Message) -> None:
        match message:
            case messages.Progress(text):
                self(text)
            case commands.Placed(report):
                self.clear()
                if not self._as_json:
                    show_placement(report)
                for warning in report.warnings:
                    complain("warning", warning)
            case commands.RoundOver(report):
                self.clear()
                self.any_failed |= not report.ok
                if self._as_json:
                    print(to_json(report), flush=True)
                else:
                    show_round(report)
                if report.error:
                    complain("error", f"round {report.round} failed: {report.error}")


def show_placement(report: PlacementReport) -> None:
    say(
        f"Placed {report.files:,} file{'s' * (report.files != 1)} "
        f"({format_size(report.library_bytes)}) on {len(report.peers)} peers for the "
        f"{report.scheme} scheme, load {number(report.load)}: "
        f"pushed {format_size(report.pushed_bytes)} in {report.seconds:.2f} s."
    )


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def _result(peer: PeerReport) -> object:
    if peer.verified:
        return plain("verified", "green")
    if not peer.present:
        return plain("absent", "yellow")
    return "-" if peer.verified is None else plain("FAILED", "bold red")


def show_round(report: RoundReport) -> None:
    say()
    say(
        f"Round {report.round} ({report.scheme}): {report.outcome} in {report.seconds:.3f} s",
        "bold",
    )
    rows = (
        [
            peer.name,
            "-" if peer.file is None else peer.file,
            _result(peer),
            format_size(peer.cache_bytes),
            format_size(peer.payload_bytes),
            format_size(peer.predicted_bytes),
            percent(peer.loss_seen),
        ]
        for peer in report.peers
    )
    table(["peer", "file", "result", ">cache", ">sent", ">predicted", ">loss seen"], rows)
    say()
    say(
        f"measured load {number(report.measured_load)}, predicted {number(report.predicted_load)} "
        f"(uncoded would be {number(report.uncoded_load)})",
        "bold",
    )
    recovery = f", recovery {report.recovery_bytes:,}" if report.recovery_bytes else ""
    say(f"bytes: payload {report.payload_bytes:,}, predicted {report.predicted_bytes:,}")
    say(f"       repair {report.repair_bytes:,}{recovery}, on the wire {report.wire_bytes:,}")
    for peer in report.peers:
        if peer.problem and report.ok:
            say(f"{peer.name} was left out: {peer.problem}", "yellow")
        elif peer.present and peer.held_up_seconds >= _NOTABLE_WAIT_SECONDS:
            say(f"{peer.name} kept a sender waiting for {peer.held_up_seconds:.1f} s", "yellow")
    if report.outcome != "verified" and report.payload_bytes < 0.999 * report.predicted_bytes:
        say(
            "The planned delivery was cut short, so its load is no test of the prediction.",
            "yellow",
        )
    if not report.counts_complete:
        say("A peer that left is counted only up to its last heartbeat.", "yellow")
