import contextlib
import random
from collections import Counter

import pytest

from coconut_lsm import CorruptionError, kernels
from coconut_lsm.storage import log
from tests.conftest import SOAK
from tests.durability.damage import SPECIMENS, damaged, flipped, specimen, without
from tests.durability.disk import image_of, lay_out
from tests.durability.file_systems import Watched
from tests.durability.workloads import KINDS, Series, Tree


@contextlib.contextmanager
def right_or_named(name, outcomes):
    try:
        yield
        outcomes["right"] += 1
    except CorruptionError as error:
        assert name in str(error)
        outcomes["named"] += 1


def in_live_mark(image, name, how, specimen_name):
    """The mark of an unflushed log may be torn by a power cut, so a bad one is not damage."""
    newest = max(other for other in image if other.endswith(".log"))
    in_synced_offset = how[0] == "flip" and log.SYNCED_OFFSET_AT <= how[1] < log.FRAME_AT
    return specimen_name.endswith("open") and name == newest and in_synced_offset


@pytest.mark.parametrize("which", SPECIMENS)
def test_damage_gives_the_right_answer_or_names_the_file(which, path, monkeypatch):
    workload, whole = specimen(which)
    generator, outcomes, state = random.Random(which), Counter(), workload.states[-1]
    for _ in range(250 if SOAK else 25):
        monkeypatch.setenv("COCONUT_KERNELS", generator.choice(kernels.available()))
        image, name, how = damaged(whole, generator)
        lay_out(image, path)
        with right_or_named(name, outcomes), workload.open(path, read_only=True) as index:
            with right_or_named(name, outcomes):
                workload.check_search(index, state, dtw=generator.choice([0, 2]))
            with right_or_named(name, outcomes):
                workload.check(index)
            index.verify()
            assert name == "LOCK" or in_live_mark(whole, name, how, which), f"missed {name} {how}"
        assert image_of(path) == image

        # A merge must not give damaged bytes a new, good checksum.
        with Watched(), right_or_named(name, outcomes), workload.open(path) as index:
            if isinstance(workload, Tree):
                index.add(workload.query)
                workload.check_search(index, [*state, workload.query.tolist()])
            else:
                index.compact()
                workload.check(index)
    assert outcomes["named"] >= 20


def unflushed(workload, path, sync):
    """The image of a killed writer with three batches in its log, the log, and where each ends."""
    with workload.create(path, memory="1MB", sync=sync) as index:
        ends = []
        for number in range(3):
            workload.apply(index, number)
            [file] = path.glob("*.log")
            ends.append(file.stat().st_size)
        return image_of(path), file.name, ends


@pytest.mark.parametrize("kind", KINDS)
def test_a_torn_tail_is_dropped_but_the_same_harm_to_synced_bytes_is_corruption(kind, root):
    workload, path = KINDS[kind](3), root / "copy"
    for sync in (False, True):
        image, name, ends = unflushed(workload, root / str(sync), sync)
        data = image[name]
        harms = [(data[: ends[2] - 1], 2), (data[: ends[1]], 2), (data[: ends[0] + 9], 1)]
        harms += [(flipped(data, ends[2] - 1), 2), (flipped(data, ends[0] + 9), 1)]
        for harmed, kept in harms:
            lay_out(image | {name: harmed}, path)
            if sync:
                with pytest.raises(CorruptionError, match=name):
                    workload.open(path)
                assert image_of(path) == image | {name: harmed}
            else:
                with workload.open(path) as index:
                    workload.check(index, kept)


def test_garbage_after_the_synced_records_is_dropped(root):
    workload = Series(3)
    image, name, ends = unflushed(workload, root / "first", True)
    lay_out(image | {name: image[name] + image[name][ends[0] : ends[1]]}, root / "copy")
    with workload.open(root / "copy") as index:
        workload.check(index)
        index.verify()


def test_a_shortened_log_is_corruption_after_a_clean_close_without_sync(path):
    _, name, ends = unflushed(workload := Series(3), path, False)
    (path / name).write_bytes((path / name).read_bytes()[: ends[1]])
    with pytest.raises(CorruptionError, match=f"{name} has .* bytes, and should have"):
        workload.open(path)


@pytest.mark.parametrize("steps, lost", [(0, []), (3, []), (3, ["LOCK"])])
@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_manifest_never_looks_like_a_new_index(kind, steps, lost, path):
    workload = KINDS[kind](steps)
    with workload.create(path) as index:
        workload.run(index)
    for name in ("MANIFEST", *lost):
        (path / name).unlink()
    before = image_of(path)
    for opening in (workload.create, workload.open):
        with pytest.raises(CorruptionError, match=r"MANIFEST is missing.*repair"):
            opening(path)
    assert image_of(path) == before


@pytest.mark.parametrize("extension", [".log", ".run"])
def test_a_file_of_another_index_is_not_taken_for_ours(extension, root):
    workload, images = Series(1), []
    for name in "ab":
        with workload.create(root / name) as index:
            workload.run(index)
        images.append(image_of(root / name))
    [name] = [name for name in images[0] if name.endswith(extension)]
    lay_out(without(images[0], name) | {name: images[1][name]}, root / "mixed")
    with pytest.raises(CorruptionError, match=name), workload.open(root / "mixed") as index:
        index.verify()


def test_verify_finds_damage_in_pages_that_the_handle_has_already_read(path):
    workload, image = specimen("series")
    lay_out(image, path)
    name = max(image, key=lambda name: name.endswith(".run") * len(image[name]))
    with workload.open(path, read_only=True) as index:
        workload.check(index)
        index.verify()
        with (path / name).open("r+b") as file:
            file.write(flipped(image[name], 100))
        with pytest.raises(CorruptionError, match=name):
            index.verify()
