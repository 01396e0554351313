"""How faithful the shared channel's clock is, and what headers cost: channel.py [SECTION...].

The sections are clock, overhead and distance. The last needs root, iproute2, and Debian's
vde-switch and vde-wirefilter.
"""

import sys
import tempfile
from statistics import median

from common import harness, isolate, namespaces, row


def run(*arguments: object) -> list[dict]:
    reports = harness.cli_json("run", *arguments, timeout=600)
    assert all(report["outcome"] == "verified" for report in reports)
    return reports


def shared_rate(*network: object) -> None:
    name, seconds, loads = " ".join(map(str, network)), {}, {}
    print(name)
    for scheme in ("coded", "uncoded"):
        reports = run(*network, "--rate", "100Mbit/s", "--scheme", scheme, "--rounds", 3)
        ratios = [report["seconds"] / (report["wire_bytes"] * 8 / 1e8) for report in reports]
        worst = max(ratios, key=lambda ratio: abs(ratio - 1))
        seconds[scheme] = median(report["seconds"] for report in reports)
        loads[scheme] = reports[0]["predicted_load"]
        label = f"  {scheme}: {seconds[scheme]:.2f} s over wire bytes / rate, worst of 3"
        row(label, f"{worst:.3f}", "1 +- 0.05", abs(worst - 1) <= 0.05)
    speed_up = seconds["uncoded"] / seconds["coded"]
    share = speed_up / (loads["uncoded"] / loads["coded"])
    row(
        f"  speed-up of {speed_up:.3f} over the ratio of loads",
        f"{share:.1%}",
        ">= 95%",
        share >= 0.95,
    )


def clock() -> None:
    shared_rate("example2", "--file-size", "32MiB")
    shared_rate("mixed8", "--file-size", "16MiB")


def distance() -> None:
    print("Example 2 at 50 Mbit/s, with a real delay on every peer's link: median of 3")
    names = harness.peer_names(4)
    settings = {"library": 'file_size = "8 MiB"', "network": 'rate = "50 Mbit/s"'}
    topology = harness.peers_toml([0.2, 0.7, 0.7, 0.7], **settings)
    for milliseconds in (1, 10):
        with tempfile.TemporaryDirectory() as folder, namespaces.Bridge(names) as bridge:
            for name in names:
                bridge.delay(name, milliseconds, folder)
            where = bridge.addresses[namespaces.HUB], bridge.prefixes
            with harness.Daemons(folder, topology, *where) as daemons:
                daemons.start(names)
                reports = [daemons.json("round") for _ in range(3)]
        ratios = [report["seconds"] / report["airtime_seconds"] for report in reports]
        marked = [report["host_limited"] for report in reports]
        label, ratio = f"  {milliseconds} ms: seconds over airtime", median(ratios)
        row(label, f"{ratio:.3f}", *(("<= 1.05", ratio <= 1.05) if milliseconds == 1 else ()))
        told = all(mark or each <= 1.05 for mark, each in zip(marked, ratios, strict=True))
        row("    marked as host-limited", f"{sum(marked)} of 3", "if over 5% ", told)


def overhead() -> None:
    print("Clean link, 8 MiB files, worst of the shipped topologies and of 8 equal caches")
    names = "example1", "example2", "equal", "mild-skew", "small-caches", "large-caches", "mixed8"
    equal = [f"--caches={','.join([f'{eighths}/8'] * 8)}" for eighths in (2, 4, 7)]
    reports = [run(network)[0] for network in (*names, "three-peers", *equal)]
    drift = max(abs(report["payload_bytes"] / report["predicted_bytes"] - 1) for report in reports)
    wire = max(report["wire_bytes"] / report["payload_bytes"] for report in reports)
    row("  payload against predicted", f"{drift:.4%}", "<= 0.1%", drift <= 0.001)
    row("  wire bytes over payload", f"{wire:.4f}", "<= 1.05", wire <= 1.05)


SECTIONS = {section.__name__: section for section in (clock, overhead, distance)}

if __name__ == "__main__":
    isolate()
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
