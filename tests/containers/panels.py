"""The provisioned dashboards, and the files that provision them."""

import json

import yaml
from harness import ROOT


def load_yaml(name):
    return yaml.safe_load((ROOT / name).read_text())


DASHBOARDS = {path.name: json.loads(path.read_text()) for path in ROOT.glob("dashboards/*.json")}
ALL_PANELS = [panel for each in DASHBOARDS.values() for panel in each["panels"]]
PANELS = {panel["title"]: panel for panel in ALL_PANELS if panel["type"] != "text"}
(DATASOURCE,) = load_yaml("docker/grafana/datasources/prometheus.yml")["datasources"]
(PROVIDER,) = load_yaml("docker/grafana/dashboards/testbed.yml")["providers"]


def expression(target):
    """As Grafana sends it at the closest zoom, where a rate spans four scrape intervals."""
    scrape_seconds = int(DATASOURCE["jsonData"]["timeInterval"].removesuffix("s"))
    return target["expr"].replace("$__rate_interval", f"{4 * scrape_seconds}s")


def shown(stack, title):
    """A panel's present values, by legend."""
    values = {}
    for target in PANELS[title]["targets"]:
        for series in stack.api("query", query=expression(target))["result"]:
            legend = target["legendFormat"]
            for label, text in series["metric"].items():
                legend = legend.replace(f"{{{{{label}}}}}", text)
            assert legend not in values
            values[legend] = float(series["value"][1])
    return values
