"""What can be known of the dashboards and alerts without a running network."""

import json
import sys
from itertools import combinations, product
from pathlib import PurePosixPath

from containers.panels import ALL_PANELS, DASHBOARDS, DATASOURCE, PANELS, PROVIDER, load_yaml
from harness import ROOT
from harness.standins import run


def test_the_dashboards_are_the_output_of_their_script(tmp_path):
    run(sys.executable, ROOT / "dashboards/build.py", tmp_path)
    built = {path.name: json.loads(path.read_text()) for path in tmp_path.iterdir()}
    assert built == DASHBOARDS, "run `make dashboards`"


def test_every_panel_has_a_title_a_unit_and_a_description():
    assert len({panel["title"] for panel in ALL_PANELS}) == len(ALL_PANELS) > 0
    for title, panel in PANELS.items():
        assert title and panel["description"] and panel["fieldConfig"]["defaults"]["unit"]


def test_panels_fit_the_grid_without_overlap():
    def cells(x, y, w, h):
        assert x + w <= 24
        return set(product(range(x, x + w), range(y, y + h)))

    for dashboard in DASHBOARDS.values():
        for one, other in combinations(dashboard["panels"], 2):
            assert one["id"] != other["id"]
            assert not cells(**one["gridPos"]) & cells(**other["gridPos"])


def test_every_query_names_the_provisioned_data_source():
    provisioned = {"type": DATASOURCE["type"], "uid": DATASOURCE["uid"]}
    for panel in PANELS.values():
        assert all(each["datasource"] == provisioned for each in (panel, *panel["targets"]))
        assert len({target["refId"] for target in panel["targets"]}) == len(panel["targets"]) > 0
    assert "__inputs" not in json.dumps(DASHBOARDS) and "${" not in json.dumps(DASHBOARDS)


def test_each_dashboard_links_to_the_others():
    for one in DASHBOARDS.values():
        others = {f"/d/{other['uid']}" for other in DASHBOARDS.values() if other is not one}
        assert {link["url"] for link in one["links"]} == others


def test_the_overview_opens_with_the_command_that_runs_a_round():
    first = DASHBOARDS["overview.json"]["panels"][0]
    assert "docker compose exec controller testbed round" in first["options"]["content"]


def test_a_host_limited_round_is_marked_with_what_to_change():
    (mapping,) = PANELS["Time was set by"]["fieldConfig"]["defaults"]["mappings"]
    assert mapping["options"]["1"]["color"] == "red"
    assert "lower the rate" in mapping["options"]["1"]["text"]


def test_grafana_knows_the_scrape_interval():
    scrapes = load_yaml("docker/prometheus/prometheus.yml")
    assert DATASOURCE["jsonData"]["timeInterval"] == scrapes["global"]["scrape_interval"]
    assert not any("scrape_interval" in job for job in scrapes["scrape_configs"])


def test_the_home_page_is_the_provisioned_overview():
    settings = load_yaml("compose.yaml")["services"]["grafana"]["environment"]
    home = PurePosixPath(settings["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"])
    assert str(home.parent) == PROVIDER["options"]["path"]
    assert DASHBOARDS[home.name]["uid"] == "testbed-overview"


def test_promtool_accepts_the_configuration_and_rules(promtool):
    assert "4 rules found" in promtool("check", "config", "/etc/prometheus/prometheus.yml")


def test_alerts_fire_when_they_should_and_only_then(promtool):
    assert "SUCCESS" in promtool("test", "rules", "/tests/alerts.test.yml")
