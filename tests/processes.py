"""Real processes that start in milliseconds: each is forked from one that has done the imports."""

import contextlib
import multiprocessing

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    ["pytest", "tests.conftest", "coconut_lsm.cluster", "distributed.cli.dask_worker"]
)


def started(function, *arguments):
    process = _CONTEXT.Process(target=function, args=arguments)
    process.start()
    return process


@contextlib.contextmanager
def running(function, *arguments):
    """Gives the process, and a connection whose other end is its first argument. Then kills it."""
    ours, theirs = _CONTEXT.Pipe()
    with ours:
        with theirs:
            process = started(function, theirs, *arguments)
        try:
            yield process, ours
        finally:
            process.kill()
            process.join()


def rest_of(connection):
    """What comes until the process at the other end is gone."""
    messages = []
    with contextlib.suppress(EOFError):
        while True:
            messages.append(connection.recv())
    return messages
