"""Search with 3 GB of memory available. `python -m benchmarks.beyond_memory` has more options."""

import time

import pytest

from .beyond_memory.parts import PARTS, measure
from .beyond_memory.setup import DiskTooSmall, Setup
from .race import OURS


@pytest.fixture(scope="module")
def shared(module_scratch):
    setup = Setup(module_scratch)
    yield setup
    setup.limit.release()


@pytest.mark.parametrize("part", PARTS)
def test_part(sheet, shared, part):
    begun = time.perf_counter()
    try:
        for figure in measure(shared, part):
            sheet.figure(figure.measure, figure.value, figure.unit, figure.target)
    except DiskTooSmall as error:
        pytest.skip(str(error))
    sheet.line(f"beyond memory, all of the part {part}", OURS, [time.perf_counter() - begun])
