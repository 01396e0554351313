"""What a sweep's options mean, and which are refused."""

import math

import pytest

from testbed import InputError, load_topology
from testbed._experiments.sweep import define_sweep, run_sweep
from testbed._experiments.sweep.definition import list_points, parse_axes
from testbed._results.sweeps import SWEEP, read_rows


def points(*vary, source="example2", **options):
    base = load_topology(source, **options)
    return list_points(define_sweep(base, vary), base)


def sweep(folder, *vary, schemes="coded", rounds=None, demand=None, source="example2", **options):
    base = load_topology(source, **options)
    asked = define_sweep(
        base, vary, schemes=schemes, rounds=rounds, demand=demand, theory_only=rounds is None
    )
    return run_sweep(asked, base, folder)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("total-cache=1:1.3:0.1", (1, 1.1, 1.2, 1.3)),
        ("total-cache=1:2:0.6", (1, 1.6)),
        ("alpha=1, 1/2,0.5", (0.5, 1)),
        ("peers=2:6:2,3", (2, 3, 4, 6)),
        ("file_size=1MiB,1kB", (1000, 2**20)),
        ("loss=0:30%:10%", (0, 0.1, 0.2, 0.3)),
        ("rate=10Mbit/s:20Mbit/s:10Mbit/s", (1e7, 2e7)),
    ],
)
def test_values_are_lists_and_ranges_with_units(text, values):
    assert parse_axes([text])[0].values == values


@pytest.mark.parametrize(
    ("vary", "said"),
    [
        ([], "nothing is varied"),
        (["alfa=1"], "Did you mean 'alpha'"),
        (["loss"], "no values"),
        (["loss=1"], "could mean"),
        (["alpha=1.5"], "Use 0 to 1"),
        (["alpha=0:1"], "START:STOP:STEP"),
        (["alpha=0:1:0"], "does not rise"),
        (["alpha=0:1:1e-9"], "limit of 200"),
        (["alpha=0:1:1e-300"], "limit of 200"),
        (["peers=65"], "Use 1 to 64"),
        (["file-size=0"], "past the limit"),
        (["rate=unlimited"], "no place on an axis"),
        (["alpha=0.5", "alpha=1"], "varied twice"),
        (["alpha=0.5,1", "peers=2,3", "loss=0,5%"], "at most two"),
        (["alpha=0.5,1", "peers=2:11:1"], "limit is 9"),
        (["file-size=64GiB", "peers=64"], "past the limit of 1 TiB"),
    ],
)
def test_bad_values_are_refused_before_anything_is_written(tmp_path, vary, said):
    with pytest.raises(InputError, match=said):
        sweep(tmp_path / "out", *vary)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"schemes": "coded,uncodde"}, "did you mean 'uncoded'"),
        ({"rounds": 10_001}, "limit is 20,000"),
        ({"rounds": 1, "demand": "1,2,3,4"}, "4 entries for 3 peers"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, options, said):
    with pytest.raises(InputError, match=said):
        sweep(tmp_path / "out", "peers=3,4", **options)
    assert not (tmp_path / "out").exists()


def test_a_real_library_keeps_its_sizes_and_its_content(tmp_path):
    (tmp_path / "a").write_text("text")
    with pytest.raises(InputError, match="file-size cannot be varied"):
        points("file-size=1,2", library=tmp_path)
    with pytest.raises(InputError, match="inside the library"):
        sweep(tmp_path / "out", "alpha=1", library=tmp_path)


def test_total_cache_keeps_proportions_and_alpha_keeps_the_total():
    assert points("total-cache=1.15")[0].topology.caches == pytest.approx([0.1, 0.35, 0.35, 0.35])
    caches = points("alpha=0.8")[0].topology.caches
    assert math.fsum(caches) == pytest.approx(2.3)
    assert caches[:-1] == pytest.approx([0.8 * share for share in caches[1:]])


def test_more_peers_repeat_the_base_and_get_a_file_each():
    two, six = (point.topology for point in points("peers=2,6"))
    assert (two.caches, two.library.files) == ((0.2, 0.7), 4)
    assert (six.caches, six.library.files) == ((0.2, 0.7, 0.7, 0.7, 0.2, 0.7), 6)


def test_a_quantity_with_one_value_is_not_an_axis():
    found = points("peers=3", "total-cache=1,2", "alpha=0.9,1")
    assert [(p.values["total-cache"], p.values["alpha"]) for p in found] == [
        *((1, 0.9), (2, 0.9), (1, 1), (2, 1))
    ]
    assert {len(point.topology.peers) for point in found} == {3}


def test_infeasible_points_are_marked_with_their_reasons(tmp_path):
    rows = sweep(tmp_path, "total-cache=0.5,2.3,3.9", schemes="coded,equal,exclusive,server")
    found = {(row.total_cache, row.scheme): row for row in rows}
    assert len(found) == 12
    loads = [found[2.3, scheme].plan_load for scheme in ("coded", "exclusive", "server")]
    assert loads == pytest.approx([1.05, 1.8, 0.9])
    assert found[0.5, "server"].status == "planned"
    for key, why in [
        ((0.5, "coded"), "short of 1"),
        ((2.3, "equal"), "cuts every cache"),
        ((3.9, "coded"), "more than the whole library"),
    ]:
        assert (found[key].status, found[key].plan_load) == ("infeasible", None)
        assert why in found[key].reason
    assert all(row.measured is None for row in rows)


@pytest.mark.parametrize(
    ("vary", "options", "said"),
    [
        ("alpha=0.9", {}, "--vary"),
        ("alpha=1", {"schemes": "uncoded"}, "--scheme"),
        ("alpha=1", {"rounds": 1}, "--rounds"),
        ("alpha=1", {"seed": 2}, "seed"),
    ],
)
def test_a_folder_with_another_sweep_is_refused_and_left_alone(tmp_path, vary, options, said):
    sweep(tmp_path, "alpha=1")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(InputError, match=f"different sweep.*{said}"):
        sweep(tmp_path, vary, **options)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


def test_half_a_line_is_dropped_and_its_point_done_again(tmp_path):
    rows, path = sweep(tmp_path, "alpha=0.8,0.9,1"), tmp_path / "points.jsonl"
    whole = path.read_bytes()
    path.write_bytes(whole[:-40])
    assert read_rows(tmp_path, SWEEP.read(tmp_path / "sweep.json")) == rows[:2]
    assert sweep(tmp_path, "alpha=0.8:1:0.1") == rows
    assert path.read_bytes() == whole
