import csv
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import coconut_lsm
from coconut_lsm.cli import export
from tests.cli.conftest import HOSTILE, ROWS, SIGNALS, TIMES

TRICKY = [*HOSTILE, "'=x", "''-1", "'a", "-1", "+1.5", " a ", "2.0", "NaN", "\tx", "\rx"]
TRICKY += ["a\0b"] if sys.version_info >= (3, 11) else []


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(export, "_VALUES_PER_CHUNK", 32 * 16)


def contents(path):
    with coconut_lsm.open(path) as index:
        hits = index.search(ROWS[0], k=100)
        order = np.argsort(hits.ids)
        return hits.ids[order], hits.times[order], hits.labels[order], index.get(hits.ids[order])


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("times", [TIMES + np.arange(60) * 100_000_010, 2**62 - np.arange(60)])
@pytest.mark.parametrize("labels", [[None] * 60, (TRICKY + [None, "é", "#"] * 20)[:60]])
def test_series_come_back_as_they_were(cli, suffix, times, labels):
    with coconut_lsm.open("old", 32) as index:
        index.add(ROWS, np.arange(60) * 2**54 - 7, times=times, labels=labels)
        index.delete([59 * 2**54 - 7])
    assert "59 series" in cli(f"export old out.{suffix}")
    cli(f"add new out.{suffix}")
    for new, old in zip(contents("new"), contents("old"), strict=True):
        assert_array_equal(new, old, strict=suffix == "parquet" or new.ndim == 1)


def test_no_cell_of_a_csv_is_a_formula(cli):
    with coconut_lsm.open("old", 32) as index:
        index.add(ROWS[:5], labels=["=1+1", "+A1", "-2+3", "@x", "\t=1"])
    cli("export old out.csv")
    with open("out.csv", newline="") as file:
        assert [row["label"][0] for row in csv.DictReader(file)] == ["'"] * 5


@pytest.mark.parametrize("suffix", ["npy", "parquet"])
def test_mixed_dtypes_are_widened_and_never_rounded(cli, suffix):
    batches = [(ROWS[:20] * 100).astype(np.int16), ROWS[20:40], ROWS[40:] + np.float64([1e9])]
    with coconut_lsm.open("old", 32) as index:
        for batch in batches:
            index.add(batch)
    cli(f"export old out.{suffix}")
    (found,) = coconut_lsm.read(f"out.{suffix}")
    assert_array_equal(found.values, np.vstack(batches), strict=True)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
@pytest.mark.parametrize("names", [["=bed", " b,c ", "'@d"], ["100", "2.0", "-1"]])
def test_recordings_come_back_with_their_names_and_gaps(cli, suffix, names):
    gappy = np.r_[np.full(70, np.nan), SIGNALS["bed-7"], np.nan, 1, np.nan]
    signals = dict(zip(names, [gappy, SIGNALS["bed-4"], [1.5]], strict=True))
    with coconut_lsm.open_recordings("old", 32) as index:
        for name, samples in signals.items():
            index.append(name, samples)
    cli(f"export old out.{suffix}")
    cli(f"add new out.{suffix} --recordings --length 32")
    with coconut_lsm.open_recordings("new") as index:
        assert list(index.recordings()) == names
        for name, samples in signals.items():
            assert_array_equal(index.get(name), samples)


def test_npy_takes_one_recording(cli, ward):
    assert "--among" in cli.refusal("export ward out.npy")
    cli("export ward out.npy --among bed-7")
    assert_array_equal(np.load("out.npy"), SIGNALS["bed-7"], strict=True)


@pytest.mark.parametrize("suffix", ["npy", "csv", "parquet"])
def test_static_tree_is_exported_in_row_order(cli, suffix):
    cli("build tree rows.npy --materialized")
    cli(f"export tree out.{suffix}")
    (found,) = coconut_lsm.read(f"out.{suffix}")
    assert_array_equal(found.values, ROWS)


def test_empty_index_gives_an_empty_file_of_the_right_shape(cli):
    coconut_lsm.open("bare", 2).close()
    for suffix in ("npy", "csv", "parquet"):
        assert "0 series" in cli(f"export bare out.{suffix}")
    assert np.load("out.npy").shape == (0, 2)
    assert Path("out.csv").read_text() == "id,time,label,v0,v1\n"


def test_empty_tree_gives_an_empty_file_of_the_right_shape(cli):
    coconut_lsm.CoconutTree.build(np.empty((0, 2, 8)), "bare", length=8, channels=2).close()
    cli("export bare out.npy")
    assert np.load("out.npy").shape == (0, 2, 8)


def test_files_are_replaced_only_when_asked_and_never_under_a_tree(cli, beats):
    assert "--overwrite" in cli.refusal("export beats queries.npy")
    cli("export beats queries.npy --overwrite")
    assert_array_equal(np.load("queries.npy"), ROWS)
    cli("build tree rows.npy")
    assert "points into" in cli.refusal("export tree rows.npy --overwrite")


def test_failed_export_leaves_the_old_file_and_nothing_else(cli, monkeypatch):
    with coconut_lsm.open("old", 32) as index:
        index.add(ROWS, labels=["a"] * 59 + ["\ud800"])
    Path("out.csv").write_text("kept")
    before = sorted(os.listdir())
    assert "not valid Unicode" in cli.refusal("export old out.csv --overwrite")
    assert ".npy, .csv or .parquet" in cli.refusal("export old out.xlsx")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert 'pip install ".[parquet]"' in cli.refusal("export old out.parquet")
    assert (sorted(os.listdir()), Path("out.csv").read_text()) == (before, "kept")


def test_export_never_writes_over_a_file_of_the_index(cli, beats):
    assert "inside the index" in cli.refusal("export beats beats/MANIFEST --format csv --overwrite")
    assert "intact" in cli("verify beats")


@pytest.mark.skipif(sys.version_info >= (3, 11), reason="later Pythons read it")
def test_python_3_10_says_that_it_cannot_read_a_nul_back(cli):
    with coconut_lsm.open("old", 32) as index:
        index.add(ROWS, labels="a\0b")
    cli("export old out.csv")
    assert cli.run("add new out.csv") == 1
    assert "NUL" in cli.err
