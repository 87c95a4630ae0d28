import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.cli import watch
from tests.cli.conftest import HOSTILE, QUERIES, ROWS, SIGNALS

CATCH_UP = "queries.npy --correlation 0.999 --timeout 0"


def lines(text):
    return [json.loads(line) for line in text.splitlines()]


def test_a_cursor_file_gives_each_match_to_one_run(cli, beats, monkeypatch):
    monkeypatch.setattr(watch, "_MATCHES_PER_POLL", 2)
    command = f"watch beats {CATCH_UP} --cursor-file saved"
    assert cli(command) == ""
    with coconut_lsm.open("beats") as index:
        index.add(ROWS)
        ids = index.add(QUERIES[[1] * len(HOSTILE)], labels=HOSTILE, times="2024-04-01")
        found = lines(cli(command))
    assert [(hit["id"], hit["label"]) for hit in found] == list(zip(ids, HOSTILE, strict=True))
    assert found[0] == {
        "query": 1,
        "id": ids[0],
        "distance": 0,
        "time": "2024-04-01T00:00:00Z",
        "label": HOSTILE[0],
        "correlation": 1,
    }
    assert cli(command) == ""


def test_the_cursor_that_it_leaves_goes_on_in_recordings(cli, ward):
    command = f"watch ward {CATCH_UP} --among bed-4 --among bed-9"
    cli(command)
    assert "no recording named 'bed-9' yet" in cli.err
    cursor = cli.err.split()[-1]
    with coconut_lsm.open_recordings("ward") as index:
        index.append_many(dict.fromkeys(["bed-4", "bed-7", "bed-9"], np.append(QUERIES[0], np.nan)))
    found = lines(cli(f"{command} --cursor {cursor}"))
    places = [(hit["recording"], hit["offset"]) for hit in found]
    assert places == [("bed-4", len(SIGNALS["bed-4"])), ("bed-9", 0)]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"beats {CATCH_UP} --cursor-file rows.npy", "malformed"),
        (f"beats {CATCH_UP} --cursor-file ward", "not a plain file"),
        (f"beats {CATCH_UP} --cursor-file nowhere/saved", "No such file"),
        (f"beats {CATCH_UP} --exclusion 3", "--exclusion does not apply"),
        (f"ward {CATCH_UP} --label a", "--label does not apply"),
        (f"ward {CATCH_UP} --dtw 3", "--correlation cannot be used with --dtw"),
        ("beats queries.npy --radius 1 --timeout -1", "--timeout must be"),
    ],
)
def test_a_mistake_is_refused_with_its_cause_and_changes_no_file(cli, beats, ward, line, cause):
    rows = Path("rows.npy").read_bytes()
    assert cause in cli.refusal(f"watch {line}")
    assert Path("rows.npy").read_bytes() == rows


def test_a_tree_and_the_cursor_of_another_index_are_refused(cli, beats, ward):
    cli("build tree rows.npy")
    assert "use search" in cli.refusal(f"watch tree {CATCH_UP}")
    cli(f"watch beats {CATCH_UP} --cursor-file saved")
    assert "another index" in cli.refusal(f"watch ward {CATCH_UP} --cursor-file saved")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 130)])
def test_it_prints_while_another_process_writes_and_saves_its_place_when_stopped(
    cli, beats, number, status
):
    words = "watch beats queries.npy --radius 0.01 --cursor-file saved --timeout"
    command = [sys.executable, "-m", "coconut_lsm", *words.split(), "30"]
    with (
        coconut_lsm.open("beats") as index,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process,
    ):
        assert b"Watching beats for 2 patterns.\n" in process.stderr
        for pattern in (1, 0):
            (id_,) = index.add(QUERIES[pattern])
            hit = json.loads(process.stdout.readline())
            assert (hit["query"], hit["id"]) == (pattern, id_)
            index.flush()
        process.send_signal(number)
        assert (process.wait(20), process.stdout.read()) == (status, b"")
        (id_,) = index.add(QUERIES[0])
    assert [hit["id"] for hit in lines(cli(f"{words} 0"))] == [id_]
