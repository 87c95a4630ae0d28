"""Tables as instruments write them: each is read rightly, or refused with advice that does so."""

import datetime
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import coconut_lsm

N = 40
STEPS = np.arange(N)
A, B, C = (20 + np.random.default_rng(0).standard_normal((3, N)).cumsum(axis=1)).round(2)
WIDE = np.random.default_rng(1).standard_normal((6, 12)).cumsum(axis=1).round(3)
BLOCKS = np.where(STEPS // 5 % 2, "WARN", "OK")
LEADS = "I,II,V1,V2,V3,V4,V5,V6\n"
DAYS = ",".join(f"2024-05-{day}" for day in range(14, 26))


def times(spelling="%Y-%m-%d %H:%M:%S", seconds=60, count=N):
    first = datetime.datetime(2024, 5, 14)
    return [f"{first + datetime.timedelta(seconds=seconds * n):{spelling}}" for n in range(count)]


def table(head, *columns, mark=",", foot="", newest_first=False):
    count = max(len(column) for column in columns if not isinstance(column, str))
    rows = zip(*([c] * count if isinstance(c, str) else c for c in columns), strict=True)
    lines = [mark.join(map(str, row)) + "\n" for row in rows]
    return head + "".join(reversed(lines) if newest_first else lines) + foot


def marked(mark):
    return [mark if step % 9 == 4 else value for step, value in enumerate(A)]


GAPS = np.where(STEPS % 9 == 4, np.nan, A)
PARTS = [times(part, 1800) for part in ("%Y", "%m", "%d", "%H", "%M")]
LONG = np.arange(600) % 7 + 0.5

# The text, the right values, and the words by which a user would pick each piece of advice.
SIGNALS = {
    "light curve": (
        table("# BJD flux flux_err\n", 2459000 + STEPS / 49, A, B, mark=" "),
        A,
        "flux",
    ),
    "buoy": (
        table(
            "#YY MM DD hh mm WSPD WVHT\n#yr mo dy hr mn m/s m\n",
            *(*PARTS, B, marked("MM")),
            mark=" ",
            newest_first=True,
        ),
        GAPS,
        "WVHT MM",
    ),
    "leads": (table(LEADS, A, B, C, B, C, B, C, B), A, "I"),
    "status": (table("timestamp,status,value\n", times(), BLOCKS, A), A, ""),
    "unnamed status": (table("timestamp,pump,value\n", times(), BLOCKS, A), A, ""),
    "status that changes late": (
        table("time,mode,value\n", times(count=600), ["run"] * 500 + ["idle"] * 100, LONG),
        LONG,
        "recording",
    ),
    "wind": (table("year,month,day,hour,minute,level,wind\n", *PARTS, A, BLOCKS), A, ""),
    "weekdays": (table("date,wd,sales\n", times("%F", 86400), times("%a", 86400), A), A, ""),
    "activity": (table("x,y,z,activity\n", A, B, C, BLOCKS), A, "x recording"),
    "state with no times": (table("state,flow\n", ["on"] * 30 + ["off"] * 10, A), A, "recording"),
    "rising second column": (table("left,right\n", A, STEPS + 0.5), STEPS + 0.5, "right"),
    "temperature called T": (table("T,rh\n", B, A), A, "rh"),
    "decimal commas": (
        table("Rate,512 hertz\n\nUnit,µV\n\n", [f"{x - 20:.3f}".replace(".", ",") for x in A]),
        A - 20,
        "",
    ),
    "ctime": (table("Recorded,Level\n", times("%a %b %d %H:%M:%S %Y"), A), A, ""),
    "months": (table("Month,Sales\n", times("%Y %b", 2_630_000), A, newest_first=True), A, ""),
    "logger": (
        table(
            '"TOA5","Hill","CR1000"\n"TIMESTAMP","RECORD","AirT"\n"TS","RN","Deg C"\n"","","Avg"\n',
            *(times(), STEPS, A),
        ),
        A,
        "AirT",
    ),
    "quoted names": (
        table("'Elapsed time','MLII','V5'\n'seconds','mV','mV'\n", (STEPS / 360).round(3), A, B),
        A,
        "MLII",
    ),
    "numbered probes": (table("x-axis,1,2\nsecond,Volt,Volt\n", STEPS * 1e-6, A, B), A, "1"),
    "wider header": (
        table("X,CH1,Start,Increment,\nSequence,Volt,-6e-03,1e-05\n", STEPS, A, ""),
        A,
        "",
    ),
    "units in names": (table("Time (s)  U (V)  I (A)\n", STEPS / 8, A, B, mark="  "), A, "U"),
    "row numbers": (table('"Title: 7"\n"#","Date Time","Temp"\n', STEPS + 1, times(), A), A, ""),
    "notes below": (table("time,value\n", times(), A, foot="\nvalue: air, 2 m\nBy us\n"), A, ""),
    "summary below": (table("time,flow\n", times(count=600), LONG, foot="Max,6.5\n"), LONG, ""),
    "many comments": (table("# line 1 of 300\n" * 300, STEPS / 8, A, mark=" "), A, ""),
    "row names": (
        table('"Date";"Power";"Voltage"\n', STEPS + 501, times("%F", 86400), B, A, mark=";"),
        A,
        "Voltage",
    ),
    "prices": (
        table(
            "Date,Close/Last,Volume\n",
            *(times("%m/%d/%Y", 86400), [f"${x}" for x in A], STEPS % 7),
            newest_first=True,
        ),
        A,
        "Close/Last",
    ),
    "units in cells": (table("Time,Speed\n", times(), [f"{x} mph" for x in A]), A, ""),
    "no header": (table("", B, A, C), A, "1"),
    "many channels": (
        table(f"time,{','.join(f'ch{n}' for n in range(20))}\n", times(), A, *[B, C, B] * 6, C),
        A,
        "ch0",
    ),
}
DEVICES = np.tile(["p1", "p1", "p2", "p2"], 12)
METRICS = np.tile(["heat", "load"], 24)
STAGGERED = [f"2024-05-14 00:{n // 4:02}:0{n % 2}" for n in range(48)]
SERIES = {
    "class last": (table("", *WIDE.T, list("001124")), WIDE, "--label-column", list("001124")),
    "place before dates": (
        table(f"site,Lat,Long,{DAYS}\n", list("abcdef"), A[:6], B[:6], *WIDE.T),
        WIDE,
        "",
        list("abcdef"),
    ),
    "years after codes": (
        table(f"Land,Code,{','.join(map(str, range(2001, 2013)))}\n", list("abcdef"), "x", *WIDE.T),
        WIDE,
        "",
        list("abcdef"),
    ),
    "two keys": (
        table("timestamp,device,metric,value\n", STAGGERED, DEVICES, METRICS, WIDE[:4].T.ravel()),
        WIDE[:4],
        "",
        ["p1/heat", "p1/load", "p2/heat", "p2/load"],
    ),
    "second key that changes late": (
        table(
            "time,device,kind,value\n",
            times(count=300) + times("%F %H:%M:01", count=300),
            *("p1", ["a"] * 300 + ["b"] * 300, LONG),
        ),
        LONG.reshape(2, 300),
        "device,kind",
        ["p1/a", "p1/b"],
    ),
    "numbered shops": (
        table(
            "Shop,Date,Sales\n", [1, 2, 3] * 12, np.repeat(times(count=12), 3), WIDE[:3].T.ravel()
        ),
        WIDE[:3],
        "Sales Shop",
        list("123"),
    ),
}


def add_as_advised(cli, line, choices):
    """Each refusal must offer the next choice, which is then pasted into the command."""
    for choice in choices.split():
        offered = re.findall(r"--[a-z-]+[ =](?:'[^']*'|\S*[^\s.,;])", cli.refusal(line))
        line += " " + next(flag for flag in offered if choice in re.split("[ =]", flag))
    cli(line)


@pytest.mark.parametrize("kind", SIGNALS)
def test_signal_is_one_recording(cli, kind):
    text, values, choices = SIGNALS[kind]
    Path("x.csv").write_text(text, "utf-8")
    add_as_advised(cli, "add new x.csv --recordings --length 8", choices)
    with coconut_lsm.open_recordings("new") as index:
        assert list(index.recordings()) == ["x"]
        assert_allclose(index.get("x"), values, atol=1e-5)


@pytest.mark.parametrize("kind", SERIES)
def test_series_keep_their_values_and_labels(cli, kind):
    text, values, choices, labels = SERIES[kind]
    Path("x.csv").write_text(text)
    add_as_advised(cli, "add new x.csv", choices)
    with coconut_lsm.open("new") as index:
        (found,) = index.scan()
    assert_allclose(found.values, values, atol=1e-5)
    assert found.labels == labels


def test_a_length_settles_a_last_column_and_the_report_names_what_is_left_out(cli):
    Path("x.csv").write_text(SERIES["class last"][0])
    assert cli.json("inspect x.csv --length 12")["series"]["first"][4]["label"] == "2"
    Path("x.csv").write_text(SERIES["place before dates"][0])
    assert "ignored 'Lat' and 'Long'" in cli("inspect x.csv")
    Path("x.csv").write_text(SIGNALS["notes below"][0])
    assert "notes from line 43 on" in cli("inspect x.csv")


def test_a_channel_is_never_the_time_axis_and_never_sorts_another(cli):
    for kind, flags in (
        ("numbered probes", "--channel 0"),
        ("rising second column", "--form recording --channel right"),
        ("leads", "--channels all --recordings"),
    ):
        Path("x.csv").write_text(SIGNALS[kind][0])
        (found,) = cli.json(f"inspect x.csv {flags}")["recordings"]
        assert found["values"] == SIGNALS[kind][1][:6].tolist()
    assert found["channels"] == 8


def test_a_number_that_looks_like_a_mark_is_pointed_out(cli):
    Path("x.csv").write_text(table("time,value\n", times(), marked("-9999.0")))
    cli("add kept x.csv --length 8")
    advice = re.search(r"looks like a missing-value marker \(use (.*)\)", cli.err)[1]
    cli(f"add new x.csv --length 8 {advice}")
    with coconut_lsm.open_recordings("new") as index:
        assert_allclose(index.get("x"), GAPS, atol=1e-5)


@pytest.mark.parametrize("clock", [STEPS / 100, times()], ids=["seconds", "dates"])
def test_a_second_column_does_not_go_on_the_end_of_the_first(cli, clock):
    Path("x.csv").write_text(table("time,x,y\n", clock, A, B))
    cli("add new x.csv --length 8 --channel x")
    add_as_advised(cli, "add new x.csv --channel y", "x:y")
    with coconut_lsm.open_recordings("new") as index:
        assert index.recordings() == {"x": N, "x:y": N}


def test_later_dates_of_a_picked_column_do_go_on(cli):
    for day in ("2024-01-01", "2024-01-02"):
        Path("x.csv").write_text(table("time,x,y\n", times(f"{day} %H:%M"), A, B))
        cli("add new x.csv --length 8 --channel x")
    assert "73 windows" in cli.out


def test_an_add_that_makes_no_window_warns(cli):
    Path("x.csv").write_text(table("time,value\n", STEPS, A))
    cli("add new x.csv --length 64")
    assert "warning: this made no window" in cli.err
    cli("add new x.csv")
    assert "warning" not in cli.err


@pytest.mark.parametrize(
    ("content", "flags", "offered"),
    [
        (b"HEAD\0\0\0\1" + A.astype("<f4").tobytes() * 9, "", []),
        (WIDE.astype("<f4").tobytes(), "", ["--input-format", "--length"]),
        (b"x,y\n" + b"1,2\n" * 2000 + b"\0\1\xff\xfe", "", []),
        (table("", LONG).encode(), "--length 16", ["--recordings"]),
    ],
    ids=["header", "bare floats", "binary after text", "long signal"],
)
def test_no_advice_would_store_nonsense(cli, content, flags, offered):
    Path("x.raw").write_bytes(content)
    assert re.findall("--[a-z-]+", cli.refusal(f"add new x.raw {flags}")) == offered


@pytest.mark.parametrize(
    ("name", "choices", "count"),
    [
        ("tall.txt", "flux", 40),
        ("tall-buoy.txt", "WSPD", 40),
        ("numbered.csv", "I", 40),
        ("sorted.csv", "right", 40),
        ("header.dat", "AirT", 40),
        ("header-quoted.csv", "MLII", 40),
        ("header-scope.csv", "1", 40),
        ("rownames.txt", "Voltage", 40),
        ("unitincell.csv", "Close/Last", 40),
        ("channels.csv", "all", 40),
        ("commadecimal.csv", "", 300),
        *((f"{name}.csv", "", 40) for name in ("split", "split-wind", "timetext", "footer")),
        *((name, "", 40) for name in ("widehead.csv", "timetext-months.csv")),
        *((f"extra-{kind}.parquet", "", 40) for kind in ("list", "binary")),
    ],
)
def test_sample_export_is_one_recording(cli, data, name, choices, count):
    path = shlex.quote(str(data / "misread" / name))
    add_as_advised(cli, f"add new {path} --recordings --length 8", choices)
    assert list(cli.json("info new")["recording_samples"].values()) == [count]
