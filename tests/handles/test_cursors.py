"""A cursor is taken wherever it means what it meant, and refused with the cause elsewhere."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import InputError
from coconut_lsm.lsm import history
from tests.oracle import walks

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "v1"


@pytest.fixture(params=[coconut_lsm.open, coconut_lsm.open_recordings])
def opener(request):
    return request.param


def pattern_for(index):
    return walks(1, index.length, seed=9)[0]


def plant(index):
    if isinstance(index, coconut_lsm.Index):
        index.add(pattern_for(index))
    else:
        index.append("planted", np.append(pattern_for(index), np.nan))


def watch(index, cursor=None):
    return index.watch(pattern_for(index), 0.01, cursor=cursor)


def test_any_change_to_the_text_is_refused(opener):
    with opener(None, 8) as index:
        plant(index)
        text = watch(index).cursor
        changed = [text[:at] + "AB"[c == "A"] + text[at + 1 :] for at, c in enumerate(text)]
        cut = [text[:end] for end in range(len(text))]
        for bad in [
            *changed,
            *cut,
            text + "A",
            text + text,
            "é",
            "\0",
            "{}",
            f"{text[:9]} {text[9:]}",
        ]:
            with pytest.raises(InputError, match=r"cursor .* is malformed"):
                watch(index, bad)
        with pytest.raises(InputError, match="cursor must be text"):
            watch(index, 0)
        assert watch(index, f"{text}\n").cursor == text


def test_another_index_at_the_same_path_is_refused_even_by_a_running_watch(opener, path):
    opener(path, 8).close()
    running = watch(opener(path, read_only=True))
    shutil.rmtree(path)
    with opener(path, 8) as index:
        for use in (running.poll, lambda: watch(index, running.cursor)):
            with pytest.raises(InputError, match="cursor is from another index"):
                use()


def test_a_repaired_index_is_another(opener, path, tmp_path):
    with opener(path, 8) as index:
        plant(index)
        cursor = watch(index).cursor
    coconut_lsm.repair(path, tmp_path / "repaired")
    with opener(tmp_path / "repaired") as index, pytest.raises(InputError, match="repaired"):
        watch(index, cursor)


def test_a_backup_takes_the_cursors_from_before_it_and_never_a_later_one(opener, path, tmp_path):
    with opener(path, 8, sync=False) as index:
        plant(index)
        earlier = watch(index).cursor
        plant(index)
        index.backup(tmp_path / "backup")
        plant(index)
        later = watch(index).cursor
    with opener(tmp_path / "backup", sync=False) as restored:
        for writes in range(4):
            assert len(watch(restored, earlier).poll()) == 1 + writes
            with pytest.raises(InputError, match=r"cursor covers writes that .* does not have"):
                watch(restored, later)
            plant(restored)


def test_a_cursor_outlasts_the_writers_that_the_index_remembers(opener, path, monkeypatch):
    monkeypatch.setattr(history, "MOST_EPOCHS", 2)
    cursors = []
    for writes in (0, 1, 1, 0, 0, 1, 1):
        with opener(path, 8, sync=False) as index:
            for _ in range(writes):
                plant(index)
            cursors.append(watch(index).cursor)
    with opener(path, read_only=True) as index:
        assert [len(watch(index, cursor).poll()) for cursor in cursors] == [4, 3, 2, 2, 2, 1, 0]


def test_a_stale_reader_takes_a_writers_cursor_and_starts_from_the_present(opener, path):
    with opener(path, 8, sync=False) as index:
        readers = [opener(path, read_only=True) for _ in range(2)]
        plant(index)
        watches = watch(readers[0], watch(index).cursor), watch(readers[1])
        plant(index)
        assert [len(each.poll()) for each in watches] == [1, 1]


@pytest.mark.parametrize("name", ["series", "series-unflushed", "recordings-unflushed"])
def test_a_cursor_of_format_version_1_survives_the_upgrade(name, path):
    opener = coconut_lsm.open if name.startswith("series") else coconut_lsm.open_recordings
    shutil.copytree(VERSION_1 / name, path)
    running = watch(opener(path, read_only=True))
    cursors = [running.cursor]
    with opener(path) as index:
        cursors.append(watch(index).cursor)
    with opener(path) as index:
        plant(index)
        assert [len(watch(index, cursor).poll()) for cursor in cursors] == [1, 1]
    assert len(running.poll()) == 1


@pytest.mark.parametrize(("spread", "most"), [(1, 150), (10**7, 1000)])
def test_the_cursor_of_200_recordings_is_short_and_safe_in_a_url(spread, most):
    seconds = np.random.default_rng(0).integers(spread, size=200) + 10**6
    starts = {f"web-{n}": np.datetime64(int(second), "s") for n, second in enumerate(seconds)}
    with coconut_lsm.open_recordings(None, "any") as hosts:
        hosts.append_many({name: [0] for name in starts}, rate=1)
        hosts.append_many({name: [1] for name in starts}, start=starts)
        cursor = hosts.watch([1, 2, 3], 1).cursor
        assert hosts.watch([1, 2, 3], 1, cursor=cursor).cursor == cursor
    assert re.fullmatch(rf"A[\w-]{{50,{most}}}", cursor, re.ASCII)
