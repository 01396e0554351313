"""What peers count at their sockets."""

from collections.abc import Callable, Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from testbed._control.messages import DISCARD_REASONS, TRAFFIC_KINDS, Tally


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
        cache = GaugeMetricFamily(
            "testbed_cache_bytes", "File content in a peer's cache.", labels=["peer"]
        )
        for peer, tally in self._tallies().items():
            for kind in TRAFFIC_KINDS:
                traffic.add_metric([peer, kind], tally.traffic_bytes.get(kind, 0))
            for reason in DISCARD_REASONS:
                discarded.add_metric([peer, reason], tally.discarded.get(reason, 0))
            expected.add_metric([peer], tally.expected_datagrams)
            arrived.add_metric([peer], tally.arrived_datagrams)
            cache.add_metric([peer], tally.cache_bytes)
        yield from (traffic, discarded, expected, arrived, cache)
