"""A real writer process, on the real file system, killed at random moments."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from coconut_lsm import LockedError
from tests.conftest import SOAK
from tests.durability.recovering import assert_no_litter
from tests.durability.workloads import KINDS

WRITER = """
import os, sys
from tests.durability.workloads import KINDS
kind, seed, path, sync, start = sys.argv[1:]
workload = KINDS[kind](int(start) + 40, int(seed))
os.write(1, b"s")
index = workload.open(path, sync=sync == "True")
os.write(1, b"o")
for number in range(int(start), int(start) + 40):
    workload.apply(index, number)
    os.write(1, b".")
sys.stdin.read()
"""


def writer(*arguments):
    return subprocess.Popen(
        [sys.executable, "-c", WRITER, *map(str, arguments)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        bufsize=0,
        cwd=Path(__file__).parents[2],
        env={**os.environ, "OPENBLAS_NUM_THREADS": "1"},
    )


def acknowledged_before_kill(process, generator):
    """Kills it soon after it starts to open the index, or after one of its acknowledgements."""
    with process:
        try:
            said = b"".join(process.stdout.read(1) for _ in range(generator.randint(1, 18)))
            time.sleep(generator.uniform(0, 0.01))
        finally:
            process.kill()
        said += process.stdout.read()
    assert process.returncode == -signal.SIGKILL
    return said.count(b".")


@pytest.mark.parametrize("sync", [True, False])
@pytest.mark.parametrize("kind", KINDS)
def test_a_killed_writer_loses_no_batch_and_leaves_no_part_of_one(kind, sync, root):
    generator = random.Random(f"{kind}{sync}")
    for seed in range(5 if SOAK else 1):
        workload, path, number = KINDS[kind](0, seed), root / str(seed), 0
        workload.create(path).close()
        for _ in range(10 if SOAK else 3):  # each writer recovers what the last one left
            number += acknowledged_before_kill(writer(kind, seed, path, sync, number), generator)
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
    with writer("series", 0, path, True, 0) as process:
        try:
            assert process.stdout.read(1) + process.stdout.read(1) == b"so"
            with pytest.raises(LockedError, match="read_only=True"):
                workload.open(path)
        finally:
            process.kill()
    with workload.open(path) as index:
        workload.check(index, 0, 40)
