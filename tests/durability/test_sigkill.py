"""A real writer process, on the real file system, killed at random moments."""

import random
import signal
import time

import pytest

from coconut_lsm import LockedError
from tests.conftest import SOAK
from tests.durability.recovering import assert_no_litter
from tests.durability.workloads import KINDS
from tests.processes import rest_of, running


def write(parent, kind, seed, path, sync, start):
    workload = KINDS[kind](start + 40, seed)
    parent.send("starting")
    index = workload.open(path, sync=sync)
    parent.send("open")
    for number in range(start, start + 40):
        workload.apply(index, number)
        parent.send("written")
    parent.recv()


def acknowledged_before_kill(generator, *arguments):
    """Kills it soon after it starts to open the index, or after one of its acknowledgements."""
    with running(write, *arguments) as (process, writer):
        said = [writer.recv() for _ in range(generator.randint(1, 18))]
        time.sleep(generator.uniform(0, 0.01))
        process.kill()
        said += rest_of(writer)
    assert process.exitcode == -signal.SIGKILL
    return said.count("written")


@pytest.mark.parametrize("sync", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_killed_writer_loses_no_batch_and_leaves_no_part_of_one(kind, sync, root):
    generator = random.Random(f"{kind}{sync}")
    for seed in range(5 if SOAK else 1):
        workload, path, number = KINDS[kind](0, seed), root / str(seed), 0
        workload.create(path).close()
        for _ in range(10 if SOAK else 3):  # each writer recovers what the last one left
            number += acknowledged_before_kill(generator, kind, seed, path, sync, number)
            workload.extend(number + 1)
            with workload.open(path, read_only=True) as reader:
                number = workload.check(reader, number, number + 1)
                reader.verify()
        with workload.open(path) as index:
            workload.check(index, number)
            workload.check_writable(index, number)
        assert_no_litter(path)


def test_another_process_holds_the_lock_until_it_is_killed(path):
    workload = KINDS["series"](40)
    workload.create(path).close()
    with running(write, "series", 0, path, True, 0) as (_, writer):
        assert [writer.recv(), writer.recv()] == ["starting", "open"]
        with pytest.raises(LockedError, match="read_only=True"):
            workload.open(path)
    with workload.open(path) as index:
        workload.check(index, 0, 40)
