import os
import shutil

import pytest

import coconut_lsm
from coconut_lsm import InputError, LockedError
from coconut_lsm.storage.folder import Folder, staged
from tests.durability.disk import image_of, lay_out


@pytest.mark.parametrize("name", ["notes.txt", "20240101.log"])
def test_a_folder_of_other_files_is_refused_and_left_alone(name, path):
    lay_out({name: b"mine"}, path)
    with pytest.raises(InputError, match=f"holds other files, such as '{name}'"):
        coconut_lsm.open(path, length=16)
    assert image_of(path) == {name: b"mine"}


def test_opening_clears_half_written_files_and_keeps_the_users(path):
    coconut_lsm.open(path, length=16).close()
    for name in ("00000090.run", "00000091.log", "00000092.spill", "MANIFEST.next", "notes.txt"):
        (path / name).write_bytes(b"half")
    coconut_lsm.open(path).close()
    assert sorted(os.listdir(path)) == ["LOCK", "MANIFEST", "notes.txt"]


def test_new_files_are_numbered_above_all_that_exist(path):
    lay_out({"00000041.run": b""}, path)
    folder = Folder(str(path))
    folder.number_from(7)
    assert folder.new_file("log") == str(path / "00000042.log")


def test_a_torn_stamp_in_the_lock_file_is_written_again(path):
    coconut_lsm.open(path, length=16).close()
    stamp = (path / "LOCK").read_bytes()
    (path / "LOCK").write_bytes(bytes(len(stamp)))
    coconut_lsm.open(path).close()
    assert (path / "LOCK").read_bytes() == stamp


def test_a_staged_folder_vanishes_if_its_block_fails(path):
    with pytest.raises(KeyboardInterrupt), staged(str(path)) as folder:
        open(folder.new_file("run"), "x").close()
        raise KeyboardInterrupt
    assert os.listdir(path.parent) == []


def test_a_second_attempt_on_a_path_does_not_disturb_the_first(path):
    with staged(str(path)) as folder:
        open(folder.new_file("run"), "x").close()
        with pytest.raises(LockedError, match=r"elsewhere\. Try again"), staged(str(path)):
            pass
    assert sorted(os.listdir(path)) == ["00000001.run", "LOCK"]


@pytest.mark.parametrize("dropped", [False, True])
def test_a_writer_whose_folder_was_deleted_leaves_a_new_index_there_alone(path, dropped):
    old = coconut_lsm.open(path, 3)
    old.add([[1, 2, 3]])
    shutil.rmtree(path)
    with coconut_lsm.open(path, 3) as new:
        new.add([[3, 2, 1], [1, 3, 1]])
        if dropped:
            del old
        else:
            with pytest.raises(coconut_lsm.StorageError, match="LOCK was removed or replaced"):
                old.close()
        new.verify()
    with coconut_lsm.open(path) as again:
        assert again.get([0, 1]).tolist() == [[3, 2, 1], [1, 3, 1]]


def test_a_log_of_the_users_own_in_the_folder_is_left_alone(path):
    coconut_lsm.open(path, 3).close()
    (path / "20261221.log").write_text("notes")
    coconut_lsm.open(path).close()
    assert (path / "20261221.log").read_text() == "notes"
