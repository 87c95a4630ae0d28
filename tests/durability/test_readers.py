import errno
import os
import traceback

import pytest

from coconut_lsm import CoconutError, InputError, LockedError, StorageError, repair
from tests.durability.damage import SPECIMENS, specimen
from tests.durability.disk import image_of, lay_out
from tests.durability.file_systems import CHANGES, Watched, failure
from tests.durability.workloads import KINDS, Series, Tree

forking = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")


@pytest.fixture(params=KINDS)
def workload(request):
    return KINDS[request.param]()


def test_a_snapshot_keeps_its_state_through_merges_and_after_close(workload, path):
    with workload.create(path) as index:
        snapshots = [index.snapshot()]
        for number in range(len(workload.steps)):
            workload.apply(index, number)
            snapshots.append(index.snapshot())
        index.compact()
    for number, snapshot in enumerate(snapshots):
        with snapshot:
            workload.check(snapshot, number)
    with pytest.raises(InputError, match="snapshot is closed"):
        len(snapshots[0])


@pytest.mark.parametrize("memory", [1, "1MB"])
def test_a_reader_stays_where_it_was_until_it_refreshes(workload, memory, path):
    index = workload.create(path, sync=False, memory=memory)
    with index, workload.open(path, read_only=True) as reader:
        for number in range(len(workload.steps)):
            workload.apply(index, number)
            workload.check(reader, number)
            reader.refresh()
            workload.check(reader, number + 1)


@pytest.mark.parametrize("operation", ["size", "map"])
def test_a_reader_starts_again_if_a_merge_takes_a_file_from_under_it(workload, operation, path):
    def merge_once(name, target, *_):
        if name == operation and target.endswith(".run") and not merged:
            merged.append(target)
            index.compact()

    merged = []
    with workload.create(path) as index:
        workload.run(index)
        index.flush()
        with Watched(merge_once), workload.open(path, read_only=True) as reader:
            assert not os.path.exists(merged[0])
            workload.check(reader)


def test_a_reader_refuses_writes_and_creates_nothing(workload, path):
    with pytest.raises(InputError, match="no index at"):
        workload.create(path, read_only=True)
    assert not path.exists()
    workload.create(path).close()
    with workload.open(path, read_only=True) as reader:
        for write in (reader.flush, reader.compact, lambda: workload.apply(reader, 0)):
            with pytest.raises(InputError, match="read-only"):
                write()


@pytest.mark.parametrize("which", SPECIMENS)
def test_a_read_only_folder_can_be_searched_verified_and_copied(which, root):
    """Permissions do not bind root, so the file system itself refuses each change."""
    (workload, image), path, refused = specimen(which), root / "index", []

    def refuse(name, target, *_):
        if name in CHANGES and str(target).startswith(str(path)):
            refused.append(name)
            raise failure(errno.EROFS)

    lay_out(image, path)
    with Watched(refuse):
        with workload.open(path, read_only=True) as reader:
            workload.check(reader)
            reader.verify()
            if not isinstance(workload, Tree):
                reader.refresh()
                reader.backup(root / "backup")
        assert not refused
        if not isinstance(workload, Tree):
            assert repair(path, root / "repaired")["exact"]
        with pytest.raises(StorageError, match="Read-only file system"), workload.open(path) as ix:
            workload.apply(ix, 0)
    assert image_of(path) == image


def test_a_second_writer_is_refused_until_the_first_closes_or_is_dropped(workload, path):
    first = workload.create(path)
    workload.run(first, 0, 2)
    for _ in range(2):  # a refusal must not release the lock
        with pytest.raises(LockedError, match="open for writing elsewhere"):
            workload.open(path)
    first.close()
    workload.run(workload.open(path), 2, 3)
    with workload.open(path) as index:
        workload.check(index, 3)


def forked(work):
    """Starts `work` in a child. The result waits for it, and says whether it succeeded."""
    if child := os.fork():
        return lambda: os.waitpid(child, 0)[1] == 0
    try:
        work()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


@forking
def test_a_forked_child_can_search_but_not_write_or_release_the_lock(workload, path):
    def child():
        workload.check(index, number + 1)
        with pytest.raises(CoconutError, match="forked"):
            workload.apply(index, 0)
        index.refresh()
        workload.check(index, number + 1)
        index.close()

    with workload.create(path, threads=2) as index:
        for number in range(10):  # some forks come in the middle of a flush or a merge
            workload.apply(index, number)
            assert forked(child)()
        with pytest.raises(LockedError):
            workload.open(path)
        workload.run(index, 10)
        workload.check(index)
        index.verify()


@forking
def test_a_child_that_has_not_run_yet_does_not_keep_the_lock(path):
    workload, parent, (wait, release) = Series(1), os.getpid(), os.pipe()

    def hold_the_child(name, *_):
        if os.getpid() != parent:
            os.read(wait, 1)

    with Watched(hold_the_child):
        index = workload.create(path)
        succeeded = forked(lambda: None)
        try:
            index.close()
            with workload.open(path) as index:
                workload.run(index)
        finally:
            os.write(release, b"go")
            assert succeeded()
            os.close(wait)
            os.close(release)
