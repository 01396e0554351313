"""What is kept of rounds, and that it never takes the place of a user's own files."""

import json
import shutil

import pytest
from harness import ROOT, cli

from testbed._control import commands, messages
from testbed._deploy.recorder import Output, Recorder

EMPTY_DIGEST = "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262"
SMALL = "run", "--caches", "0.5,0.5", "--file-size", "1kB"


@pytest.mark.parametrize(
    ("peer", "file", "kept_as"),
    [
        ("a", "dir/x", "a/dir/x"),
        ("a", "=SUM(A1)", "a/=SUM(A1)"),
        ("a", "/", "a/%2F"),
        ("a", "/x", "a/%2Fx"),
        ("a", "..", "a/%2E."),
        ("a", "../../../x", "a/%2E.%2F..%2F..%2Fx"),
        ("a", "x\0", "a/x%00"),
        ("..", "x", "%2E./x"),
        ("", "x", "%/x"),
        ("a", "x" * 300, f"a/{'x' * 200}-0d4e2ca9e9cbced7"),
    ],
    ids=lambda text: ascii(text[:12]),
)
async def test_no_name_leads_out_of_the_output_folder(tmp_path, peer, file, kept_as):
    with Recorder(Output(tmp_path / "out"), print) as recorder:
        await recorder.take(commands.FileBegins(1, peer, file, 0, EMPTY_DIGEST))
    kept = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert kept == [tmp_path / "out/round-0001" / kept_as]


async def test_a_file_that_does_not_match_its_digest_never_gets_its_name(tmp_path):
    with Recorder(Output(tmp_path), print) as recorder:
        await recorder.take(commands.FileBegins(1, "a", "x", 1, EMPTY_DIGEST))
        await recorder.take(messages.Chunk(b"?"))
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ((*SMALL, "--out"), "rounds.jsonl"),
        ((*SMALL, "--out"), "round-0001/peer1/file1.bin"),
        (("round", "--controller", "1", "--out"), "rounds.jsonl"),
        (("controller", "example1", "--listen", "0", "--out"), "rounds.jsonl"),
        (("controller", "example1", "--listen", "0", "--out"), "placement.json"),
        (("peer", "--name", "a", "--controller", "1", "--cache-dir"), "manifest.json"),
    ],
)
def test_a_users_file_is_never_replaced(tmp_path, command, name):
    theirs, content = tmp_path / name, '{"round": 1, "version": 1, "accuracy": 0.9}\n'
    theirs.parent.mkdir(parents=True, exist_ok=True)
    theirs.write_text(content)
    error = cli(*command, tmp_path, status=2, timeout=60).stderr
    assert name.split("/")[0] in error and "--force" in error
    assert theirs.read_text() == content


def test_force_replaces_it(tmp_path):
    (tmp_path / "rounds.jsonl").write_text("mine\n")
    cli(*SMALL, "--out", tmp_path, "--force")
    assert json.loads((tmp_path / "rounds.jsonl").read_text())["round"] == 1


def test_a_folder_of_the_release_is_ours_and_its_report_does_not_go_stale(tmp_path):
    shutil.copy(ROOT / "tests/stored/v1/controller/rounds.jsonl", tmp_path)
    cli("report", tmp_path)
    cli(*SMALL, "--out", tmp_path, "--no-keep-files", "--rounds", 2)
    lines = (tmp_path / "rounds.jsonl").read_text().splitlines()
    assert [json.loads(line)["round"] for line in lines] == [1, 2, 3]
    assert [path.name for path in tmp_path.glob("[!.]*")] == ["rounds.jsonl"]


def test_room_for_the_decoded_files_is_checked_first(tmp_path):
    error = cli("run", "example2", "--rounds", 2**25, "--out", tmp_path, status=2).stderr
    assert "would take 1024 TiB" in error and "--no-keep-files" in error
