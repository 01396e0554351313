"""A stack on three Docker engines, on each kind of network, with a whole node lost and back.

It needs root and a Docker engine, and takes some minutes. Name `overlay` or `macvlan` to run one.
"""

import json
import sys
import tempfile
import time
from pathlib import Path

from common import harness, row
from harness.standins import base_images, daemon_image
from harness.swarm import PAYLOAD, Deployed, Swarm

NETWORKS = {"overlay": (), "macvlan": ("--macvlan", "eth0", "--publish")}
# Each node has two peers, so the plan must outlive the loss of two.
TOPOLOGY = "--caches", "0.6,0.6,0.6,0.7,0.7,0.7", "--survive", 2, "--deadline", "5s"
ROUND_SECONDS = 6


def check(label: str, figure: object, target: object) -> None:
    row(label, str(figure), str(target), figure == target)


def whole_rounds(stack: Deployed, network: str) -> dict:
    reports = stack.testbed("round", "--rounds=3") + stack.testbed("round", "--loss=5%")
    outcomes = [report["outcome"] for report in reports]
    check(f"{network}: rounds verified", outcomes.count("verified"), 4)
    transport = "unicast" if network == "overlay" else "multicast"
    check("  transport", reports[0]["transport"], transport)
    check(
        "  copies are sent in place of multicasts",
        reports[0]["fanout_bytes"] > 0,
        network == "overlay",
    )
    payload_bytes = sum(report["payload_bytes"] for report in reports)
    check("  payload by Prometheus, as by the CLI", int(stack.scraped(PAYLOAD)), payload_bytes)
    return reports[0]


def check_ports(swarm: Swarm, published: bool) -> None:
    worker, address = swarm.nodes[1], swarm.manager.address
    answering = sum(worker.reaches(address, port) for port in (3000, 9090, 7470))
    label = "with --publish" if published else "by default"
    check(f"  ports open to another node, {label}", answering, 3 if published else 0)


def lose_a_node(swarm: Swarm, stack: Deployed, whole: dict) -> None:
    node, names = swarm.nodes[-1], [peer["name"] for peer in whole["peers"]]
    lost = [name for name in names if node.task(name)]
    rate = f"--rate={whole['wire_bytes'] * 8 // ROUND_SECONDS}bit/s"
    with stack.start("controller", "testbed", "round", rate, "--json") as client:
        assert any(": sent " in line for line in client.stderr)
        node.kill()
        report = json.loads(client.communicate(timeout=120)[0])
    finished = [name for name in harness.verified(report) if name not in lost]
    check("  a node killed in mid-round: peers lost", len(report["absent"]), len(lost))
    check("  other peers that verified", len(finished), len(names) - len(lost))
    row("  bytes sent in their place", f"{report['recovery_bytes']:,}")
    row(f"  that round, of {ROUND_SECONDS} s on the channel", f"{report['seconds']:.1f} s")
    began_at = time.monotonic()
    node.boot()
    stack.wait_ready()
    row("  from its boot until its peers are ready", f"{time.monotonic() - began_at:.0f} s")
    check("  the next round", stack.testbed("round")[0]["outcome"], "verified")
    pushed = f'sum(testbed_traffic_bytes_total{{kind="placement",peer=~"{"|".join(lost)}"}})'
    check("  bytes pushed to them again", int(stack.scraped(pushed)), 0)


def main(networks: list[str]) -> None:
    with (
        base_images() as images,
        daemon_image(images) as image,
        Swarm(3, image, images) as swarm,
        tempfile.TemporaryDirectory() as scratch,
    ):
        nodes = ",".join(node.name for node in swarm.nodes)
        for network in networks:
            folder = Path(scratch, network)
            options = "--nodes", nodes, "--out", folder, *NETWORKS[network]
            with Deployed(swarm, folder, harness.cli("stack", *TOPOLOGY, *options).stdout) as stack:
                whole = whole_rounds(stack, network)
                check_ports(swarm, "--publish" in options)
                lose_a_node(swarm, stack, whole)


if __name__ == "__main__":
    main(sys.argv[1:] or list(NETWORKS))
