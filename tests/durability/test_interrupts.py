"""Ctrl-C wherever Python can raise it in the package: on entering a call, or back from one in C."""

import inspect
import os
import random
import sys

import pytest

import coconut_lsm
from tests.conftest import SOAK
from tests.durability.disk import lay_out
from tests.durability.file_systems import Watched
from tests.durability.recovering import check_recovery
from tests.durability.workloads import KINDS

PACKAGE = os.path.dirname(coconut_lsm.__file__)
BOOKKEEPING = tuple(os.path.join(PACKAGE, name) for name in ("lsm", "storage/log", "storage/fold"))
BOOKKEEPING += (os.path.join(PACKAGE, "recordings", "catalog"),)


def interrupted(call, at, handler=None):
    """Runs `call`, with Ctrl-C or a `handler` at point `at`. Returns the file of each point."""
    points = []

    def profile(frame, event, _):
        if event == "call" and frame.f_code.co_flags & inspect.CO_GENERATOR:
            return  # a generator, which may be on its way out, where errors are only printed
        if event == "call" and frame.f_code.co_name == "__del__":
            return
        frame = frame.f_back if event == "call" else frame
        if event in ("call", "c_return") and frame.f_code.co_filename.startswith(PACKAGE):
            points.append(frame.f_code.co_filename)
            if len(points) - 1 == at:
                if not handler:
                    raise KeyboardInterrupt
                handler()

    sys.setprofile(profile)
    try:
        call()
    except KeyboardInterrupt:
        assert at is not None
    finally:
        sys.setprofile(None)
    return points


def chosen(points, generator, count):
    """Points in the writer's own bookkeeping, and a few of the many others."""
    near = [at for at, file in enumerate(points) if file.startswith(BOOKKEEPING)]
    return generator.sample(near, min(count, len(near))) + generator.sample(range(len(points)), 2)


def check_step(workload, number, at, root):
    lay_out({}, root)
    with workload.create(root / "index") as index:
        workload.run(index, 0, number)
        points = interrupted(lambda: workload.apply(index, number), at)
        now = workload.check(index, number, number + 1)
        workload.run(index, now, number + 2)
        workload.check(index, number + 2)
        with workload.open(root / "index", read_only=True) as reader:
            workload.check(reader, number + 2)
        index.flush()
    with workload.open(root / "index", read_only=True) as index:
        workload.check(index, number + 2)
        index.verify()
    return points


@pytest.mark.parametrize(
    "kind, plan",
    [("series", f"add add {step} add") for step in ("replace", "delete", "load", "compact")]
    + [("series", "add flush add add"), ("series", "load add add add")]
    + [("recordings", f"append append {step} append") for step in ("append", "delete", "load")]
    + [("clocked", f"append dated {step} gap") for step in ("resend", "many", "expire", "load")],
)
def test_an_interrupted_write_is_whole_or_absent_and_the_handle_goes_on(kind, plan, root):
    workload = KINDS[kind](plan=plan)
    with Watched():
        points = check_step(workload, 2, None, root)
        for at in chosen(points, random.Random(plan), 40 if SOAK else 5):
            check_step(workload, 2, at, root)


def test_an_interrupted_close_can_be_repeated_and_loses_nothing(root):
    workload = KINDS["series"](1)

    def check_close(at):
        lay_out({}, root)
        index = workload.create(root / "index", sync=False)
        workload.run(index)
        points = interrupted(index.close, at)
        index.close()
        check_recovery(workload, root / "index", 1, 1)
        return points

    with Watched():
        for at in range(0, len(check_close(None)), 1 if SOAK else 5):
            check_close(at)


def test_the_refresh_after_an_interrupted_one_sees_every_write(root):
    lay_out({}, root)
    path = root / "index"
    with coconut_lsm.open(path, 4) as writer, coconut_lsm.open(path, read_only=True) as reader:

        def check_refresh(at):
            writer.add([1, 2, 3, 4])
            writer.compact()  # The reader must replace its version, since the manifest is new.
            points = interrupted(reader.refresh, at)
            reader.refresh()
            assert len(reader) == len(writer)
            return points

        check_refresh(None)
        points = check_refresh(None)
        for at, file in enumerate(points):
            if file.endswith(("engine.py", "reader.py", "locking.py")):
                check_refresh(at)
