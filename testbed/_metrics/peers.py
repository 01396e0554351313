"""What peers count at their sockets."""

from collections.abc import Callable, Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from testbed._control.messages import DISCARD_REASONS, WIRE_KINDS, Tally


class PeerCollector(Collector):
    """Reads the very counters that round reports are made from, so that the two agree."""

    def __init__(self, tallies: Callable[[], Mapping[str, Tally]]) -> None:
        self._tallies = tallies

    def collect(self) -> Iterator[Metric]:
        traffic = CounterMetricFamily(
            "testbed_traffic_bytes",
            "Bytes that a peer sent in delivery, or for kind=placement received into its cache.",
            labels=["peer", "kind"],
        )
        discarded = CounterMetricFamily(
            "testbed_discarded_datagrams",
            "Datagrams that a peer received and dropped.",
            labels=["peer", "reason"],
        )
        expected = CounterMetricFamily(
            "testbed_expected_datagrams",
            "Datagrams sent to a peer, as their serial numbers show.",
            labels=["peer"],
        )
        arrived = CounterMetricFamily(
            "testbed_arrived_datagrams", "Expected datagrams that came intact.", labels=["peer"]
        )
        # These two are no kinds of `traffic`, whose kinds of sent bytes add up to `wire_bytes`.
        fanout = CounterMetricFamily(
            "testbed_fanout_bytes",
            "The further copies that a peer sent in place of multicasts, with their headers.",
            labels=["peer"],
        )
        relayed = CounterMetricFamily(
            "testbed_relayed_feedback_bytes",
            "Reports that a peer sent by way of the base station, with their headers.",
            labels=["peer"],
        )
        airtime = CounterMetricFamily(
            "testbed_airtime_seconds",
            "What a peer's datagrams took of the emulated channel.",
            labels=["peer"],
        )
        cache = GaugeMetricFamily(
            "testbed_cache_bytes", "File content in a peer's cache.", labels=["peer"]
        )
        for peer, tally in self._tallies().items():
            for kind in (*WIRE_KINDS, "placement"):
                traffic.add_metric([peer, kind], tally.traffic_bytes.get(kind, 0))
            for reason in DISCARD_REASONS:
                discarded.add_metric([peer, reason], tally.discarded.get(reason, 0))
            expected.add_metric([peer], tally.expected_datagrams)
            arrived.add_metric([peer], tally.arrived_datagrams)
            fanout.add_metric([peer], tally.traffic_bytes.get("fanout", 0))
            relayed.add_metric([peer], tally.traffic_bytes.get("relayed", 0))
            airtime.add_metric([peer], tally.airtime_seconds)
            cache.add_metric([peer], tally.cache_bytes)
        yield from (traffic, discarded, expected, arrived, fanout, relayed, airtime, cache)
