"""The emulated radio against the 802.11 arithmetic, and the schemes on it: radio.py [SECTION...].

The sections are goodput and schemes.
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


def schemes() -> None:
    print("Seconds over predicted airtime")
    cases = [(name, scheme, "0") for name in ("wifi-room", "wifi-basic-rate") for scheme in SCHEMES]
    cases += [("wifi-room", scheme, "10%") for scheme in ("coded", "fastest", "fastest-unicast")]
    for name, scheme, loss in cases:
        report = run(name, "--scheme", scheme, "--loss", loss)
        ratio = report["seconds"] / report["predicted_airtime_seconds"]
        label = f"  {name}, {scheme}, loss {loss}: {report['seconds']:.2f} s"
        row(label, f"{ratio:.3f}", "1 +- 0.05", abs(ratio - 1) <= 0.05)


SECTIONS = {section.__name__: section for section in (goodput, schemes)}

if __name__ == "__main__":
    isolate()
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
