"""Headless Chromium, driven over a pipe by its DevTools protocol. It can reach only loopback."""

import base64
import itertools
import json
import os
import shutil
import subprocess

from tests.server.service import until

PROGRAM = next(filter(None, map(shutil.which, ["chromium-headless-shell", "chromium"])), None)
FLAGS = [
    "--headless",
    "--remote-debugging-pipe",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-domain-reliability",
    "--disable-breakpad",
    "--disable-extensions",
    "--disable-sync",
    "--no-first-run",
    "--no-pings",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
    *(["--no-sandbox"] if os.geteuid() == 0 else []),  # as root, it will not start with one
]


class Browser:
    def __init__(self, folder):
        # The protocol is on descriptors 3 and 4, and all that Chromium prints goes to its log.
        command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 0</dev/null 1>&2', "sh", PROGRAM, *FLAGS]
        self._log, pipe = folder / "chromium.log", subprocess.PIPE
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*command, f"--user-data-dir={folder / 'profile'}"],
                stdin=pipe,
                stdout=pipe,
                stderr=log,
            )
        self._numbers, self._unread, self._page, self.events = itertools.count(1), b"", {}, []
        target = self.call("Target.createTarget", url="about:blank")
        self._page = self.call("Target.attachToTarget", **target, flatten=True)
        for domain in "Runtime", "Network", "Log":
            self.call(f"{domain}.enable")

    def call(self, method, **params):
        request = {"id": next(self._numbers), "method": method, "params": params, **self._page}
        self._process.stdin.write(json.dumps(request).encode() + b"\0")
        self._process.stdin.flush()
        while (message := self._next()).get("id") != request["id"]:
            self.events.append(message)
        assert "result" in message, message
        return message["result"]

    def _next(self):
        while b"\0" not in self._unread:
            self._unread += (piece := self._process.stdout.read1())
            assert piece, self._log.read_text()
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)

    def seen(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def run(self, script):
        outcome = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in outcome, outcome
        return outcome["result"].get("value")

    def visit(self, url):
        self.events.clear()
        self.call("Page.navigate", url=url)
        until(lambda: self.run("document.readyState == 'complete' && location.href") == url)

    def texts(self, selector):
        """Of the elements that can be seen."""
        shown = f"[...document.querySelectorAll({selector!r})].filter(e => e.checkVisibility())"
        return self.run(f"{shown}.map(e => e.textContent)")

    def wait_for(self, selector, text):
        until(lambda: any(text in shown for shown in self.texts(selector)))

    def type(self, selector, text):
        self.run(f"document.querySelector({selector!r}).select()")
        self.run(f"document.querySelector({selector!r}).focus()")
        self.call("Input.insertText", text=text)

    def click(self, selector):
        assert self.texts(selector), f"{selector} cannot be seen"
        self.run(f"document.querySelector({selector!r}).click()")

    def screenshot(self, width):
        metrics = {"width": width, "deviceScaleFactor": 1, "mobile": False}
        self.call("Emulation.setDeviceMetricsOverride", height=100, **metrics)
        height = self.run("document.documentElement.scrollHeight")
        self.call("Emulation.setDeviceMetricsOverride", height=height, **metrics)
        return base64.b64decode(self.call("Page.captureScreenshot")["data"])

    def close(self):
        """Chromium ends when its pipe does."""
        try:
            self._process.communicate(timeout=30)
        finally:
            self._process.kill()
