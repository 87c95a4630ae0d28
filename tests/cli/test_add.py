import inspect
import io
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import coconut_lsm
from coconut_lsm.messages import flag
from tests.cli.conftest import ROWS, SIGNALS


@pytest.fixture
def torn(cli):
    Path("torn.csv").write_text(",".join(["0.5"] * 32) + "\n1.5,2.5\n")


def test_length_comes_from_the_file_and_detection_is_reported(cli):
    assert "Added 120 series" in cli("add new rows.npy rows.npy --layout full --no-normalize")
    assert cli.err == "rows.npy: NumPy array, 60 x 32 float32\n" * 2
    with coconut_lsm.open("new", 32, layout="full", normalize=False) as index:
        assert_array_equal(index.get(range(120)), np.vstack([ROWS, ROWS]), strict=True)


def test_failure_in_a_later_file_adds_nothing(cli, beats, torn):
    assert "torn.csv, line 2" in cli.refusal("add beats rows.npy torn.csv")
    assert cli.json("info beats")["series"] == 60


@pytest.mark.parametrize("rest", ["torn.csv", "absent.csv", "--segments 0", "--stride 2"])
def test_failed_first_add_leaves_no_folder(cli, torn, rest):
    before = sorted(os.listdir())
    cli.refusal(f"add deep/down/new rows.npy {rest}")
    assert sorted(os.listdir()) == before


def test_failed_first_add_leaves_an_empty_folder_as_it_was(cli, torn):
    os.mkdir("empty")
    cli.refusal("add empty rows.npy torn.csv")
    assert os.listdir("empty") == []


def test_failed_add_keeps_an_index_that_was_there_and_empty(cli, torn):
    coconut_lsm.open("bare", 32).close()
    cli.refusal("add bare torn.csv")
    assert cli.json("info bare")["length"] == 32


def test_interrupt_leaves_no_folder_and_no_traceback(cli, monkeypatch):
    class Interrupted(io.BytesIO):
        def read(self, count):
            raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(Interrupted()))
    assert cli.refusal("add new rows.npy -", 130).endswith("interrupted.\n")
    assert not os.path.exists("new")


def test_folder_of_other_files_is_refused_and_untouched(cli):
    assert "holds other files" in cli.refusal("add . rows.npy")
    assert sorted(os.listdir()) == ["queries.npy", "rows.npy"]


def test_setting_that_disagrees_is_refused(cli, beats):
    assert "--length 32, not 16" in cli.refusal("add beats rows.npy --length 16")
    assert "--recordings does not apply" in cli.refusal("add beats rows.npy --recordings")


def test_replacements_are_counted(cli, monkeypatch):
    for text in (b"id,v1,v2,v3\n5,1,2,3\n", b"id,v1,v2,v3\n5,3,1,2\n6,1,1,2\n"):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text)))
        cli("add new -")
    assert "Added 2 series, replacing 1" in cli.out


def test_every_option_of_read_is_a_flag(cli):
    options = set(inspect.signature(coconut_lsm.read).parameters) - {"path", "report", "progress"}
    words = cli("add --help").replace(",", " ").split()
    assert set(map(flag, options)) <= set(words)


def test_flags_for_reading_reach_the_reader(cli):
    Path("a.dat").write_bytes("ж|1,5||3,5\n".encode("cp1251"))
    cli(
        "add new a.dat --input-format csv --encoding cp1251 --delimiter '|' --decimal , "
        "--no-header --first-column label --missing interpolate --resample 5"
    )
    with coconut_lsm.open("new") as index:
        assert index.get(0).tolist() == [1.5, 2, 2.5, 3, 3.5]
        assert index.search(index.get(0)).labels.tolist() == ["ж"]


def test_table_of_times_and_values_becomes_a_recording(cli, beats):
    lines = [f"{time},{value!r}" for time, value in enumerate(SIGNALS["bed-4"].tolist())]
    Path("bed.csv").write_text("\n".join(["time,value", *lines]))
    assert "needs --length" in cli.refusal("add new bed.csv")
    assert "this index holds series" in cli.refusal("add beats bed.csv")
    np.save("more.npy", SIGNALS["bed-7"])
    cli("add new bed.csv --length 32 --stride 2")
    cli("add new more.npy --name bed")
    with coconut_lsm.open_recordings("new", 32, stride=2) as index:
        assert_array_equal(index.get("bed"), np.concatenate(list(SIGNALS.values())))


def test_name_never_joins_the_recordings_of_one_file(cli, ward):
    assert "several recordings" in cli.refusal("add ward rows.npy --name all")
    assert cli.json("info ward")["recordings"] == 2


def test_files_that_share_a_recording_are_pointed_out(cli, tmp_path):
    for folder, signal in SIGNALS.items():
        (tmp_path / folder).mkdir()
        np.save(f"{folder}/ecg.npy", signal)
    cli("add new bed-4/ecg.npy bed-7/ecg.npy --recordings --length 32")
    assert "bed-7/ecg.npy goes on the end of 'ecg', after bed-4/ecg.npy" in cli.err


def test_a_pandas_series_with_its_header_gets_the_flag_that_reads_it(cli, beats, tmp_path):
    (tmp_path / "one.csv").write_text("\n".join(map(str, [0, *ROWS[3]])))
    assert "use --header" in cli.refusal("search beats one.csv")
    assert cli.json("search beats one.csv --header")[0]["id"] == 3


def test_long_signal_read_as_one_series_gets_advice(cli):
    np.save("long.npy", np.arange(70_000.0))
    assert "--recordings" in cli.refusal("add new long.npy")


def test_static_tree_takes_a_batch(cli):
    cli("build tree rows.npy")
    cli("add tree queries.npy")
    assert [hit["id"] for hit in cli.json("search tree queries.npy")] == [60, 61]


def test_second_writer_is_told_to_wait_while_readers_work(cli, beats):
    with coconut_lsm.open("beats") as index:
        index.add(ROWS[:5])
        assert "Wait for that writer" in cli.refusal("add beats rows.npy")
        assert cli.json("info beats")["series"] == 65
        for line in ("search beats queries.npy", "verify beats", "export beats out.npy"):
            cli(line)
        cli("backup beats copy")
    assert cli.json("info copy")["series"] == 65


def test_empty_label_is_no_label_here_and_in_load(cli):
    Path("some.csv").write_text("label,a,b,c\nup,1,2,3\n,3,2,1\n")
    cli("add typed some.csv")
    with coconut_lsm.open("typed") as typed, coconut_lsm.open("loaded", 3) as loaded:
        loaded.load("some.csv")
        for index in (typed, loaded):
            assert index.search([1, 2, 3], k=2).labels.tolist() == ["up", None]


@pytest.mark.parametrize("command", ["add", "search"])
def test_file_given_before_the_index_is_told_the_order(cli, beats, command):
    assert "Name the index first" in cli.refusal(f"{command} rows.npy beats")
