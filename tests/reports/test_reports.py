"""Pages and figures from saved results."""

import json
import os
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest
from harness import cli
from matplotlib.figure import Figure

import testbed
from testbed._reports import write_report
from testbed._reports.figures.diagram import plot_plan
from testbed._reports.page import Exhibit
from testbed._reports.sweeps import sweep_section

ODD_NAME = '$\\frac$ <b>&"'


@pytest.fixture
def stored(tmp_path):
    """A sweep in format 1. Every later release must open it: add fixtures, never rewrite this."""
    return Path(shutil.copytree(Path(__file__).parents[1] / "stored/v1/sweep", tmp_path / "sweep"))


def edit_rows(folder, change):
    path = folder / "points.jsonl"
    rows = [json.loads(line) for line in path.read_text().splitlines()]
    change(rows)
    path.write_text("".join(f"{json.dumps(row)}\n" for row in rows))


def texts(svg):
    return [node.text for node in ElementTree.parse(svg).iter("{http://www.w3.org/2000/svg}text")]


def test_a_stored_sweep_opens_as_one_self_contained_page(stored):
    cli("report", stored)
    page = (stored / "report.html").read_text()
    assert "3 points and 2 schemes: 8 rounds verified, 2 infeasible." in page
    assert "short of 1" in page
    links = re.findall(r'(?:src|href)="(.{5})', page)
    assert set(links) == {"data:"}
    assert len(links) == len(list(stored.glob("figures/*.pdf"))) == 4
    assert {"coded", "uncoded", "D2D lower bound"} <= set(texts(stored / "figures/load.svg"))
    assert b"/Type3" not in (stored / "figures/load.pdf").read_bytes()


def test_points_come_from_measurements_and_lines_from_plans(stored):
    def change(rows):
        chosen = [row for row in rows if (row["point"], row["scheme"]) == (3, "coded")]
        for row, load in zip(chosen, (5.0, 7.0), strict=True):
            row["measured"]["measured_load"] = load

    edit_rows(stored, change)
    load = next(part for part in sweep_section(stored).parts if isinstance(part, Exhibit))
    load.drawing(figure := Figure(layout="constrained"))
    drawn = [(line.get_marker(), line.get_xydata().tolist()) for line in figure.axes[0].lines]
    assert drawn[0][1][1:] == [[1.5, pytest.approx(1.25)], [2.1, pytest.approx(0.45)]]
    assert ("_", [[2.1, 5.0], [2.1, 7.0]]) in drawn
    assert next(places for marker, places in drawn if marker == "o")[-1] == [2.1, 6.0]


def test_an_unfinished_sweep_says_so(stored):
    edit_rows(stored, lambda rows: rows.pop())
    assert "unfinished" in sweep_section(stored).parts[0]
    (stored / "points.jsonl").unlink()
    assert "unfinished" in write_report(stored, print).read_text()


def test_new_fields_are_passed_over_and_a_new_version_is_refused(stored):
    edit_rows(stored, lambda rows: rows[-1].update(colour="red"))
    assert "8 rounds verified" in sweep_section(stored).parts[0]
    edit_rows(stored, lambda rows: rows[-1].update(version=99))
    with pytest.raises(testbed.InputError, match="later release"):
        write_report(stored, print)


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("notes.txt", "holds none of"),
        ("rounds.jsonl", "no whole round"),
        ("sweep.json", "damaged"),
        ("paper.json", "damaged"),
        ("shuffle.json", "damaged"),
    ],
)
def test_a_folder_without_results_is_refused(tmp_path, name, said):
    (tmp_path / name).write_text('{"version": 1}')
    with pytest.raises(testbed.InputError, match=said):
        write_report(tmp_path, print)
    assert os.listdir(tmp_path) == [name]


def test_a_run_and_a_shuffle_are_reported_with_names_as_text(tmp_path):
    library, out = tmp_path / "library", tmp_path / "out"
    library.mkdir()
    for name in (ODD_NAME, os.fsdecode(b"caf\xe9")):
        (library / name).write_text("some words\nand more\n" * 100)
    testbed.run(testbed.load_topology(caches=[0.6, 0.7], library=library), rounds=2, out=out)
    cli("shuffle", library / ODD_NAME, "--caches", "0.6,0.7", "--out", out)
    page = write_report(out, print).read_text()
    assert "$\\frac$ &lt;b&gt;&amp;&quot;" in page
    assert "caf\\xe9" in page
    assert f"{json.loads((out / 'shuffle.json').read_text())['wire_bytes']:,}" in page
    assert {"D2D bound", "equal", "server"} <= set(texts(out / "figures/run-schemes.svg"))
    assert {"map", "shuffle", "reduce"} <= set(texts(out / "figures/shuffle-time.svg"))


def test_a_plan_is_drawn_beside_its_json(tmp_path):
    done = cli("plan", "example1", "--plot", tmp_path / "plan.PNG", "--json")
    assert json.loads(done.stdout)["load"] == 0.45
    assert (tmp_path / "plan.PNG").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("caches", "shown"),
    [
        ([0.6, 0.7, 0.8], "for 1, from {2,3}"),
        ([0.25] * 6, "sent in a round (files)"),
        ([1 / 7] * 14, "Receivers of one signal:"),
        ([1, 1], "Every peer holds everything, so nothing is sent."),
    ],
)
def test_plans_of_any_size_are_drawn_with_names_as_text(tmp_path, caches, shown):
    names = [ODD_NAME, *(f"peer{number}" for number in range(2, len(caches) + 1))]
    plot_plan(testbed.plan(caches), names, tmp_path / "plan.svg")
    assert {shown, f"{ODD_NAME} (1)"} <= set(texts(tmp_path / "plan.svg"))


@pytest.mark.parametrize(("name", "said"), [("a.jpg", "End its name"), ("no/a.svg", "no folder")])
def test_a_plot_that_cannot_be_written_is_refused(tmp_path, name, said):
    with pytest.raises(testbed.InputError, match=said):
        plot_plan(testbed.plan([1]), ["peer1"], tmp_path / name)
