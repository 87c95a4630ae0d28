"""A process that imports the service once, and forks one for each line of JSON that it is sent."""

import gc
import json
import os
import signal
import sys
import traceback

import uvloop  # noqa: F401

import coconut_lsm.cli
from coconut_lsm.server import access, app, process, served, work  # noqa: F401


def become(code, log, token):
    file = os.open(log, os.O_WRONLY | os.O_APPEND)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(file, 1)
    os.dup2(file, 2)
    os.environ["COCONUT_TOKEN"] = token
    status = 0
    try:
        exec(code, {})
    except SystemExit as stop:
        status = stop.code
    except BaseException:
        traceback.print_exc()
        status = 1
    os._exit(status)


def main():
    for opener in (
        coconut_lsm.open,
        coconut_lsm.open_recordings,
    ):  # FastAPI imports more on first use
        with opener(None, 2) as index:
            app.build(served.Served(index, work.Work(), None, None), access.Access("localhost"))
    running = set()
    gc.freeze()
    for request in map(json.loads, sys.stdin):
        if "poll" in request:
            ended, status = os.waitpid(request["poll"], os.WNOHANG)
            running.discard(ended)
            answer = os.waitstatus_to_exitcode(status) if ended else None
        elif answer := os.fork():
            running.add(answer)
        else:
            become(**request)
        print(json.dumps(answer), flush=True)
    for child in running:
        os.kill(child, signal.SIGKILL)


if __name__ == "__main__":
    main()
