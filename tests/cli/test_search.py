import csv
import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from tests.cli.conftest import HOSTILE, LABELS, QUERIES, ROWS, SIGNALS
from tests.oracle import assert_nearest, distances, walks

ALL = np.arange(60)


def assert_true(hits, ids, dtw=0, **limits):
    for number, query in enumerate(QUERIES):
        own = [hit for hit in hits if hit["query"] == number]
        assert [hit["rank"] for hit in own] == list(range(1, len(own) + 1))
        found = [np.array([hit[name] for hit in own]) for name in ("id", "distance")]
        assert_nearest(*found, ids, distances(ROWS[ids], query, dtw=dtw), **limits)


@pytest.mark.parametrize(
    ("flags", "ids", "dtw"),
    [
        ("", ALL, 0),
        ("--since 2024-03-02 --until 2024-03-02T10:00Z", ALL[24:34], 0),
        ("--last 9 --label odd", ALL[51::2], 0),
        ("--label odd --label even --among 3,17 --among 42", ALL[[3, 17, 42]], 0),
        ("--dtw 1", ALL, 1),
        ("--dtw 0.1", ALL, 4),
        ("--leaves 1", ALL, 0),
    ],
)
def test_hits_are_those_of_a_scan(cli, beats, flags, ids, dtw):
    assert_true(cli.json(f"search beats queries.npy -k 7 {flags}"), ids, dtw, k=7)


def test_radius_gives_all_within_it_up_to_the_limit(cli, beats):
    hits = cli.json("search beats queries.npy --radius 7")
    assert len(hits) > 6
    assert_true(hits, ALL, radius=7)
    assert_true(cli.json("search beats queries.npy --radius 7 --limit 3"), ALL, radius=7, k=3)


@pytest.mark.parametrize("flags", ["", "--kind trie --materialized --leaf-size 8"])
def test_static_indexes_are_searched_alike(cli, flags):
    cli(f"build tree rows.npy {flags}")
    hits = cli.json("search tree queries.npy -k 4")
    assert_true(hits, ALL, k=4)
    assert (hits[0]["time"], hits[0]["label"]) == (None, None)


def test_formats_agree(cli, beats):
    np.save("one.npy", ROWS[25])
    hit = {"query": 0, "rank": 1, "id": 25, "distance": 0.0}
    hit |= {"time": "2024-03-02T01:00:00Z", "label": LABELS[25], "correlation": 1.0}
    assert cli.json("search beats one.npy") == [hit]
    table = csv.DictReader(io.StringIO(cli("search beats one.npy --format csv")))
    assert list(table) == [{name: str(value) for name, value in hit.items()}]
    cells = ["0", "1", "25", "0", hit["time"], "odd", "1.0000"]
    assert cli("search beats one.npy").split() == [*hit, *cells]


def test_no_hits_is_no_error(cli, beats):
    line = "search beats queries.npy --label absent"
    assert cli.json(line) == []
    assert cli(f"{line} --format csv") == "query,rank,id,distance,time,label,correlation\n"
    assert cli(line) == "No hits.\n"


def test_queries_are_numbered_through_a_long_file(cli, beats):
    np.save("many.npy", np.tile(ROWS, (5, 1)))
    hits = cli.json("search beats many.npy")
    assert [(hit["query"], hit["id"]) for hit in hits] == [(n, n % 60) for n in range(300)]


def test_recordings_give_names_and_offsets(cli, beats, ward):
    lines = [f"{time},{value}" for time, value in enumerate(SIGNALS["bed-7"][100:132].tolist())]
    Path("beat.csv").write_text("\n".join(["time,value", *lines]))
    hits = cli.json("search ward beat.csv -k 3 --exclusion 200")
    assert (hits[0]["recording"], hits[0]["offset"]) == ("bed-7", 100)
    assert all(hit["recording"] == "bed-4" or hit["offset"] > 300 for hit in hits[1:])
    assert {h["recording"] for h in cli.json("search ward beat.csv -k 3 --among bed-4")} == {
        "bed-4"
    }
    assert cli("search ward beat.csv --format csv").splitlines()[1].startswith('0,1,"bed-7",100,')
    Path("beat.csv").write_text("\n".join(["time,value", *lines[:20]]))
    assert cli.json("search ward beat.csv")[0]["offset"] == 100
    assert "fewer than the 32 points" in cli.refusal("search beats beat.csv")
    assert len(cli.json("search ward beat.csv --resample")) == 1


def test_integer_times_take_integer_bounds(cli):
    with coconut_lsm.open("steps", 32) as index:
        index.add(ROWS, times=ALL - 10)
    hits = cli.json("search steps queries.npy -k 60 --since -3 --until 2")
    assert {hit["time"] for hit in hits} == set(range(-3, 2))
    refusal = cli.refusal("search steps queries.npy --since 2024-03-01")
    assert "error: --since is the date" in refusal and "integer times" in refusal


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent queries.npy", "no index at"),
        ("beats absent.npy", "absent.npy: No such file"),
        ("beats queries.npy -k 0", "k must be"),
        ("beats queries.npy --radius -1", "radius must be"),
        ("beats queries.npy --dtw -1", "dtw is the radius"),
        ("beats queries.npy --limit 3", "--limit goes with --radius"),
        ("beats queries.npy --radius 1 --leaves 3", "--leaves goes with -k"),
        ("beats queries.npy --since noon", "'noon', which is not a readable time"),
        ("beats queries.npy --since 2024", "this index keeps dates"),
        ("beats queries.npy --among 1.5", "'1.5' is not an id"),
        ("beats queries.npy --exclusion 3", "--exclusion does not apply"),
        ("beats queries.npy --input-format ts", "--input-format"),
        ("beats absent.npy --plot hits", "End it in .png"),
        ("beats 'my --format.csv'", "my --format.csv: No such file"),
        ("beats queries.npy --plot absent/hits.png", "No such file"),
        ("ward queries.npy --last 3", "--last does not apply"),
        ("ward queries.npy --among bed-9", "no recording named 'bed-9'"),
    ],
)
def test_bad_input_names_its_cause_and_creates_nothing(cli, beats, ward, line, cause):
    before = sorted(os.listdir())
    assert cause in cli.refusal(f"search {line}")
    assert sorted(os.listdir()) == before


def test_query_of_another_length_is_told_to_resample(cli, beats):
    np.save("long.npy", walks(2, 50))
    assert "--resample 32" in cli.refusal("search beats long.npy")


def test_labels_stay_text(cli):
    with coconut_lsm.open("odd", 32) as index:
        index.add(ROWS[[0] * 9], labels=[*HOSTILE, "-1", "\ud800"])
    np.save("one.npy", ROWS[0])
    line = "search odd one.npy -k 9"
    assert [hit["label"] for hit in cli.json(line)] == [*HOSTILE, "-1", "\ud800"]
    assert cli.out.isascii()
    lines = cli(line).split("\n")
    assert len(lines) == 11 and all(map(str.isprintable, lines))
    labels = [row["label"] for row in csv.DictReader(io.StringIO(cli(f"{line} --format csv")))]
    assert labels == ["'=1+1", "'-2+3", "'@x", r"\x1b[2J\x9b\u202e", *HOSTILE[4:], "-1", r"\ud800"]


def test_plot_is_written_beside_the_table(cli, beats):
    assert len(cli("search beats rows.npy --radius 0.1 --plot hits.svg").splitlines()) == 61
    assert "first 4 of 60" in cli.err
    drawn = Path("hits.svg").read_text()
    assert "Query 3, " in drawn and "id 3 'odd'" in drawn and "Query 4" not in drawn


def test_missing_matplotlib_names_the_extra(cli, beats, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert 'pip install ".[plot]"' in cli.refusal("search beats queries.npy --plot hits.png")


def test_gunpoint_has_the_published_error_count(cli, data):
    cli(f"add gun {data}/files/GunPoint_TRAIN.tsv")
    test = data / "files/GunPoint_TEST.tsv"
    classes = [line.split()[0] for line in test.read_text().splitlines()]
    assert sum(h["label"] != classes[h["query"]] for h in cli.json(f"search gun {test}")) == 13


def test_ucr_suite_query_is_found_at_its_offset(cli, data):
    query = data / "files/last_sc.txt"
    cli(f"add sc {data}/files/col_sc.txt --recordings --length {len(query.read_text().split())}")
    assert cli.json(f"search sc {query}")[0]["offset"] == 35_940


def test_query_of_another_length_is_advised_only_flags_that_search_has(cli, beats):
    np.savetxt("short.txt", QUERIES[0, :20])
    assert cli.refusal("search beats short.txt").endswith("Use --resample 32.\n")
