"""Recording a workload with its points of acknowledgement, and checking what a crash leaves."""

import re

from coconut_lsm.storage import manifest
from coconut_lsm.storage.folder import Folder

ABSENT = -1  # as the lowest state allowed: creating the index was never acknowledged


def record_steps(workload, index, recorder, sync):
    """Yields the number of each step before it starts."""
    low = 0
    recorder.progress(0, 0)
    for number, (name, _) in enumerate(workload.steps):
        recorder.progress(low, number + 1)
        yield number
        workload.apply(index, number)
        low = number + 1 if sync or name in workload.ALWAYS_DURABLE else low
        recorder.progress(low, number + 1)


def reopened(workload, path, low):
    return workload.create(path) if low == ABSENT else workload.open(path)


def check_recovery(workload, path, low, high):
    """The index opens in a state from `low` to `high`, is whole, and goes on working."""
    if low != ABSENT:
        with workload.open(path, read_only=True) as reader:
            low = high = workload.check(reader, low, high)
            reader.verify()
    with reopened(workload, path, low) as index:
        number = workload.check(index, max(0, low), high)
        workload.check_writable(index, number)
        index.verify()
    assert_no_litter(path)
    return number


def assert_no_litter(path):
    named = re.findall(r"\d{8}\.\w+", str(manifest.read(Folder(str(path)))))
    assert {file.name for file in path.iterdir()} == {"MANIFEST", "LOCK", *named}
    assert [file.name for file in path.parent.glob(".*")] == []
