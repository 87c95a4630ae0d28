import os
from pathlib import Path

import numpy as np

from .conftest import ROWS

LOGGER = "time,unit,x,y\n2024-03-01 08:00,C,1.5,7\n2024-03-01 08:01,C,,8\n2024-03-01 08:02,C,2,9\n"


def test_a_table_shows_its_roles_shape_clock_and_first_values(cli):
    Path("x.csv").write_text(LOGGER)
    before = os.listdir()
    assert cli("inspect x.csv --channel x").splitlines()[2:] == [
        "column  name  role",
        "     1  time  times",
        "     2  unit  left out",
        "     3  x     values",
        "     4  y     left out",
        "",
        "1 recording:",
        "name  channels  samples  missing  clock" + " " * 41 + "first values",
        "x            1        3        1  2024-03-01T08:00:00Z to 2024-03-01T08:02:00Z  1.5 nan 2",
    ]
    assert os.listdir() == before


def test_a_refusal_comes_with_the_columns(cli):
    Path("x.csv").write_text(LOGGER)
    assert cli.run("inspect x.csv") == 1
    assert "3  x     numbers" in cli.out
    assert "--channel x, --channel y" in cli.err


def test_other_formats_show_their_series_or_their_clock(cli):
    found = cli.json("inspect rows.npy")["series"]
    assert (found["count"], found["length"], found["channels"]) == (60, 32, 1)
    np.testing.assert_allclose(found["first"][1]["values"], ROWS[1, :6], rtol=1e-6)
    assert "60 series of length 32:" in cli("inspect rows.npy")
    np.save("x.npy", np.arange(202, dtype=np.int16).reshape(2, 101))
    (found,) = cli.json("inspect x.npy --channels all --rate 50 --start 2024-03-01")["recordings"]
    assert (found["channels"], found["samples"], found["rate"]) == (2, 101, 50)
    assert found["last_time"] == "2024-03-01T00:00:02Z"


def test_the_files_text_cannot_command_the_terminal(cli):
    Path("x.csv").write_text("name\x1b[2J,a,b\n\x1b[2Jup,1,2\n")
    assert "\x1b" not in cli("inspect x.csv")
