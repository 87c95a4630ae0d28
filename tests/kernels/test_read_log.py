"""The compiled reader of logs stops where its reference does, whatever the bytes."""

import functools

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import kernels
from coconut_lsm.kernels.layout import LOGGED_ROW_DTYPE
from coconut_lsm.kernels.reference import storage
from tests.oracle import walks

pytestmark = pytest.mark.skipif(not kernels.native(), reason="needs the compiled kernels")


def logged(index, writes):
    """The log's bytes and salt, and where each record begins and the last ends."""
    ends = []
    for write, *arguments in writes:
        write(*arguments)
        [log] = index._engine.version.files().logs
        ends.append(log.size)
    return log.data.copy(), log.salt, [log.first_record(), *ends]


@pytest.fixture(scope="module", params=["series", "recordings"])
def log(request):
    if request.param == "recordings":
        with coconut_lsm.open_recordings(None, 3) as ward:
            chunks = [("a", [1.5, np.nan]), ("é", np.arange(9, dtype="i1")), ("a", [2])]
            return logged(ward, [*((ward.append, *chunk) for chunk in chunks), (ward.delete, "a")])
    with coconut_lsm.open(None, 3) as index:
        labelled = functools.partial(index.add, times=4, labels=["a", None, "é"])
        writes = [(index.add, [1, 2, 3]), (labelled, np.eye(3, dtype="u1"))]
        writes.append((index.add, walks(2, 3), [2, 9]))
        return logged(index, [*writes, (index.delete, [0, 9]), (index.expire, 5)])


def read(data, start, salt, threads=1):
    """The rows, and where the good records end, once both readers agree on all that they find."""
    ours, theirs = (m.read_log(data, start, salt, threads) for m in (kernels.native(), storage))
    assert tuple(ours) == theirs
    return np.frombuffer(ours[0], LOGGED_ROW_DTYPE), ours[2]


def test_a_good_log_is_read_from_any_record_and_only_with_its_own_salt(log):
    data, salt, edges = log
    for start in edges:
        assert read(data, start, salt)[1] == len(data)
        assert read(data, start, salt + 1)[1] == start


def test_a_cut_log_ends_with_its_last_whole_record(log):
    data, salt, edges = log
    for cut in range(edges[0], len(data)):
        assert read(data[:cut].copy(), edges[0], salt)[1] == max(e for e in edges if e <= cut)


def test_a_flipped_bit_ends_a_log_before_its_record(log):
    data, salt, edges = log
    for at in range(edges[0], len(data)):
        for bit in (at % 7, 7):
            flipped = data.copy()
            flipped[at] ^= 1 << bit
            assert read(flipped, edges[0], salt)[1] == max(e for e in edges if e <= at)


def test_threads_agree_on_the_first_of_several_damaged_rows():
    with coconut_lsm.open(None, 256) as index:
        data, salt, edges = logged(index, [(index.add, walks(500, 256))] * 20)
    for record in (19, 11, 2, 0):
        data[edges[record + 1] - 1] ^= 1
        rows, end = read(data, edges[0], salt, threads=3)
        assert (len(rows), end) == (500 * record, edges[record])
