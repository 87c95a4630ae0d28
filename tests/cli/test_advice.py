"""Errors from beneath the readers name flags on the command line, and keywords in Python."""

import pickle
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from tests.cli.conftest import ROWS


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("add beats rows.npy --leaf-size 5", "with --leaf-size 64, not 5. Leave --leaf-size out"),
        ("add beats rows.npy --no-normalize", "--normalize, not --no-normalize. Leave --no-norm"),
        ("add new rows.npy --leaf-size 0", "error: --leaf-size must be"),
        ("add new rows.npy --memory lots", "error: --memory must be"),
        ("build new rows.npy --fill-factor 0", "error: --fill-factor must be"),
        ("search beats queries.npy -k 0", "error: -k must be"),
        ("search beats queries.npy --dtw -1", "error: --dtw is the radius"),
        ("search beats queries.npy --since 2025-01-01 --until 2024-01-01", "is after --until"),
        ("delete beats 99999999999999999999", "is not an id"),
    ],
)
def test_a_bad_value_is_named_by_its_flag(cli, beats, line, said):
    assert said in cli.refusal(line)


def test_a_bad_value_that_came_from_the_file_names_no_flag(cli):
    np.save("wide.npy", np.zeros((2, 70_000)))
    assert "error: length must be" in cli.refusal("motifs wide.npy")
    np.save("deep.npy", np.zeros((2, 300, 400)))
    assert "error: channels must be" in cli.refusal("motifs deep.npy --channels all")


def test_the_advice_for_a_nan_in_a_file_that_is_read_in_place_works(cli):
    np.save("gap.npy", np.where(np.arange(60)[:, None] == 7, np.nan, ROWS))
    assert "row 7 has a NaN at position 0. Use --missing skip" in cli.refusal("build tree gap.npy")
    assert "59 series" in cli("build tree gap.npy --missing skip")


def test_the_advice_for_a_recording_works(cli):
    lines = (f"2024-03-01T00:00:{second:02},{second % 7}\n" for second in range(40))
    Path("dated.csv").write_text("time,value\n" + "".join(lines))
    assert "add --recordings --length N" in cli.refusal("build tree dated.csv")
    cli("add ward dated.csv --recordings --length 8")
    np.save("signal.npy", ROWS[0])
    assert "another --name" in cli.refusal("add ward signal.npy --name dated --rate 5")
    cli("add ward signal.npy --name other --rate 5")


def test_a_bare_size_is_warned_of_with_the_flag(cli):
    cli("add new rows.npy --memory 512")
    assert "use --memory 512MB." in cli.err


def test_python_is_told_the_keyword_also_after_pickling(cli, beats):
    with pytest.raises(coconut_lsm.InputError) as caught:
        coconut_lsm.open("beats", leaf_size=5)
    assert "leaf_size=64, not 5. Leave leaf_size out" in str(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
