"""A watch, with a signal handler, Ctrl-C or a fork in the middle of a call."""

import contextlib
import os
import signal
import threading

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError
from tests.durability.file_systems import Watched
from tests.durability.test_interrupts import interrupted
from tests.oracle import walks

ROW = walks(1, 8)[0]


def ends(call):
    """On a thread of its own, so that a deadlock fails the test and does not hang it."""
    results = []
    thread = threading.Thread(target=lambda: results.append(call()), daemon=True)
    thread.start()
    thread.join(10)
    assert results, "it is stuck, or has raised"
    return results[0]


@pytest.mark.parametrize("handler", ["poll", "add"])
@pytest.mark.parametrize("call", ["poll", "add"])
def test_a_handler_is_served_or_refused_and_each_match_comes_once(path, call, handler):
    with Watched():
        index = coconut_lsm.open(path, 8)
        watch, found, added = index.watch(ROW, np.inf), [], []
        calls = {
            "poll": lambda: found.extend(watch.poll().ids),
            "add": lambda: added.extend(index.add(ROW)),
        }

        def handle():
            with contextlib.suppress(InputError):
                calls[handler]()

        def sweep():
            for at in range(10_000):
                calls["add"]()
                if len(interrupted(calls[call], at, handle)) <= at:
                    return at

        assert ends(sweep) > 20
        calls["poll"]()
        index.close()
    assert sorted(found) == sorted(added) == list(range(len(added)))


def test_a_handler_can_close_a_reader_in_the_middle_of_a_poll(path):
    def check(at):
        reader = coconut_lsm.open(path, read_only=True)
        watch, closed = reader.watch(ROW, 0.1), []

        def poll():
            with contextlib.suppress(InputError):
                watch.poll()

        interrupted(poll, at, lambda: closed.append(reader.close()))
        if closed:
            with pytest.raises(InputError, match="is closed"):
                len(reader)
        return bool(closed)

    with Watched(), coconut_lsm.open(path, 8) as index:
        index.add(ROW)
        assert ends(lambda: next(at for at in range(10_000) if not check(at))) > 20


def test_ctrl_c_anywhere_in_a_poll_leaves_its_matches_to_the_next():
    with coconut_lsm.open(None, 8) as index:
        watch, found = index.watch(ROW, np.inf), []
        for at in range(10_000):
            index.add(ROW)
            points = interrupted(lambda: found.append(watch.poll()), at)
            found.append(watch.poll())
            if len(points) <= at:
                break
        assert [id_ for hits in found for id_ in hits.ids] == list(range(at + 1))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_can_poll_a_watch_that_a_thread_of_its_parent_was_polling(path, monkeypatch):
    stuck, go, hits = threading.Event(), threading.Event(), coconut_lsm.Index._hits
    with coconut_lsm.open(path, 8, sync=False) as index:
        watch = index.watch(ROW, np.inf)
        index.add(ROW)
        with monkeypatch.context() as patch:
            patch.setattr(
                coconut_lsm.Index, "_hits", lambda *a: (stuck.set(), go.wait(20), hits(*a))[2]
            )
            (thread := threading.Thread(target=watch.poll)).start()
            assert stuck.wait(20)
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGALRM, signal.SIG_DFL)
                signal.alarm(10)
                os._exit(watch.poll().ids.tolist() != [0])
            finally:
                os._exit(2)
        go.set()
        thread.join()
        assert os.waitpid(child, 0)[1] == 0
