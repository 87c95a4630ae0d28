"""The Python examples in the manual of release 0.2 run unchanged.

Those that need a service or a cluster run in `server/test_manual.py` and `cluster/test_manual.py`.
"""

import pytest

from tests.examples import (
    CLUSTER_PAGE,
    MANUAL_0_2,
    REFERENCE_PAGE,
    SERVICE_PAGES,
    blocks_in,
    doctest_of_0_2,
    page_of_0_2,
    run_doctest,
    run_python_blocks,
)

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")

PAGES = {
    file.relative_to(MANUAL_0_2).with_suffix(".md").as_posix() for file in MANUAL_0_2.rglob("*.txt")
}
LOCAL_PAGES = sorted(PAGES - {REFERENCE_PAGE, CLUSTER_PAGE, *SERVICE_PAGES})
DOCTESTS = blocks_in(page_of_0_2(REFERENCE_PAGE), "pycon")
REMOTE_DOCTESTS = doctest_of_0_2("coconut_lsm.connect("), doctest_of_0_2("ShardedIndex(")
LOCAL_DOCTESTS = [example for example in DOCTESTS if example not in REMOTE_DOCTESTS]


def test_no_stored_example_is_missing():
    assert sum(len(blocks_in(page_of_0_2(page), "python")) for page in PAGES) == 63
    assert len(DOCTESTS) == 80


@pytest.mark.parametrize("page", LOCAL_PAGES)
def test_the_python_examples_of_a_page_run_unchanged(page):
    run_python_blocks(page_of_0_2(page), page)


@pytest.mark.parametrize("example", LOCAL_DOCTESTS, ids=range(len(LOCAL_DOCTESTS)))
def test_an_example_of_the_python_reference_prints_what_it_did(example):
    result = run_doctest(example, REFERENCE_PAGE)
    assert result.attempted and not result.failed
