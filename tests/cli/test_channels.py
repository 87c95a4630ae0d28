"""Channels, clocks and queries of any length, through every command."""

import io
import json
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import coconut_lsm
from tests.oracle import walks

MOTIONS = walks(60, 16, seed=4).reshape(20, 3, 16)
SIGNAL = walks(3, 600, seed=5)
START = "2024-03-01T12:00:00Z"


@pytest.fixture
def station(cli):
    np.save("uh3.npy", SIGNAL)
    np.save("template.npy", SIGNAL[:, 110:160])
    cli(f"add station uh3.npy --channels all --length 32 --rate 100 --start {START}")


def mseed(path, codes, first, stop, rate=100):
    obspy = pytest.importorskip("obspy")
    head = {"network": "BW", "station": "UH3", "sampling_rate": rate}
    head["starttime"] = obspy.UTCDateTime(START) + first / rate
    traces = [
        obspy.Trace(SIGNAL["ZNE".index(code), first:stop].copy(), head | {"channel": f"SH{code}"})
        for code in codes
    ]
    obspy.Stream(traces).write(path, "MSEED")


def pipe(monkeypatch, path):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(path).read_bytes())))


@pytest.mark.parametrize("command", ["add", "build"])
@pytest.mark.parametrize(("picked", "rows"), [("all", [0, 1, 2]), ("2,0", [2, 0])])
def test_series_have_the_channels_that_were_picked(cli, command, picked, rows):
    np.save("motions.npy", MOTIONS)
    np.save("one.npy", MOTIONS[7, rows])
    assert f"{len(rows)} channels" in cli(f"{command} new motions.npy --channels {picked}")
    assert ("points into" in cli.out) == (command == "build" and picked == "all")
    assert [(hit["query"], hit["id"]) for hit in cli.json("search new one.npy")] == [(0, 7)]
    assert "Added 1 series" in cli("add new one.npy")
    assert "have 1 channel, but the index" in cli.refusal("add new motions.npy --channel 0")


@pytest.mark.parametrize("picked", ["all", "Z,N,E"])
def test_components_are_joined_and_ordered_across_files(cli, picked):
    for code in "ZNE":
        mseed(f"{code}1.mseed", code, 0, 200)
        mseed(f"{code}2.mseed", code, 300, 600)
    paths = "E2.mseed Z1.mseed N2.mseed Z2.mseed E1.mseed N1.mseed"
    assert "500 samples of 3 channels" in cli(f"add new {paths} --channels {picked} --length any")
    assert cli.err.count("E2.mseed") == 1
    assert "Added 0 samples" in cli(f"add new {paths}")
    mseed("template.mseed", "ENZ", 410, 460)
    (hit,) = cli.json("search new template.mseed --correlation 0.999")
    assert (hit["recording"], hit["offset"]) == ("BW.UH3..SH", 410)
    assert hit["time"] == "2024-03-01T12:00:04.1Z" and "warning" not in cli.err


def test_template_of_several_channels_is_never_a_query_for_each(cli):
    mseed("z.mseed", "Z", 0, 600)
    mseed("template.mseed", "ZNE", 100, 132)
    cli("add new z.mseed --length 32")
    assert "has 3 channels, but the index has 1" in cli.refusal("search new template.mseed")
    advice = cli.err.partition("as in ")[2].rstrip(".\n")
    assert len(cli.json(f"search new template.mseed {advice}")) == 1


def test_template_of_another_rate_warns_with_both_and_the_advice_works(cli, station):
    np.save("slow.npy", SIGNAL[:, 100:201:2])
    mseed("slow.mseed", "ZNE", 0, 51, rate=50)
    cli("search station slow.mseed")
    assert "warning" in cli.err and "50 Hz" in cli.err and "100 Hz" in cli.err
    cli("search station slow.npy --rate 50")
    assert "--resample 101 in place of --rate" in cli.err
    assert cli.json("search station slow.npy --resample 101")[0]["offset"] == 100


def test_hits_have_times_and_correlations_in_every_format(cli, station):
    line = "search station template.npy --correlation 0.9 --limit 1"
    assert cli(line).split()[-2:] == ["2024-03-01T12:00:01.100Z", "1.0000"]
    header, row = cli(f"{line} --format csv").splitlines()
    assert header == "query,rank,recording,offset,distance,time,correlation"
    assert row.split(",")[-2:] == ["2024-03-01T12:00:01.1Z", "1.0"]
    bounds = "--since 2024-03-01T12:00:02 --until 2024-03-01T12:00:02.05 --exclusion 0"
    hits = cli.json(f"search station template.npy -k 99 {bounds}")
    assert sorted(hit["offset"] for hit in hits) == list(range(200, 205))


def test_unknown_time_and_correlation_are_null(cli, station):
    np.save("flat.npy", np.zeros((3, 50)))
    cli("add station flat.npy")
    line = "search station template.npy --among flat"
    (hit,) = json.loads(cli(f"{line} --format json"), parse_constant=pytest.fail)
    assert (hit["time"], hit["correlation"]) == (None, None)
    assert cli(f"{line} --format csv").endswith(",,\n")
    assert cli.json(f"{line} --skip-flat") == []


@pytest.mark.parametrize("rows", [[2, 0], [1]])
def test_query_may_have_some_of_the_channels(cli, station, rows):
    np.save("some.npy", SIGNAL[rows, 300:340])
    assert "--index-channels" in cli.refusal("search station some.npy")
    named = ",".join(map(str, rows))
    assert cli.json(f"search station some.npy --index-channels {named}")[0]["offset"] == 300
    line = f"search station template.npy --channels {named} --index-channels {named}"
    assert cli.json(line)[0]["offset"] == 110


def test_pipes_create_an_index_and_ask_at_any_length(cli, station, monkeypatch):
    pipe(monkeypatch, "uh3.npy")
    cli("add new - --channels all --length 32 --name piped")
    pipe(monkeypatch, "template.npy")
    (hit,) = cli.json("search new -")
    assert (hit["recording"], hit["offset"]) == ("piped", 110)
    assert cli.err.startswith("standard input: ")


def test_raw_floats_are_queries_of_the_index_length_unless_told(cli):
    np.save("signal.npy", SIGNAL[0])
    cli("add new signal.npy --recordings --length 32")
    SIGNAL[0, 100:164].tofile("queries.bin")
    assert [hit["offset"] for hit in cli.json("search new queries.bin")] == [100, 132]
    assert [hit["offset"] for hit in cli.json("search new queries.bin --length 64")] == [100]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("search station template.npy --correlation 1.5", "--correlation must be from -1 to 1"),
        ("search station template.npy --correlation nan", "--correlation must be"),
        ("search station template.npy --correlation 0.5 --dtw 2", "Leave --dtw out"),
        ("search station flat.npy --correlation 0.5", "channel 0 of query 0 is flat"),
        ("search station template.npy --index-channels 0,3", "from 0 to 2"),
        ("search station template.npy --index-channels 1,1", "each once"),
        ("search station template.npy --index-channels 1", "Pick 1 with --channels"),
        ("search station template.npy --since 2024", "keeps dates"),
        ("search ward queries.npy --since 2024-03-01", "no recording here has timestamps"),
        ("expire ward --before 2024-03-01", "no recording here has timestamps"),
        ("expire station --before noon", "--before is 'noon'"),
        ("add station uh3.npy --channels 0,1", "has 2 channels, but the index has 3"),
        ("add station uh3.npy --length any", "--length 32, not any"),
        ("add new uh3.npy --channels all --length any --rate 0", "--rate must be a positive"),
        (f"add new uh3.npy --channels all --length any --start {START}", "--start needs --rate"),
        ("add new uh3.npy --channels all", "needs --length"),
    ],
)
def test_mistakes_name_their_flag_and_change_nothing(cli, station, ward, line, cause):
    np.save("flat.npy", np.zeros((3, 50)))
    assert cause in cli.refusal(line)
    assert not os.path.exists("new")
    assert cli.json("info station")["samples"] == 600


@pytest.mark.parametrize("length", ["32", "any"])
def test_clocked_channels_are_expired_shown_copied_and_repaired(cli, length):
    np.save("uh3.npy", SIGNAL)
    cli(f"add old uh3.npy --channels all --length {length} --rate 100 --start {START}")
    assert "Deleted 100 samples. old holds 500" in cli("expire old --before 2024-03-01T12:00:01")
    cli("compact old")
    cli("backup old copy")
    assert "Nothing was lost" in cli("repair old mended")
    for name in ("old", "copy", "mended"):
        assert "intact" in cli(f"verify {name}")
        lines = [" ".join(line.split()) for line in cli(f"info {name}").splitlines()]
        assert {f"length {length}", "channels 3"} <= set(lines)
        assert lines[-1] == "uh3 600 100 Hz 2024-03-01T12:00:01Z 2024-03-01T12:00:05.99Z"
        with coconut_lsm.open_recordings(name) as index:
            assert_array_equal(index.get("uh3", 100), SIGNAL[:, 100:])
    assert "level capacity" in cli("info old")


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("channels", [1, 3])
def test_exported_recordings_keep_values_offsets_times_rates_and_hits(cli, suffix, channels):
    signal = SIGNAL[:channels].copy()
    signal[0, 150] = np.nan
    dates = np.datetime64("2024-05-01") + np.arange(600) * np.timedelta64(7, "m")
    with coconut_lsm.open_recordings("old", 32, channels=channels) as index:
        index.append("plain", signal[:, ::-1])
        index.append("gappy", signal[:, :300], start=START, rate=100)
        index.append("gappy", signal[:, 300:], start="2025-03-01T12:00:00")
        index.append("=late", signal[:, :40] * 2)
        index.append("=late", signal[:, 40:90], start="2024-06-01", rate=0.1)
        index.append("dated", signal + 1, times=dates)
        index.expire("2024-03-01T12:00:01")
    assert "1,790 samples" in cli(f"export old out.{suffix}")
    if suffix == "csv":
        values = "value" if channels == 1 else "c0,c1,c2"
        assert Path("out.csv").read_text().startswith(f"recording,step,{values},time,rate\n")
    cli(f"add new out.{suffix} --length 32 --channels all")
    for key in ("recording_samples", "recording_clocks", "samples", "windows"):
        assert cli.json("info new")[key] == cli.json("info old")[key]
    with coconut_lsm.open_recordings("old") as old, coconut_lsm.open_recordings("new") as new:
        for name, size in old.recordings().items():
            for part in ((name, 0, 700), (name, max(0, size - 700))):
                assert_array_equal(new.get(*part), old.get(*part))
                if name != "gappy" or part[1]:
                    assert_array_equal(new.times(*part), old.times(*part))
        assert_array_equal(new.times("gappy", 100, 300), old.times("gappy", 100, 300))
    np.save("template.npy", signal[:, 400:450])
    assert cli.json("search new template.npy -k 9") == cli.json("search old template.npy -k 9")
    assert "Export to CSV or Parquet" in cli.refusal("export old out.npy --among gappy")


def test_recording_with_no_rate_or_no_samples_left_is_exported(cli):
    with coconut_lsm.open_recordings("old", "any", channels=3) as index:
        index.append("a", SIGNAL[:, :1], times=START)
    cli("export old out.csv")
    assert Path("out.csv").read_text().startswith("recording,step,c0,c1,c2,time\n")
    cli("expire old --before 2025-01-01")
    for suffix in ("csv", "parquet"):
        assert "0 samples" in cli(f"export old none.{suffix}")


def test_npy_of_a_recording_has_channels_first(cli, station):
    cli("export station out.npy")
    assert_array_equal(np.load("out.npy"), SIGNAL, strict=True)
    cli("add new out.npy --channels all --length any")
    assert cli.json("search new template.npy")[0]["offset"] == 110


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npy"])
@pytest.mark.parametrize(("command", "keys"), [("add", "id,time,label"), ("build", "id")])
def test_series_of_several_channels_come_back(cli, command, keys, suffix):
    np.save("motions.npy", MOTIONS)
    cli(f"{command} old motions.npy --channels all")
    cli(f"export old out.{suffix}")
    if suffix == "csv":
        assert Path("out.csv").read_text().startswith(f"{keys},c0_0,c0_1,")
    cli(f"add new out.{suffix} --channels all")
    with coconut_lsm.open("new") as index:
        assert_array_equal(index.get(range(20)), MOTIONS)


def test_repeating_earthquakes_are_those_that_obspy_detects(cli, data):
    np.save("template.npy", np.load(data / "channels/quakes.npy")[2:, 1466:1616])
    clock = "--rate 50 --start 2010-05-27T16:24:03.67"
    cli(f"add quakes {data}/channels/quakes.npy --channels 2,3,4 --length any {clock}")
    hits = cli.json("search quakes template.npy --correlation 0.5 --exclusion 249")
    found = {hit["offset"]: round(hit["correlation"], 4) for hit in hits}
    assert found == {1466: 1, 4136: 0.7211, 8907: 0.7261, 10329: 0.9471}
    assert hits[1]["time"] == "2010-05-27T16:27:30.25Z"
