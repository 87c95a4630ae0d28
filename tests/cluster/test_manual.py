"""The examples for a cluster run, both in the current manual and in that of release 0.2."""

import pytest

from coconut_lsm.cluster import ShardedIndex
from tests.examples import (
    CLUSTER_PAGE,
    current_page,
    doctest_of_0_2,
    page_of_0_2,
    run_doctest,
    run_python_blocks,
)

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.fixture(autouse=True)
def examples_use_the_shared_cluster(client, monkeypatch):
    monkeypatch.setattr("dask.distributed.Client", lambda **_: client)


@pytest.mark.parametrize("read_page", [current_page, page_of_0_2])
def test_the_examples_in_the_manual_run(read_page):
    names = run_python_blocks(read_page(CLUSTER_PAGE), CLUSTER_PAGE)
    assert names["hits"].ids[:, 0].tolist() == [0, 1]
    assert names["count"] == 20_998


@pytest.mark.parametrize(
    "example", [ShardedIndex.__doc__, doctest_of_0_2("ShardedIndex(")], ids=["current", "0.2"]
)
def test_the_example_of_a_sharded_index_holds(example):
    result = run_doctest(example, "ShardedIndex")
    assert result.attempted and not result.failed
