"""The programs of release 0.1 go on working, and so do filters on the runs that it wrote.

`test_released_indexes.py` has the tests that apply to the indexes of every release.
"""

from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm.search.conditions import SCANNED_ROWS
from tests.fixtures.released import copied
from tests.oracle import assert_exact, scanned

MANUAL = Path(__file__).parent / "fixtures" / "manual-0.1"
SERIES = ["series", "series-large"]


@pytest.mark.parametrize("page", ["README", "guide", "recipes", "files", "durability"])
def test_the_python_examples_of_its_manual_run_unchanged(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    file = MANUAL / f"{page}.txt"
    exec(compile(file.read_text(), file, "exec"), {"__name__": "example"})


def check_filters(index, rows):
    """`rows` are [id, values, time, label], in order of arrival."""
    assert scanned(index.scan()) == sorted(rows)
    for only, passing in [
        ({"label": "label 3"}, [row for row in rows if row[3] == "label 3"]),
        ({"since": 40, "until": 50}, [row for row in rows if 40 <= row[2] < 50]),
        ({"last": 5}, rows[-5:]),
        ({"last": len(rows) - 9}, rows[9:]),
    ]:
        ids, values, _, _ = zip(*passing, strict=True)
        assert index.ids(**only).tolist() == sorted(ids)
        assert_exact(index.search(rows[0][1], 3, **only), np.array(values), rows[0][1], 3, ids)


@pytest.mark.parametrize("name", SERIES)
def test_runs_that_have_no_orders_are_listed_filtered_and_expired(name, path, kernel_set):
    rows = copied(f"0.1/{name}", path)["rows"]
    with coconut_lsm.open(path, read_only=True) as reader:
        check_filters(reader, rows)
    with coconut_lsm.open(path, sync=False) as index:
        left = [row for row in rows if row[2] >= 8]
        assert index.expire(8) == len(rows) - len(left)
        oldest = index._view().runs[0].run
        assert name == "series" or (
            oldest.rows > SCANNED_ROWS and not oldest.has_secondary_index("times")
        )
        check_filters(index, left)
        index.compact()
        assert index._view().runs[0].run.has_secondary_index("times")
        check_filters(index, left)
