"""The emulated radio against the 802.11 arithmetic, and the schemes on it: radio.py [SECTION...].

The sections are goodput and schemes. The name of a CSV file in their place runs the schemes on its
measured links, with caches of 0.4.
"""

import sys

from common import harness, isolate, row

# Mbit/s of 1500-byte IP packets, by the radio's rate: unicast, and multicast.
GOODPUT = {6: (5.37, 5.52), 24: (17.61, 18.82), 54: (30.50, 34.33)}
SCHEMES = "coded", "uncoded", "fastest", "fastest-unicast"


def run(*arguments: object) -> dict:
    (report,) = harness.cli_json("run", *arguments, timeout=600)
    assert report["outcome"] == "verified"
    return report


def goodput() -> None:
    print("One sender: Mbit/s of IP packets, by the clock")
    for rate, expected in GOODPUT.items():
        radio = "--radio", "802.11a", "--rate", f"{rate}Mbit/s"
        for receivers, wanted in enumerate(expected, start=1):
            peers = "--caches", "1" + ",0" * receivers, "--demand=-" + ",1" * receivers
            report = run(*peers, *radio, "--file-size", f"{wanted * 2 / 8:.2f}MB")
            measured = (report["wire_bytes"] - report["feedback_bytes"]) * 8e-6 / report["seconds"]
            label = f"  {'unicast' if receivers == 1 else 'multicast'} at {rate} Mbit/s"
            row(label, f"{measured:.2f}", f"{wanted} +- 2% ", abs(measured / wanted - 1) <= 0.02)


def against_prediction(label: str, *arguments: object) -> None:
    report = run(*arguments)
    ratio = report["seconds"] / report["predicted_airtime_seconds"]
    label = f"  {label}: {report['seconds']:.2f} s, load {report['measured_load']:.2f}"
    row(label, f"{ratio:.3f}", "1 +- 0.05", abs(ratio - 1) <= 0.05)


def schemes() -> None:
    print("Seconds over predicted airtime")
    cases = [(name, scheme, "0") for name in ("wifi-room", "wifi-basic-rate") for scheme in SCHEMES]
    cases += [("wifi-room", scheme, loss) for loss in ("10%", "30%") for scheme in SCHEMES]
    for name, scheme, loss in cases:
        options = "--scheme", scheme, "--loss", loss
        against_prediction(f"{name}, {scheme}, loss {loss}", name, *options)
    eight = "--caches", ",".join(["0.5"] * 8), "--radio", "802.11a", "--loss", "10%"
    against_prediction("eight caches of 0.5, coded, loss 10%", *eight)


def measured_links(path: str) -> None:
    print(f"{path}, 802.11a, 4 MiB files: seconds over predicted airtime")
    network = "--caches", "0.4", "--links", path, "--radio", "802.11a", "--file-size", "4MiB"
    for scheme in (*SCHEMES, "multicast", "server"):
        against_prediction(scheme, *network, "--scheme", scheme)


SECTIONS = {section.__name__: section for section in (goodput, schemes)}

if __name__ == "__main__":
    isolate()
    for name in sys.argv[1:] or SECTIONS:
        if name.endswith(".csv"):
            measured_links(name)
        else:
            SECTIONS[name]()
