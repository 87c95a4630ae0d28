import csv
import io
import tempfile
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from tests.cli.conftest import HOSTILE, ROWS, SIGNALS
from tests.mining.all_pairs import AllPairs

SIGNAL = SIGNALS["bed-7"]


def column(rows, name):
    return [row[name] for row in rows]


def test_an_index_of_series_and_its_file_give_the_same_pairs(cli, beats):
    oracle = AllPairs.of_series(ROWS)
    for source in ("beats", "rows.npy", "rows.npy --length 32"):
        motifs, discords = (cli.json(f"{name} {source} -k 3") for name in ("motifs", "discords"))
        assert [(row["first_id"], row["second_id"]) for row in motifs] == oracle.motifs(3)
        found = (column(discords, name) for name in ("first_id", "second_id", "distance"))
        oracle.check_discords(*found, 3)
    assert column(motifs, "first_time") == [None] * 3  # the file has none
    (row,) = cli.json("discords beats")
    assert row["first_label"] == ("odd" if row["first_id"] % 2 else "even")
    assert row["first_time"].startswith("2024-03-0")


@pytest.mark.parametrize(
    ("source", "signal", "normalize"),
    [
        ("ward --among bed-7", SIGNAL, True),
        ("signal.npy", SIGNAL, True),
        ("signal.csv --no-normalize", SIGNAL, False),
        ("leads.npy --channels all", SIGNAL.reshape(2, -1), True),
    ],
)
def test_a_signal_is_one_command_from_its_discords(
    cli, ward, source, signal, normalize, monkeypatch
):
    np.save("signal.npy", SIGNAL)
    np.save("leads.npy", SIGNAL.reshape(2, -1))
    np.savetxt("signal.csv", SIGNAL)
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", "temporary")
    rows = cli.json(f"discords {source} --length 20 --exclusion 9 -k 2")
    found = (column(rows, name) for name in ("first_offset", "second_offset", "distance"))
    AllPairs.of_recordings([signal], 20, 9, normalize).check_discords(*found, 2)
    assert list(Path("temporary").iterdir()) == []


def test_a_table_of_dates_and_values_gives_times_and_a_picture(cli):
    times = np.datetime64("2024-03-01T00:00") + np.arange(len(SIGNAL))
    Path("load.csv").write_text("time,value\n" + "".join(map("{},{}\n".format, times, SIGNAL)))
    heading, row = map(str.split, cli("motifs load.csv --length 20 --plot m.png").splitlines())
    found = dict(zip(heading, row, strict=True))
    assert found["second_time"] == f"{times[int(found['second_offset'])]}:00Z"
    assert Path("m.png").read_bytes().startswith(b"\x89PNG")


def test_labels_stay_text(cli):
    with coconut_lsm.open("odd", 32) as index:
        index.add(ROWS[: len(HOSTILE)], labels=HOSTILE)
    assert "\x1b" not in cli("discords odd -k 9 --plot odd.svg")
    rows = list(csv.DictReader(io.StringIO(cli("discords odd -k 9 --format csv"))))
    assert {"'=1+1", 'a,"b"\nc'} <= set(column(rows, "first_label"))
    assert not any(label.startswith(("=", "@")) for label in column(rows, "second_label"))


def test_flat_data_has_none_and_says_why(cli):
    np.save("flat.npy", np.zeros((3, 8)))
    assert cli.json("motifs flat.npy --plot none.png") == []
    assert "flat channel" in cli.err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("discords beats -k 0", "-k must be 1 or more"),
        ("discords beats --length 8", "--length does not apply"),
        ("motifs ward --no-normalize", "--normalize does not apply"),
        ("motifs ward --channel 1", "--channel does not apply"),
        ("motifs ward --among bed-9", "no recording named 'bed-9'"),
        ("motifs signal.npy --length 8 --among value", "The names are: 'signal'."),
        ("motifs ward --length 901", "the longest has 900 samples. Give a shorter --length."),
        ("motifs ward --plot motifs.txt", "does not name a kind of picture"),
        ("motifs rows.npy --exclusion 3", "--exclusion is for recordings"),
        ("discords signal.npy", "give --length"),
        ("discords signal.npy --recordings", "give --length"),
        ("discords missing.csv --length 8", "missing.csv"),
    ],
)
def test_a_mistake_is_named(cli, beats, ward, line, message):
    np.save("signal.npy", SIGNAL)
    assert message in cli.refusal(line)
