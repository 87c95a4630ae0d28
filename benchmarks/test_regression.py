"""Plain pytest-benchmark tests, for `--benchmark-autosave` and `--benchmark-compare-fail=min:25%`.

Every round of a test does the same work, for about a millisecond, on one thread. A test starts
when a core runs at its full speed, so some rounds are undisturbed and the minimum is steady.
With `--rows=FILE --queries=FILE`, the tests run on those in place of generated series.
"""

import functools
import math
import platform
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pytest

import coconut_lsm

from . import TINY, sized, workloads
from .quiet import QuietCores
from .workloads import LENGTH

pytestmark = pytest.mark.benchmark(max_time=sized(1.0, 0.001), min_rounds=sized(10, 1))

QUERIES = 10
FIRST_PROBING_SECONDS = sized(3, 0)
PATIENCE_SECONDS = sized(30, 0)


def noise(rows, seed):
    return np.random.default_rng(seed).standard_normal((rows, LENGTH), np.float32)


# Summaries prune most walks and no noise. On a small index, a query's fixed cost dominates.
GENERATED = {
    "walks": (workloads.walks, sized(50_000, 500)),
    "noise": (noise, sized(5000, 100)),
    "small": (workloads.walks, sized(1000, 100)),
}


@dataclass(frozen=True)
class Data:
    index: coconut_lsm.Index
    queries: np.ndarray
    k: int


def pytest_generate_tests(metafunc):
    """Name the tests after their data, so that runs on different data are never compared."""
    if "data" in metafunc.fixturenames:
        option = metafunc.config.getoption
        names = list(GENERATED)
        if option("rows"):
            names = [f"{option('rows').name}-{option('queries').name}"]
        ids = [f"{name}-k{option('neighbours')}" for name in names]
        metafunc.parametrize("data", names, ids=ids, indirect=True, scope="module")


@pytest.fixture(scope="module")
def data(request, module_scratch):
    option = request.config.getoption
    if option("rows"):
        rows = option("rows")
        queries = np.concatenate([batch.values for batch in coconut_lsm.read(option("queries"))])
    else:
        make, count = GENERATED[request.param]
        rows = make(count, seed=1)
        queries = make(QUERIES, seed=2)
    channels = queries.shape[1] if queries.ndim == 3 else 1
    path = module_scratch / request.param
    with coconut_lsm.open(path, queries.shape[-1], channels=channels, threads=1) as index:
        index.load(rows)
        index.compact()  # No merge is then left to run beside the timings.
        yield Data(index, queries, option("neighbours"))


@pytest.fixture(scope="module")
def cores(pytestconfig):
    """Keep the probe's best time between runs, since a whole run may fall in a slow period."""
    key = f"coconut_lsm/probe-{platform.node()}-{platform.python_version()}-{np.__version__}"
    known = pytestconfig.cache.get(key, None)
    cores = QuietCores(known or math.inf, PATIENCE_SECONDS)
    if known is None:
        cores.watch(FIRST_PROBING_SECONDS)
    yield cores
    if not TINY:  # A best time that was never approached again is out of date.
        best = cores.best_seconds if cores.ever_quiet else cores.best_of_this_run
        pytestconfig.cache.set(key, best)


@pytest.fixture(autouse=True)
def on_a_quiet_core(cores, data):
    """This depends on `data`, so that the index is built before the wait."""
    if not cores.pin() and not TINY:
        warnings.warn("no core ran at its full speed, so this time may be too long.", stacklevel=1)
    yield
    cores.unpin()


@pytest.fixture(autouse=True)
def slowed_on_request(request, monkeypatch):
    factor = request.config.getoption("slow_search")
    if factor != 1:
        for name in ("search", "search_within"):
            method = getattr(coconut_lsm.Index, name)
            monkeypatch.setattr(coconut_lsm.Index, name, slowed(method, factor))


def slowed(method, factor):
    @functools.wraps(method)
    def call(*args, **options):
        begun = time.perf_counter()
        result = method(*args, **options)
        end = begun + factor * (time.perf_counter() - begun)
        while time.perf_counter() < end:
            pass
        return result

    return call


def test_queries_one_at_a_time(benchmark, data):
    benchmark(lambda: [data.index.search(query, data.k) for query in data.queries])


def test_queries_in_one_call(benchmark, data):
    benchmark(data.index.search, data.queries, data.k)


def test_queries_within_a_radius(benchmark, data):
    radii = data.index.search(data.queries, data.k).distances[:, -1]
    benchmark(lambda: list(map(data.index.search_within, data.queries, radii)))
