"""Signal handlers and the collector, which can run in the middle of any call."""

import contextlib
import threading
import time

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError
from tests.conftest import SOAK
from tests.durability.disk import lay_out
from tests.durability.file_systems import Watched
from tests.durability.test_interrupts import interrupted
from tests.durability.test_watch_signal_handlers import ends
from tests.oracle import walks

ROWS = walks(60, 8)
CALLS = {
    "search": lambda index: index.search(ROWS[0]),
    "delete": lambda index: index.delete(range(40)),
    "replace": lambda index: index.add(ROWS[59], 3),
}


@pytest.mark.parametrize("handler", ["read", "write"])
@pytest.mark.parametrize("call", CALLS)
def test_a_handler_that_uses_the_index_is_served_or_refused_and_harms_nothing(root, call, handler):
    def check(at):
        lay_out({}, root)
        added = []
        with coconut_lsm.open(root / "index", 8) as index:
            index.add(ROWS[:50])
            index.flush()
            index.add(ROWS[50:53])

            def handle():
                with contextlib.suppress(InputError):
                    len(index) if handler == "read" else added.extend(index.add(ROWS[53]))

            points = interrupted(lambda: CALLS[call](index), at, handle)
            expected = [*range(40 if call == "delete" else 0, 53), *added]
            assert index.ids().tolist() == expected and len(index) == len(expected)
        with coconut_lsm.open(root / "index", read_only=True) as index:
            assert index.ids().tolist() == expected and len(index) == len(expected)
            index.verify()
        return points

    with Watched():
        for at in range(0, len(check(None)), 4 if SOAK else 8):
            check(at)


def test_an_interrupted_refresh_shows_a_replacement_whole_or_not_at_all(root):
    with Watched(), coconut_lsm.open(root / "index", 8) as index:
        index.add(ROWS[:40])

        def check(at):
            with coconut_lsm.open(root / "index", read_only=True) as reader:
                index.add(np.roll(index.get(range(10)), 1, axis=0), range(10))
                points = interrupted(reader.refresh, at)
                assert reader.ids().tolist() == list(range(40))
            return points

        for at in range(0, len(check(None)), 3):
            check(at)


def test_a_close_that_is_refused_leaves_a_temporary_index_working():
    with coconut_lsm.open(None, 8) as index:

        def source():
            with pytest.raises(InputError, match="middle of a write"):
                index.close()
            yield ROWS

        assert index.load(source()) == 60 and index.add(ROWS[0]).tolist() == [60]


@pytest.mark.parametrize("caller", ["source", "progress"])
def test_an_ingest_from_inside_a_load_is_refused_even_if_its_stream_pauses(caller):
    index = coconut_lsm.open(None, 8)

    def pausing():
        yield ROWS[0]
        time.sleep(1)  # long enough for the timer thread of ingest to write the waiting row
        yield ROWS[1]

    def ingest_from(place):
        if place == caller:
            index.ingest(pausing())

    def source():
        yield ROWS
        ingest_from("source")

    def load():
        with pytest.raises(InputError, match="middle of a write"):
            index.load(source(), progress=lambda *_: ingest_from("progress"))
        return len(index)

    assert ends(load) == 0
    assert index.ingest(ROWS) == 60
    index.close()


def test_a_handle_that_is_collected_behind_a_copy_closes_on_another_thread(path):
    rows, closed = walks(5000, 256), threading.Event()

    def before(name, *_):
        if name == "sync" and threading.current_thread().name == "coconut-sync":
            index.close()  # as the collector would, while this thread holds the log's lock
            closed.set()

    with Watched(before), coconut_lsm.open(path, 256) as index:
        index.add(rows)
        assert closed.wait(60)
    with coconut_lsm.open(path) as again:
        assert len(again) == len(rows)


def test_a_retried_delete_that_finds_nothing_is_durable_all_the_same(path):
    syncs = []

    def before(name, *_):
        if name == "sync":
            syncs.append(name)
            if len(syncs) == 1:
                raise KeyboardInterrupt

    with coconut_lsm.open(path, 8) as index:
        index.add(ROWS)
        with Watched(before):
            with pytest.raises(KeyboardInterrupt):
                index.delete(3)
            assert index.delete(3) == 0 and len(syncs) == 2
