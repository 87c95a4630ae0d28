import contextlib
import functools
import tempfile
from pathlib import Path

import pytest

from . import BUILD, results, workloads
from .ours import Ours
from .process import Process
from .sheet import Replay, Sheet

_ENDED = pytest.StashKey[list]()


def pytest_addoption(parser):
    group = parser.getgroup("coconut_lsm", "benchmarks/test_regression.py")
    group.addoption("--rows", type=Path, metavar="FILE", help="your own series, in any format")
    group.addoption("--queries", type=Path, metavar="FILE", help="the queries for --rows")
    group.addoption("--neighbours", type=int, default=workloads.K, help="k (%(default)s)")
    group.addoption(
        "--slow-search",
        type=float,
        default=1.0,
        metavar="FACTOR",
        help="make every search take this many times as long, to try out a threshold",
    )


def pytest_configure(config):
    files = [config.getoption(name, None) for name in ("rows", "queries")]
    if any(files) and not all(files):
        raise pytest.UsageError("give both --rows=FILE and --queries=FILE, or neither.")
    for file in filter(None, files):
        if not file.exists():
            raise pytest.UsageError(f"there is no file {file}.")


def pytest_collection_modifyitems(items):
    # Limiting the memory empties the page cache, so those tests run after all the others.
    items.sort(key=lambda item: item.path.stem == "test_beyond_memory")
    for item in items:
        if "sheet" in item.fixturenames:
            item.add_marker(pytest.mark.benchmark(timer=Replay.read))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """Save a test's figures as it ends. One that fails leaves none, not those of an older run."""
    results.path_of(item.path.stem, item.name).unlink(missing_ok=True)
    outcome = yield
    info = getattr(item.funcargs.get("benchmark"), "extra_info", {})
    if info.get("figures"):
        results.save(item.path.stem, item.name, info)
        item.config.stash.setdefault(_ENDED, []).append((item.name, info))
    return outcome


def pytest_terminal_summary(terminalreporter, config):
    for name, info in config.stash.get(_ENDED, []):
        terminalreporter.write_line(name, bold=True)
        for figure in info["figures"]:
            missed = results.met(figure) is False
            terminalreporter.write_line(f"  {results.described(figure)}", red=missed)
        for reason in info.get("skipped", []):
            terminalreporter.write_line(f"  skipped {reason}", yellow=True)


@pytest.fixture
def sheet(benchmark):
    return Sheet(benchmark)


@contextlib.contextmanager
def _scratch():
    """Under build/, since the temporary folder may be in memory, where fsync costs nothing."""
    BUILD.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="bench-scratch-", dir=BUILD) as folder:
        yield Path(folder)


@pytest.fixture
def scratch():
    with _scratch() as folder:
        yield folder


@pytest.fixture(scope="module")
def module_scratch():
    with _scratch() as folder:
        yield folder


@pytest.fixture
def start(scratch):
    """Starts a contender in its own process, with a path of its own, for this test."""
    with contextlib.ExitStack() as stack:
        numbers = iter(range(1000))

        def started(make, path=None, **options):
            path = path or scratch / str(next(numbers))
            return stack.enter_context(Process(make, path, **options))

        yield started


class Streamed:
    """A workload's index, with default settings, still open in the process that streamed it."""

    def __init__(self, folder, stack, name):
        self.workload, self.path = workloads.load(name), folder / name
        self.process = stack.enter_context(Process(Ours, self.path))
        self.seconds = self.process.call(Ours.stream, self.workload).result


@pytest.fixture(scope="session")
def streamed():
    """Gives each workload's `Streamed`, built once. test_storage.py, the last user, closes it."""
    with _scratch() as folder, contextlib.ExitStack() as stack:
        yield functools.cache(functools.partial(Streamed, folder, stack))
