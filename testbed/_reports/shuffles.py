"""The report of a MapReduce job."""

from pathlib import Path

from testbed._experiments.shuffle import SHUFFLE_FILE, SHUFFLE_VERSION, ShuffleReport, ShuffleRun
from testbed._reports import rounds as common
from testbed._reports.figures.canvas import BLUE, GREEN, ORANGE, SKY
from testbed._reports.figures.charts import BarChart, Bars, Layer
from testbed._reports.page import Exhibit, Section, Table
from testbed._results.stored import Format
from testbed._text import decimal
from testbed._topology.units import format_size


def shuffle_section(folder: Path) -> Section:
    report = Format(ShuffleReport, SHUFFLE_VERSION, "result").read(folder / SHUFFLE_FILE)
    runs: list[ShuffleRun] = [report, report.uncoded] if report.uncoded else [report]
    names = [run.scheme for run in runs]
    payload = Bars(
        "",
        names,
        [Layer("predicted", SKY, [run.predicted_bytes / 1e6 for run in runs])],
        [(place, [run.payload_bytes / 1e6]) for place, run in enumerate(runs)],
    )
    phases = [
        Layer("map", ORANGE, [run.map_seconds for run in runs]),
        Layer("shuffle", BLUE, [run.seconds for run in runs]),
        Layer("reduce", GREEN, [run.reduce_seconds for run in runs]),
    ]
    overhead = common.overhead_bars("", names, [[run.round] for run in runs])
    counts = [
        [
            *(run.scheme, f"{run.intermediate_bytes:,}", f"{run.predicted_bytes:,}"),
            *(*common.byte_cells([run.round]), decimal(run.seconds, 3)),
        ]
        for run in runs
    ]
    caches = ", ".join(decimal(peer.cache_share) for peer in report.round.peers)
    return Section(
        f"Shuffle: {report.job} of {format_size(report.input_bytes)}",
        [
            f"Caches {caches}; {common.settings(report.round.network)}; "
            f"release {report.round.release}.",
            Table(
                "Bytes",
                ["scheme", ">intermediate", ">predicted", *common.BYTE_HEADINGS, ">seconds"],
                counts,
                "Padding is part of the payload. The seconds are those of the shuffle alone.",
            ),
            Exhibit(
                "shuffle-payload",
                "Payload against the prediction",
                BarChart("", "payload of the shuffle (MB)", [payload]),
                "The prediction is for partitions of equal size.",
            ),
            Exhibit(
                "shuffle-time",
                "Time",
                BarChart("", "measured time (s)", [Bars("", names, phases)]),
                "One job for each scheme, without the placement of its input.",
            ),
            Exhibit(
                "shuffle-overhead",
                "Where the overhead went",
                BarChart("", common.OVERHEAD_LABEL, [overhead]),
                common.OVERHEAD_CAPTION,
            ),
        ],
    )
