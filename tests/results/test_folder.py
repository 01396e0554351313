"""The guard of folders, and telling the files of release 0.1.0 from a user's."""

import json
import os
import shutil

import pytest
from harness import ROOT

from testbed import InputError
from testbed._results import folder as guard
from testbed._results.folder import RECORD_FILE, OutputFolder
from testbed._results.outputs import discard_report, results_folder

STORED = ROOT / "tests/stored/v1"


def files_in(path):
    return {each.relative_to(path).as_posix() for each in path.rglob("*") if each.is_file()}


def test_our_files_are_replaced_until_they_are_edited(tmp_path):
    for content in (b"one", b"two"):
        OutputFolder(tmp_path).write({"a": content, "sub/b": content})
    (tmp_path / "sub/b").write_text("edited")
    with pytest.raises(InputError, match=r"edited since: sub/b\. .*--force"):
        OutputFolder(tmp_path).write({"a": b"three", "sub/b": b"three"})
    assert (tmp_path / "a").read_text() == "two"
    OutputFolder(tmp_path, force=True).write({"sub/b": b"three"})
    assert OutputFolder(tmp_path).owns("sub/b")


def test_only_our_files_are_removed_even_by_force(tmp_path):
    OutputFolder(tmp_path).write({"sub/a": b"ours", "b": b"ours"})
    (tmp_path / "b").write_text("edited")
    (tmp_path / "c").write_text("theirs")
    OutputFolder(tmp_path, force=True).remove(["sub/a", "b", "c", "missing"])
    assert sorted(os.listdir(tmp_path)) == [RECORD_FILE, "b", "c"]


def test_a_link_is_the_users_and_is_never_written_through(tmp_path):
    (out := tmp_path / "out").mkdir()
    (tmp_path / "target").write_text("theirs")
    (out / "a").symlink_to("../target")
    (out / "dangling").symlink_to("../nothing")
    with pytest.raises(InputError, match="a, dangling"):
        OutputFolder(out).require(["a", "dangling"])
    OutputFolder(out, force=True).write({"a": b"ours"})
    assert (tmp_path / "target").read_text() == "theirs"


def test_a_linked_subfolder_can_be_written_again(tmp_path):
    for name in ("out", "thesis"):
        (tmp_path / name).mkdir()
    (tmp_path / "out/figures").symlink_to("../thesis")
    for content in (b"one", b"two"):
        OutputFolder(tmp_path / "out").write({"figures/a": content})
    assert (tmp_path / "thesis/a").read_text() == "two"


@pytest.mark.parametrize("name", ["folder", "file/a"])
def test_not_even_force_turns_a_folder_into_a_file_or_back(tmp_path, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").write_text("theirs")
    with pytest.raises(InputError, match="is in the way"):
        OutputFolder(tmp_path, force=True).require([name])


def test_a_record_cannot_claim_what_lies_outside(tmp_path):
    (out := tmp_path / "out").mkdir()
    OutputFolder(tmp_path).write({"a": b"one"})
    digest = json.loads((tmp_path / RECORD_FILE).read_text())["files"]["a"]
    names = "../a", str(tmp_path / "a")
    (out / RECORD_FILE).write_text(
        json.dumps({"version": 1, "files": dict.fromkeys(names, digest)})
    )
    OutputFolder(out).remove(names)
    assert (tmp_path / "a").exists()


def test_a_crash_in_mid_write_leaves_every_file_ours(tmp_path, monkeypatch):
    OutputFolder(tmp_path).write({"a": b"one"})
    for content in (b"two", b"three"):
        with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
            patch.setattr(guard, "replacing", lambda *_, **__: 1 / 0)
            OutputFolder(tmp_path).write({"a": content})
        assert OutputFolder(tmp_path).owns("a")


def test_a_long_file_gets_its_name_only_if_it_is_finished(tmp_path):
    with OutputFolder(tmp_path).writing("a") as file:
        file.write(b"one")
    with pytest.raises(KeyboardInterrupt), OutputFolder(tmp_path).writing("a") as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert (tmp_path / "a").read_text() == "one"
    assert OutputFolder(tmp_path).owns("a")


def test_two_writers_keep_each_others_files(tmp_path):
    one, other = OutputFolder(tmp_path), OutputFolder(tmp_path)
    one.write({"a": b"one"})
    other.write({"b": b"two"})
    assert OutputFolder(tmp_path).names == ["a", "b"]


@pytest.mark.parametrize("stored", ["reported/sweep", "reported/shuffle", "paper"])
def test_each_released_file_is_ours_until_it_is_changed(tmp_path, stored):
    shutil.copytree(STORED / stored, tmp_path, dirs_exist_ok=True)
    names = files_in(tmp_path) - {"points.jsonl"}
    assert set(results_folder(tmp_path).names) == names
    for name in names:
        content = (tmp_path / name).read_bytes()
        # A figure that the user makes with matplotlib has a date.
        (tmp_path / name).write_bytes(content + b"/CreationDate, or a note\n")
        assert not results_folder(tmp_path).owns(name), name
        (tmp_path / name).write_bytes(content)


def test_a_released_report_is_discarded_but_not_the_users_figure(tmp_path):
    shutil.copytree(STORED / "reported/shuffle", tmp_path, dirs_exist_ok=True)
    shutil.copy(tmp_path / "figures/shuffle-time.pdf", tmp_path / "figures/kept.pdf")
    discard_report(results_folder(tmp_path))
    assert files_in(tmp_path) == {RECORD_FILE, "figures/kept.pdf", "result.txt", "shuffle.json"}
